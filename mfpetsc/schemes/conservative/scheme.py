"""The conservative scheme on one level, and its forward sweep.

The control lives on the edges and is constant within a step; it is shaped (step, axis, *block). With the model
frozen at ρ*, the extrapolation of ρ to the middle of a substep, the cell masses obey a linear equation, which one
exponential action solves.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from mfpetsc.arrays import Array, Values
from mfpetsc.errors import BreakdownError
from mfpetsc.geometry.survey import Geometry
from mfpetsc.model.model import PARTS, Model
from mfpetsc.model.part import Frozen, Part
from mfpetsc.parallel.petsc import stage
from mfpetsc.schemes.base import Component, Scheme, StepWatcher, Trajectory
from mfpetsc.schemes.conservative.schedule import Path, Schedule
from mfpetsc.schemes.conservative.stepper import Stepper
from mfpetsc.space.level import Setting

LARGEST_LAG = 0.02
_LARGEST_DRAG = 0.04
"""The `distance` by which halving the substeps may move the density."""
_MOST_SUBSTEPS, _MOST_PIECES = 128, 4096


class Conservative(Scheme):
    def __init__(
        self,
        setting: Setting,
        geometry: Geometry,
        times: Array,
        on_step: StepWatcher,
        parts: Sequence[type[Part]] = PARTS,
    ) -> None:
        super().__init__(setting, geometry, times, on_step)
        self.control_shape = (len(self.steps), *self.cells.area.shape)
        most = min(int(setting.slices), _MOST_SUBSTEPS * max(self.problem.steps, len(self.steps)))
        with self.building():
            self.pieces = setting.timeline.pieces(times, min(most, _MOST_PIECES + 2 * len(self.steps)))
        nodes = self.pieces.nodes
        self.schedule = Schedule(times, nodes, np.ones(len(nodes) - 1, int), setting.timeline.jumps)
        """The fewest substeps that any control needs."""
        self.most_substeps = max(len(self.schedule), min(most, _MOST_SUBSTEPS * len(self.steps)))
        with self.setting_up():
            self.model = self.own(Model(self.level, parts))
            self.stepper = Stepper(self.propagator, self.level)
            self.model.motion(self.freeze(self.schedule, 0, self.level.initial[None], self.no_control))
            self._node_cost(self.schedule, 0, self.level.initial)

    def freeze(self, schedule: Schedule, j: int, nodes: Array, control: Array) -> Frozen:
        """What substep j holds fixed, given the density at the nodes up to its start."""
        frozen = nodes[j]
        if j and self.model.reads_density:
            frozen = frozen + schedule.reach[j] * (frozen - nodes[j - 1])
        values = None if control is self.no_control else control[schedule.owner[j]]
        return Frozen(schedule.times[j], schedule.lengths[j], frozen, values)

    def within(self, k: int, density: Array, control: Array | None) -> list[Frozen]:
        """The pieces of step k, all with the same density and control."""
        span = range(*self.schedule.first[k : k + 2])
        return [Frozen(self.schedule.times[j], self.schedule.lengths[j], density, control) for j in span]

    def _node_cost(self, schedule: Schedule, j: int, density: Array) -> float:
        """This rank's part of the cost that is paid at node j."""
        cost: Values = sum(weight * self.model.cost(time, density) for time, weight in schedule.sides(j))
        if j == len(schedule):
            cost = cost + self.model.final_cost(density)
        return float((cost * self.cells.volume).sum())

    def forward(self, control: Array, first: Path | None = None) -> Path:
        """With as many substeps as this control needs. `first` is its sweep with the fewest, if that is at hand."""
        path = first or self.sweep(control, self.schedule)
        while finer := self.finer_schedule(path, lags := self.lags(path)):
            del path
            path = self.sweep(control, finer)
        # Lags that are each small can add up, and coarser levels take substeps that hide it.
        lagging, doubtful = lags > lags.max() / 30, path.schedule is not self.schedule or lags.max() > LARGEST_LAG / 4
        while doubtful and (counts := path.schedule.counts * (1 + lagging)).sum() <= 2 * self.most_substeps:
            halved = self.sweep(control, path.schedule.with_counts(counts))
            path.substep_error = 4 / 3 * abs(halved.cost - path.cost)
            if self.distance(path, halved) <= _LARGEST_DRAG or counts.sum() > self.most_substeps:
                break
            halved.substep_error, path = path.substep_error / 4, halved
        return path

    def distance(self, one: Path, other: Path) -> float:
        """Between two densities, in L¹, per unit of mass and time."""
        apart = sum(w * np.abs(a - b) for w, a, b in zip(self.time_weights, one.density, other.density, strict=True))
        return self.level.integrate(apart) / (self.level.mass * self.times[-1])

    def sweep(self, control: Array, schedule: Schedule, tolerance: float = 1e-9, trace_bytes: float = 0.0) -> Path:
        """`tolerance` is that of the actions. `trace_bytes` may go to keeping their bases for the adjoint sweep."""
        level, cells, count = self.level, self.cells, len(schedule)
        nodes = np.empty((count + 1, *self.grid.shape))
        nodes[0] = level.initial * cells.holding
        exited = self._drained(level.initial * cells.volume)
        cost, traces = self._node_cost(schedule, 0, nodes[0]), []
        with stage("forward"):
            for j in range(count):
                self.stepper.load(self.model.motion(self.freeze(schedule, j, nodes, control)), schedule.lengths[j])
                moved = self.stepper.transport(nodes[j] * cells.volume, tolerance, traced=trace_bytes > 0)
                np.multiply(moved.masses, cells.per_volume, out=nodes[j + 1])
                exited += moved.tallies + self._drained(moved.masses)
                cost += moved.cost + self._node_cost(schedule, j + 1, nodes[j + 1])
                traces.append(moved.traces)
                # Counted alike on every rank, since all must keep the same traces.
                trace_bytes -= sum(len(t.basis) for t in moved.traces or ()) * 8 * self.grid.mesh.size / self.team.size
                self.on_step("forward", j + 1, count)
        masses = nodes[-1] * cells.volume
        priced = (self.model.final_price(nodes[-1]) * masses).sum() if cells.is_closed else 0.0
        self.team.check()
        cost, priced, mass, *lost = self.team.sum(np.array([cost, priced, masses.sum(), *exited]))
        if not (abs(mass + sum(lost) - level.mass) < 1e-3 * level.mass and np.isfinite(cost)):
            raise BreakdownError(
                f"the forward sweep broke down: of a mass of {level.mass:.6g}, {mass + sum(lost):.6g} is accounted "
                f"for, at a cost of {cost:.6g}. Use more time steps, or a tighter -mfn_tol"
            )
        cost -= priced * (mass / level.mass - 1)  # Or a large constant in c would magnify the actions' error of mass.
        density = nodes if count == len(self.steps) else nodes[schedule.first]
        return Path(control, density, float(cost), np.array(lost), traces=traces, schedule=schedule, nodes=nodes)

    def lags(self, path: Path) -> Array:
        """Per piece, the most mass that one substep misplaces because ρ* is not its true density, as a share of all."""
        schedule, grid, lags = path.schedule, self.grid, np.zeros(len(path.schedule))
        for j in range(len(schedule) if self.model.reads_density else 0):
            frozen, middle = self.freeze(schedule, j, path.nodes, path.control), (path.nodes[j] + path.nodes[j + 1]) / 2
            missed = self.model.motion(replace(frozen, density=middle)).velocity - self.model.motion(frozen).velocity
            fluxes = missed * self.cells.area * grid.on_edges(middle)
            lags[j] = frozen.length * np.abs(grid.outflow(fluxes)).sum()
        self.team.check()
        return np.maximum.reduceat(self.team.sum(lags), schedule.starts[:-1]) / self.level.mass

    def finer_schedule(self, path: Path, lags: Array) -> Schedule | None:
        """More substeps where the frozen density lags, or None if it does not or if no more can be had."""
        counts = path.schedule.counts
        if lags.max() <= LARGEST_LAG:
            return None
        # The lag falls like the cube of a substep. Aim at half the limit, so that the next control fits too.
        wanted = np.ceil(counts * np.cbrt(2 * lags / LARGEST_LAG).clip(1, 4)).astype(int).clip(max=_MOST_SUBSTEPS)
        wanted = np.maximum(wanted, counts)
        if wanted.sum() > self.most_substeps or (wanted == counts)[lags > LARGEST_LAG].all():
            return None
        return path.schedule.with_counts(wanted)

    def _drained(self, masses: Array) -> Array:
        return np.array([masses.flat[cells].sum() if len(cells) else 0.0 for cells in self.cells.drains])

    def sample_control(self, component: Component) -> Array:
        control, schedule = np.zeros(self.control_shape), self.schedule
        positions = [self.grid.edge_positions(axis) for axis in self.grid.axes]
        for k, start, length in zip(schedule.owner, schedule.times, schedule.lengths, strict=False):
            share = length / self.steps[k]
            for axis in self.grid.axes:
                control[k, axis] += share * component(axis, start + length / 2, positions[axis]) * self.cells.open[axis]
        return control

    def control_at_points(self, trajectory: Trajectory, index: int) -> Array:
        """Linear between the middles of the steps. At the horizon, an optimal control is −s∇ψ/γ."""
        control, last = trajectory.control, len(self.steps)
        middles = self.times[:-1] + self.steps / 2
        if index == last and trajectory.adjoint is not None:
            frozen = Frozen(self.times[-1], 0.0, trajectory.density[-1], None)
            on_edges = self.model.steering.best_control(self.model.steering.selectivity(frozen), trajectory.adjoint[-1])
        elif index == last or last == 1:
            on_edges = control[-1]
        else:
            later = max(index, 1)
            share = (self.times[index] - middles[later - 1]) / (middles[later] - middles[later - 1])
            on_edges = control[later - 1] + share * (control[later] - control[later - 1])
            if index == 0:  # Extrapolation must not change the sign, nor more than double the size.
                on_edges = control[0] + (on_edges - control[0]).clip(-np.abs(control[0]), np.abs(control[0]))
        at_points = self.grid.edges_to_points(self.within_bounds(on_edges), self.cells.open)
        if trajectory.adjoint is not None and not self.problem.sigma.is_zero:
            at_points *= self._off_walls
        return self.within_bounds(at_points)

    @cached_property
    def _off_walls(self) -> Array:
        return self.cells.off_walls()
