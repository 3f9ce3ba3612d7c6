"""A result in memory."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import DTypeLike

from mfpetsc.arrays import Array, Box
from mfpetsc.problem.mesh import Mesh
from mfpetsc.results.notes import Notes
from mfpetsc.results.summary import Summary

MOVES_NAME = "solver/moves"
"""The conservative method's control, by step and cell: the centred, forward and backward move along each axis."""
NET_CONTROL = "solver/net_control"
"""By step and point, one value of each control. In a quadratic problem it does what the moves do."""
STEP_CONTROL = "solver/control"
"""The paper method's control, by time node and point. In format 1 also the conservative one's, by step and edge."""
MULTIPLIER = "solver/final_price"
"""In a checkpoint, that of the final densities, by population."""
CURVES = STATES, PRICES, OUTPUTS, EXITED = "states", "prices", "outputs", "exited"
"""The groups of the curves. The last has what has left by each exit, under its index."""
VALUE, DENSITY = "solver/value", "solver/density"
"""In the checkpoint of a stationary problem, by population."""


def stored_name(name: str, population: str) -> str:
    """Where a field of one of several populations lies. Without a `population`, it is the name itself."""
    group, slash, field = name.rpartition("/")
    return f"{group}{slash}populations/{population}/{field}" if population else name


@dataclass(frozen=True)
class Series:
    """A field, a time slice at a time, shaped (*block) or, with so many `components`, (*block, component).

    Without `slices`, every value is `fill`, and the field takes no room on disk.
    """

    count: int
    slices: Callable[[int], Array] | None
    components: int = 0
    fill: float = 0.0
    dtype: DTypeLike = float


@dataclass(frozen=True, eq=False)
class Map:
    """A field over the whole mesh, of which any rank can work out any `block` alone."""

    dtype: DTypeLike
    block: Callable[[Box], Array]

    def __getitem__(self, box: Box) -> Array:
        return np.asarray(self.block(box), self.dtype)


@dataclass(frozen=True)
class Record:
    """`series` holds this rank's `box`. `maps` are whole fields; `files` let the problem run again.

    `curves` have one value for each time.
    """

    mesh: Mesh
    times: Array
    box: Box
    series: Mapping[str, Series]
    notes: Notes
    maps: Mapping[str, Array | Map] = field(default_factory=dict)
    files: Mapping[str, bytes] = field(default_factory=dict)
    curves: Mapping[str, Array] = field(default_factory=dict)

    @property
    def summary(self) -> Summary:
        assert self.notes.summary, "a checkpoint has no summary"
        return self.notes.summary

    def shape(self, series: Series) -> tuple[int, ...]:
        return (series.count, *self.mesh.shape, *[series.components] * bool(series.components))

    def whole_maps(self) -> dict[str, Array]:
        return {name: own[self.mesh.whole] for name, own in self.maps.items()}
