"""What the error bar keeps of a solution on some grid. Collective.

A *reading* is a vector: each population's cost, the scalar figures, and the distances of the density and the control
from those on the problem's own grid.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import cast

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.equations.conservative import Conservative
from mfpetsc.equations.flow import Flow
from mfpetsc.equations.measures import scalars
from mfpetsc.problem.mesh import Mesh
from mfpetsc.space.grid import Grid
from mfpetsc.space.transfer import transfer_points

_SLICES, _FIRST = 13, 3
"""The fields are compared at so many times, and at so many first ones too, since ρ₀ may relax fast."""


@dataclass(frozen=True, eq=False)
class Sample:
    """It outlives its scheme. It has the `densities` at some `times`, and the `controls` at all but the last."""

    costs: Array
    scalars: Array
    mesh: Mesh
    times: Array
    densities: Array
    controls: Array
    volumes: Array
    """Of the cells that hold each population's mass."""

    @classmethod
    def of(cls, scheme: Conservative, flow: Flow, costs: Array) -> "Sample":
        count = len(scheme.steps)
        nodes = np.union1d(np.linspace(0, count, _SLICES).round().astype(int), np.arange(min(_FIRST, count) + 1))
        densities = np.array([flow.density[k] for k in nodes], np.float32)
        controls = np.array(
            list(map(_controls(scheme, flow), nodes[:-1])) if _is_steered(scheme, flow) else [], np.float32
        )
        volumes = scheme.cells.volume * scheme.level.holding
        return cls(costs, _scalars(scheme, flow), scheme.grid.mesh, scheme.times[nodes], densities, controls, volumes)


class _Net:
    """The net control, each step of which is worked out when it is asked for."""

    def __init__(self, scheme: Conservative, flow: Flow, kept: int | None) -> None:
        self._step = lru_cache(kept)(partial(scheme.net_step, flow))

    def __getitem__(self, k: int) -> Array:
        return self._step(int(k))


def _controls(scheme: Conservative, flow: Flow, kept: int | None = 3) -> Callable[[int], Array]:
    """By node, as a result shows them. So an unresolved layer in time counts. So many steps are `kept`, or all."""
    return partial(Conservative.control_at_node, scheme, flow, cast(Array, _Net(scheme, flow, kept)))


def _is_steered(scheme: Conservative, flow: Flow) -> bool:
    return flow.control is not scheme.no_control


def _scalars(scheme: Conservative, flow: Flow) -> Array:
    """A time of exit that is not reached counts as the horizon."""
    return np.nan_to_num(np.array(list(scalars(scheme, flow).values())), nan=scheme.horizon)


@dataclass(frozen=True, eq=False)
class Reference:
    """The solution on the problem's own grid."""

    scheme: Conservative
    flow: Flow
    costs: Array

    @cached_property
    def reading(self) -> Array:
        return np.concatenate([self.costs, _scalars(self.scheme, self.flow), [0.0, 0.0]])

    @cached_property
    def _own_controls(self) -> Callable[[int], Array]:
        """Every sample asks for about the same times. A search has the room to keep them."""
        return _controls(self.scheme, self.flow, 3 if self.flow.adjoint is None else None)

    def read(self, sample: Sample) -> Array:
        """The fields are compared at the sample's points."""
        scheme, level, times = self.scheme, self.scheme.level, sample.times
        sums = np.zeros((len(times), 3))
        with Grid(sample.mesh, scheme.team, level.setting.layout) as grid:
            densities = self._at(times, self.flow.density.__getitem__)
            missed = transfer_points(densities, scheme.grid, level.holding, grid) - sample.densities
            sums[:, 0] = (np.abs(missed) * sample.volumes).reshape(len(sums), -1).sum(axis=1)
            masses = sample.densities.clip(0) * sample.volumes
            sums[:, 1] = masses.reshape(len(sums), -1).sum(axis=1)
            if len(sample.controls):
                controls = self._at(times[:-1], self._own_controls)
                missed = transfer_points(controls, scheme.grid, level.holding[:, None], grid) - sample.controls
                sums[:-1, 2] = ((missed**2).sum(axis=2) * masses[:-1]).reshape(len(missed), -1).sum(axis=1)
        scheme.team.check()
        apart, masses, squares = scheme.team.sum(sums).T
        weights = np.diff([0, *(times[1:-1] + times[:-2]) / 2, times[-1], times[-1]])
        density = apart[1:].max() / max(level.initial_masses.sum() * (not level.problem.is_stationary), masses.max())
        control = np.sqrt(weights @ squares / (weights @ masses + 1e-300))
        return np.concatenate([sample.costs, sample.scalars, [density, control]])

    def _at(self, times: Array, at_node: Callable[[int], Array]) -> Array:
        """Linear between the nodes."""
        found = []
        for place in np.interp(times, self.scheme.times, np.arange(len(self.scheme.times))).round(9):
            node, share = int(place), place % 1
            found.append((1 - share) * at_node(node) + share * at_node(node + 1) if share else at_node(node))
        return np.array(found, np.float32)
