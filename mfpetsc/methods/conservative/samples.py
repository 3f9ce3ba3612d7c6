"""What the error bar keeps of a solution on some grid. Collective.

A *reading* is a vector: each population's cost, the scalar figures, and the distances of the density and the control
from those on the problem's own grid.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.equations.conservative import Conservative
from mfpetsc.equations.flow import Flow
from mfpetsc.equations.measures import scalars
from mfpetsc.problem.mesh import Mesh
from mfpetsc.space.grid import Grid
from mfpetsc.space.transfer import transfer_points

_SLICES, _FIRST = 12, 3
"""The fields are compared at so many times, and at so many first ones too, since ρ₀ may relax fast."""


@dataclass(frozen=True, eq=False)
class Sample:
    """It outlives its scheme. Its `controls` are those of some `spans` of time, and its `densities` at their ends."""

    costs: Array
    scalars: Array
    mesh: Mesh
    spans: Array
    densities: Array
    controls: Array
    volumes: Array
    """Of the cells that hold each population's mass."""

    @classmethod
    def of(cls, scheme: Conservative, flow: Flow, costs: Array) -> "Sample":
        count = len(scheme.steps)
        steps = np.union1d(np.linspace(0, count - 1, _SLICES).round().astype(int), np.arange(min(_FIRST, count)))
        densities = np.array([flow.density[k + 1] for k in steps], np.float32)
        controls = np.array([scheme.net_step(flow, k) for k in steps] if _is_steered(scheme, flow) else [], np.float32)
        spans, volumes = scheme.times[np.column_stack([steps, steps + 1])], scheme.cells.volume * scheme.level.holding
        return cls(costs, _scalars(scheme, flow), scheme.grid.mesh, spans, densities, controls, volumes)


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

    def read(self, sample: Sample) -> Array:
        """The fields are compared at the sample's points."""
        scheme, level, sums = self.scheme, self.scheme.level, np.zeros((len(sample.spans), 3))
        with Grid(sample.mesh, scheme.team, level.setting.layout) as grid:
            densities = np.array([self._density(end) for end in sample.spans[:, 1]], np.float32)
            missed = transfer_points(densities, scheme.grid, level.holding, grid) - sample.densities
            sums[:, 0] = (np.abs(missed) * sample.volumes).reshape(len(sums), -1).sum(axis=1)
            masses = sample.densities.clip(0) * sample.volumes
            sums[:, 1] = masses.reshape(len(sums), -1).sum(axis=1)
            if len(sample.controls):
                controls = np.array([self._control(*span) for span in sample.spans], np.float32)
                missed = transfer_points(controls, scheme.grid, level.holding[:, None], grid) - sample.controls
                sums[:, 2] = ((missed**2).sum(axis=2) * masses).reshape(len(sums), -1).sum(axis=1)
        scheme.team.check()
        apart, masses, squares = scheme.team.sum(sums).T
        middles = sample.spans.mean(axis=1)
        weights = np.diff([0, *(middles[1:] + middles[:-1]) / 2, scheme.horizon])
        density = apart.max() / max(level.initial_masses.sum() * (not level.problem.is_stationary), masses.max())
        return np.concatenate(
            [sample.costs, sample.scalars, [density, np.sqrt(weights @ squares / (weights @ masses))]]
        )

    def _density(self, time: float) -> Array:
        times, density = self.scheme.times, self.flow.density
        place = float(np.interp(time, times, np.arange(len(times))))
        return (1 - place % 1) * density[int(place)] + place % 1 * density[min(int(place) + 1, len(times) - 1)]

    def _control(self, start: float, end: float) -> Array:
        """The mean over a span of time."""
        shares = np.diff(self.scheme.times.clip(start, end)) / (end - start)
        return np.sum([shares[k] * self.scheme.net_step(self.flow, k) for k in np.flatnonzero(shares > 1e-9)], axis=0)
