"""The conservative scheme on one level, and its forward sweep.

The control lives on the edges and is constant within a step. With the model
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
from mfpetsc.model.model import PARTS
from mfpetsc.model.part import Frozen, Motion, Part
from mfpetsc.model.system import System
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
        self.control_shape = (len(self.steps), len(self.level.crowds), *self.cells.area.shape)
        most = min(int(setting.slices), _MOST_SUBSTEPS * max(self.problem.steps, len(self.steps)))
        with self.building():
            self.pieces = setting.timeline.pieces(times, min(most, _MOST_PIECES + 2 * len(self.steps)))
        nodes = self.pieces.nodes
        self.schedule = Schedule(times, nodes, np.ones(len(nodes) - 1, int), setting.timeline.jumps)
        """The fewest substeps that any control needs."""
        self.most_substeps = max(len(self.schedule), min(most, _MOST_SUBSTEPS * len(self.steps)))
        with self.setting_up():
            self.system = self.own(System(self.level, parts))
            self.models = self.system.models
            self.steppers = [Stepper(*pair) for pair in zip(self.propagators, self.level.crowds, strict=True)]
            self.motions(self.freeze(self.schedule, 0, self.level.initial[None], self.no_control))
            self._node_costs(self.schedule, 0, self.level.initial)

    def frozen(self, start: float, length: float, density: Array, control: Array | None) -> list[Frozen]:
        """By population."""
        felt = self.system.feel(density)
        return [Frozen(start, length, own, None if control is None else control[p]) for p, own in enumerate(felt)]

    def freeze(self, schedule: Schedule, j: int, nodes: Array, control: Array) -> list[Frozen]:
        """What substep j holds fixed, given the density at the nodes up to its start."""
        density = nodes[j]
        if j and self.system.reads_density:
            density = density + schedule.reach[j] * (density - nodes[j - 1])
        values = None if control is self.no_control else control[schedule.owner[j]]
        return self.frozen(schedule.times[j], schedule.lengths[j], density, values)

    def motions(self, frozen: Sequence[Frozen]) -> list[Motion]:
        return [model.motion(own) for model, own in zip(self.models, frozen, strict=True)]

    def within(self, k: int, density: Array, control: Array | None) -> list[list[Frozen]]:
        """By population, the pieces of step k, all with the same density and control."""
        span, whole = range(*self.schedule.first[k : k + 2]), self.frozen(0.0, 0.0, density, control)
        times, lengths = self.schedule.times, self.schedule.lengths
        return [[replace(own, start=times[j], length=lengths[j]) for j in span] for own in whole]

    def _node_costs(self, schedule: Schedule, j: int, density: Array) -> Array:
        """This rank's part of the costs that are paid at node j."""
        cost = sum(weight * self.system.cost(time, density) for time, weight in schedule.sides(j))
        return self._sums(cost + self.system.cost(None, density) if j == len(schedule) else cost)

    def node_price(self, schedule: Schedule, j: int, density: Array) -> Array:
        """What those costs make a unit of mass pay."""
        price = np.asarray(sum(weight * self.system.price(time, density) for time, weight in schedule.sides(j)))
        return price + self.system.price(None, density) if j == len(schedule) else price

    def _sums(self, values: Values) -> Array:
        return np.reshape(values, (len(self.models), -1)) @ self.cells.volume.ravel()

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
        """Between two densities, in L¹, per unit of mass and time; of the population for which it is largest."""
        apart = sum(w * np.abs(a - b) for w, a, b in zip(self.time_weights, one.density, other.density, strict=True))
        return float((self.level.integrate_each(np.asarray(apart)) / self.level.masses).max() / self.times[-1])

    def sweep(self, control: Array, schedule: Schedule, tolerance: float = 1e-9, trace_bytes: float = 0.0) -> Path:
        """`tolerance` is that of the actions. `trace_bytes` may go to keeping their bases for the adjoint sweep."""
        level, cells, count = self.level, self.cells, len(schedule)
        nodes = np.empty((count + 1, *level.initial.shape))
        nodes[0] = level.initial * level.holding
        exited = np.array([crowd.room.drained(crowd.initial * cells.volume) for crowd in level.crowds])
        costs, at_nodes, traces = np.zeros(len(exited)), self._node_costs(schedule, 0, nodes[0]), []
        with stage("forward"):
            for j in range(count):
                for p, motion in enumerate(self.motions(self.freeze(schedule, j, nodes, control))):
                    self.steppers[p].load(motion, schedule.lengths[j])
                    moved = self.steppers[p].transport(nodes[j, p] * cells.volume, tolerance, 1e-6 * (trace_bytes > 0))
                    np.multiply(moved.masses, level.per_volume[p], out=nodes[j + 1, p])
                    exited[p] += moved.tallies + level.crowds[p].room.drained(moved.masses)
                    costs[p] += moved.cost
                    traces.append(moved.traces)
                    # Counted alike on every rank, since all must keep the same traces.
                    trace_bytes -= (
                        sum(len(t.basis) for t in moved.traces or ()) * 8 * self.grid.mesh.size / self.team.size
                    )
                at_nodes += self._node_costs(schedule, j + 1, nodes[j + 1])
                self.on_step("forward", j + 1, count)
        closed = np.array([crowd.room.is_closed for crowd in level.crowds])
        priced = closed * self._sums(self.system.price(None, nodes[-1]) * nodes[-1] if closed.any() else nodes[-1])
        self.team.check()
        sums = self.team.sum(np.column_stack([costs + at_nodes, at_nodes, priced, self._sums(nodes[-1]), exited]))
        (costs, at_nodes, priced, masses), exited = sums[:, :4].T, sums[:, 4:]
        found = masses + exited.sum(axis=1)
        if not ((abs(found - level.masses) < 1e-3 * level.masses).all() and np.isfinite(costs).all()):
            raise BreakdownError(
                f"the forward sweep broke down: of a mass of {level.mass:.6g}, {found.sum():.6g} is accounted "
                f"for, at a cost of {costs.sum():.6g}. Use more time steps, or a tighter -mfn_tol"
            )
        costs = costs - priced * (
            masses / level.masses - 1
        )  # Or a large constant in c would magnify the error of mass.
        density = nodes if count == len(self.steps) else nodes[schedule.first]
        return Path(
            control, density, costs, exited, traces=traces, schedule=schedule, nodes=nodes, node_cost=at_nodes.sum()
        )

    def lags(self, path: Path) -> Array:
        """Per piece, the largest share of a population that one substep misplaces because ρ* is not its density."""
        schedule, grid, lags = path.schedule, self.grid, np.zeros((len(path.schedule), len(self.models)))
        for j in range(len(schedule) if self.system.reads_density else 0):
            frozen, middle = self.freeze(schedule, j, path.nodes, path.control), (path.nodes[j] + path.nodes[j + 1]) / 2
            for p, (model, felt) in enumerate(zip(self.models, self.system.feel(middle), strict=True)):
                missed = model.motion(replace(frozen[p], felt=felt)).velocity - model.motion(frozen[p]).velocity
                fluxes = missed * self.cells.area * grid.on_edges(middle[p])
                lags[j, p] = frozen[p].length * np.abs(grid.outflow(fluxes)).sum()
        self.team.check()
        return np.maximum.reduceat((self.team.sum(lags) / self.level.masses).max(axis=1), schedule.starts[:-1])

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

    def sample_control(self, component: Component) -> Array:
        control, schedule = np.zeros(self.control_shape), self.schedule
        positions = [self.grid.edge_positions(axis) for axis in self.grid.axes]
        for k, start, length in zip(schedule.owner, schedule.times, schedule.lengths, strict=False):
            share = length / self.steps[k]
            for p, axis in np.ndindex(*self.control_shape[1:3]):
                control[k, p, axis] += (
                    share * component(p, axis, start + length / 2, positions[axis]) * self.cells.open[axis]
                )
        return control

    def control_at_points(self, trajectory: Trajectory, index: int) -> Array:
        """Linear between the middles of the steps. At the horizon, an optimal control is −s∇ψ/γ."""
        control, last = trajectory.control, len(self.steps)
        middles = self.times[:-1] + self.steps / 2
        if index == last and trajectory.adjoint is not None:
            frozen = self.frozen(self.times[-1], 0.0, trajectory.density[-1], None)
            steerings = zip((model.steering for model in self.models), frozen, trajectory.adjoint[-1], strict=True)
            on_edges = np.array([s.best_control(s.selectivity(own), adjoint) for s, own, adjoint in steerings])
        elif index == last or last == 1:
            on_edges = control[-1]
        else:
            later = max(index, 1)
            share = (self.times[index] - middles[later - 1]) / (middles[later] - middles[later - 1])
            on_edges = control[later - 1] + share * (control[later] - control[later - 1])
            if index == 0:  # Extrapolation must not change the sign, nor more than double the size.
                on_edges = control[0] + (on_edges - control[0]).clip(-np.abs(control[0]), np.abs(control[0]))
        at_points = np.array([self.grid.edges_to_points(u, self.cells.open) for u in self.within_bounds(on_edges)])
        if trajectory.adjoint is not None:
            at_points *= self._off_walls
        return self.within_bounds(at_points)

    @cached_property
    def _off_walls(self) -> Array:
        """Noise is what makes an optimal control vanish at a wall."""
        shares = np.array([crowd.room.off_walls() for crowd in self.level.crowds])
        shares[np.array([[sigma.is_zero for sigma in own.sigma] for own in self.problem.populations])] = 1
        return shares
