"""The conservative scheme on one level, and its forward sweep.

The control lives on the edges and is constant within a step; it is shaped (step, axis, *block). With the model
frozen at ρ*, the extrapolation of ρ to the middle of the step, the cell masses obey a linear equation, which one
exponential action solves.
"""

from collections.abc import Sequence

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.errors import BreakdownError
from mfpetsc.geometry.survey import Geometry
from mfpetsc.model.model import PARTS, Model
from mfpetsc.model.part import Frozen, Part
from mfpetsc.parallel.petsc import stage
from mfpetsc.schemes.base import Component, Scheme, StepWatcher, Trajectory
from mfpetsc.schemes.conservative.stepper import Stepper
from mfpetsc.space.level import Setting


class Conservative(Scheme):
    def __init__(
        self,
        setting: Setting,
        geometry: Geometry,
        times: Array,
        on_step: StepWatcher,
        parts: Sequence[type[Part]] = PARTS,
    ) -> None:
        super().__init__(setting, geometry, times, on_step, averaged=True)
        self.control_shape = (len(self.steps), *self.cells.area.shape)
        self.reach = np.append(0, np.minimum(self.steps[1:] / self.steps[:-1], 4) / 2)
        """ρ* = ρₖ + reach (ρₖ − ρₖ₋₁). A step far longer than the last one would extrapolate wildly."""
        with self.setting_up():
            self.model = self.own(Model(self.level, parts))
            self.stepper = Stepper(self.generator, self.cells)
            self.model.motion(self.freeze(0, self.level.initial[None], self.no_control))
            self._node_cost(0, self.level.initial)

    def freeze(self, k: int, density: Array, control: Array) -> Frozen:
        """What step k holds fixed, given the density up to its start."""
        frozen = density[k]
        if k and self.model.reads_density:
            frozen = frozen + self.reach[k] * (frozen - density[k - 1])
        return Frozen(self.times[k], self.steps[k], frozen, None if control is self.no_control else control[k])

    def _node_cost(self, k: int, density: Array) -> float:
        """This rank's part of the cost that is paid at time node k."""
        cost = self.time_weights[k] * self.model.cost(self.times[k], density)
        if k == len(self.steps):
            cost = cost + self.model.final_cost(density)
        return float((cost * self.cells.volume).sum())

    def forward(self, control: Array, tolerance: float = 1e-9, trace_bytes: float = 0.0) -> Trajectory:
        """`tolerance` is that of the actions. `trace_bytes` may go to keeping their bases for the adjoint sweep."""
        level, cells, count = self.level, self.cells, len(self.steps)
        density = np.empty((count + 1, *self.grid.shape))
        density[0] = level.initial * cells.holding
        exited = self._drained(level.initial * cells.volume)
        cost, traces = self._node_cost(0, density[0]), []
        with stage("forward"):
            for k in range(count):
                step = self.stepper.load(self.model.motion(self.freeze(k, density, control)), self.steps[k], tolerance)
                moved = self.propagator.transport(density[k] * cells.volume, step, traced=trace_bytes > 0)
                np.multiply(moved.masses, cells.per_volume, out=density[k + 1])
                exited += moved.tallies + self._drained(moved.masses)
                cost += moved.cost + self._node_cost(k + 1, density[k + 1])
                traces.append(moved.traces)
                # Counted alike on every rank, since all must keep the same traces.
                trace_bytes -= sum(len(t.basis) for t in moved.traces or ()) * 8 * self.grid.mesh.size / self.team.size
                self.on_step("forward", k + 1, count)
        self.team.check()
        cost, mass, *lost = self.team.sum(np.array([cost, np.vdot(density[-1], cells.volume), *exited]))
        if not (abs(mass + sum(lost) - level.mass) < 1e-3 * level.mass and np.isfinite(cost)):
            raise BreakdownError(
                f"the forward sweep broke down: of a mass of {level.mass:.6g}, {mass + sum(lost):.6g} is accounted "
                f"for, at a cost of {cost:.6g}. Use more time steps, or a tighter -mfn_tol"
            )
        return Trajectory(control, density, float(cost), np.array(lost), traces=traces)

    def _drained(self, masses: Array) -> Array:
        return np.array([masses.flat[cells].sum() if len(cells) else 0.0 for cells in self.cells.drains])

    def sample_control(self, component: Component) -> Array:
        control = np.empty(self.control_shape)
        positions = [self.grid.edge_positions(axis) for axis in self.grid.axes]
        for k, time in enumerate(self.times[:-1] + self.steps / 2):
            for axis in self.grid.axes:
                control[k, axis] = component(axis, time, positions[axis]) * self.cells.open[axis]
        return control

    def control_at_points(self, control: Array, index: int) -> Array:
        """The mean over a point's open edges, linear between the middles of the steps."""
        later = min(max(index, 1), len(self.steps) - 1)
        earlier = max(later - 1, 0)
        middles = self.times[[earlier, later]] + self.steps[[earlier, later]] / 2
        share = (self.times[index] - middles[0]) / (middles[1] - middles[0]) if later else 0.0
        at_points = self.grid.edges_to_points(
            control[earlier] + share * (control[later] - control[earlier]), self.cells.open
        )
        return self.within_bounds(at_points)
