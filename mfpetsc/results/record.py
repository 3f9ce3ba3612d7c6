"""A result in memory."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from ..arrays import Array, Box
from ..problem.mesh import Mesh

FORMAT = 1
"""Of every stored file. A change of layout raises it, and brings a reader for the earlier ones."""

STEP_CONTROL = "solver/control"
"""The control as the scheme holds it: for the conservative method, per step and edge."""


@dataclass(frozen=True)
class Series:
    """A field, a time slice at a time, shaped (*block) or, with `components`, (*block, axis).

    Without `slices`, every value is `fill`, and the field takes no room on disk.
    """

    count: int
    slices: Callable[[int], Array] | None
    components: bool = False
    fill: float = 0.0


@dataclass(frozen=True)
class Record:
    """`series` holds this rank's `box`. `maps` are small whole fields; `files` let the problem run again."""

    mesh: Mesh
    times: Array
    box: Box
    series: Mapping[str, Series]
    notes: dict[str, Any]
    """Stored as JSON. It holds "fingerprint", "progress" and, in a result, "summary"."""
    maps: Mapping[str, Array] = field(default_factory=dict)
    files: Mapping[str, bytes] = field(default_factory=dict)

    def shape(self, series: Series) -> tuple[int, ...]:
        return (series.count, *self.mesh.shape, *[self.mesh.dimension] * series.components)
