"""The conservative scheme on one level, and its forward sweep.

The control lives on the edges and is constant within a step. With the model
frozen at ρ*, the extrapolation of ρ to the middle of a substep, the cell masses obey a linear equation, which one
exponential action solves.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import pairwise

import numpy as np

from mfpetsc.arrays import Array, Values
from mfpetsc.errors import BreakdownError
from mfpetsc.exponential.decomposition import KrylovDecomposition
from mfpetsc.exponential.propagator import Keep
from mfpetsc.geometry.survey import Geometry
from mfpetsc.model.model import PARTS
from mfpetsc.model.part import Frozen, Motion, Part
from mfpetsc.model.system import System
from mfpetsc.parallel.petsc import stage
from mfpetsc.schemes.base import Component, Scheme, StepWatcher, Trajectory
from mfpetsc.schemes.conservative.lags import LARGEST_LAG, MOST_SUBSTEPS, finer_schedule, screened
from mfpetsc.schemes.conservative.schedule import Nodes, Path, Schedule
from mfpetsc.schemes.conservative.stepper import Stepper
from mfpetsc.space.level import Setting

TIGHT = 1e-9
"""The actions' tolerance in the sweeps of a result."""
_PROBING = 1e-7
_LARGEST_DRAG = 0.04
"""The `distance` by which halving the substeps may move the density."""
_MOST_PIECES = 4096


def _extrapolated(schedule: Schedule, j: int, nodes: Nodes) -> Array:
    present = nodes[j]
    if not j:
        return present
    density = present - nodes[j - 1]
    density *= schedule.reach[j]
    density += present
    return density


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
        self.control_shape = (len(self.steps), len(self.level.populations), *self.cells.area.shape)
        most = min(int(setting.slices), MOST_SUBSTEPS * max(self.problem.steps, len(self.steps)))
        with self.building():
            self.pieces = setting.timeline.pieces(times, min(most, _MOST_PIECES + 2 * len(self.steps)))
        nodes = self.pieces.nodes
        self.schedule = Schedule(times, nodes, np.ones(len(nodes) - 1, int), setting.timeline.jumps)
        """The fewest substeps that any control needs."""
        self.most_substeps = max(len(self.schedule), min(most, MOST_SUBSTEPS * len(self.steps)))
        with self.setting_up():
            self.system = self.own(System(self.level, parts))
            self.models = self.system.models
            self.steppers = [Stepper(*pair) for pair in zip(self.propagators, self.level.populations, strict=True)]
            self.motions(self.frozen(0.0, self.schedule.lengths[0], self.level.initial, None))
            self._node_costs(self.schedule, 0, self.level.initial)

    def frozen(self, start: float, length: float, density: Array, control: Array | None) -> list[Frozen]:
        """By population."""
        coupling = self.system.couplings(density)
        return [Frozen(start, length, own, None if control is None else control[p]) for p, own in enumerate(coupling)]

    def freeze(self, schedule: Schedule, j: int, nodes: Nodes, control: Array) -> list[Frozen]:
        """What substep j holds fixed, given the density at the nodes up to its start."""
        density = _extrapolated(schedule, j, nodes) if self.system.reads_density else nodes[j]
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
        if self.system.is_linear and j < len(schedule):
            return np.zeros(len(density))
        cost = sum(weight * self.system.cost(time, density) for time, weight in schedule.sides(j))
        return self._sums(cost + self.system.cost(None, density) if j == len(schedule) else cost)

    def node_price(self, schedule: Schedule, j: int, density: Array) -> Array:
        """What those costs make a unit of mass pay."""
        price = np.asarray(sum(weight * self.system.price(time, density) for time, weight in schedule.sides(j)))
        return price + self.system.price(None, density) if j == len(schedule) else price

    def _sums(self, values: Values) -> Array:
        return np.asarray(values).reshape(len(self.models), -1) @ self.cells.volume.ravel()

    def forward(self, control: Array, known: Path | None = None) -> Path:
        """With as many substeps as this control needs. `known` is a sweep of it, if one is at hand."""
        path = known if known and known.schedule is self.schedule else None
        path = path or self.sweep(control, self.schedule, _PROBING if known else TIGHT)
        while finer := finer_schedule(path.schedule, lags := self.lags(path), self.most_substeps):
            del path
            path = (
                known if known and np.array_equal(known.schedule.counts, finer.counts) else self.sweep(control, finer)
            )
        # Lags that are each small can add up, and coarser levels take substeps that hide it.
        lagging, doubtful = lags > lags.max() / 30, path.schedule is not self.schedule or lags.max() > LARGEST_LAG / 4
        while doubtful and (counts := path.schedule.counts * (1 + lagging)).sum() <= 2 * self.most_substeps:
            halved = self.sweep(control, path.schedule.with_counts(counts), _PROBING)
            path.substep_error = 4 / 3 * abs(halved.cost - path.cost)
            if self.distance(path, halved) <= _LARGEST_DRAG or counts.sum() > self.most_substeps:
                break
            halved.substep_error, path = path.substep_error / 4, halved
        if path.tolerance > TIGHT:
            error, path = path.substep_error, self.sweep(control, path.schedule)
            path.substep_error = error
        return path

    def distance(self, one: Path, other: Path) -> float:
        """Between two densities, in L¹, per unit of mass and time; of the population for which it is largest."""
        apart = sum(w * np.abs(a - b) for w, a, b in zip(self.time_weights, one.density, other.density, strict=True))
        return float((self.level.integrate_each(np.asarray(apart)) / self.level.masses).max() / self.times[-1])

    def sweep(
        self, control: Array, schedule: Schedule, tolerance: float = TIGHT, kept: float = 0.0, basis_bytes: float = 0.0
    ) -> Path:
        """`tolerance` is that of the actions. `basis_bytes` may go to their bases, to the accuracy `kept`."""
        level, volume, count = self.level, self.cells.volume, len(schedule)
        nodes = Nodes(schedule, lambda slices: level.allocate((slices, *level.initial.shape)))
        nodes[0] = density = level.initial * level.holding
        exited = np.array([population.room.drained(population.initial * volume) for population in level.populations])
        costs, at_nodes = np.zeros(len(exited)), self._node_costs(schedule, 0, density)
        decompositions: list[list[KrylovDecomposition] | None] = []
        per_rank = (
            self.grid.mesh.size / self.team.size
        )  # Alike on every rank, since all must keep the same decompositions.
        with stage("forward"):
            for j in range(count):
                before, density = density, np.empty(density.shape)
                for p, motion in enumerate(self.motions(self.freeze(schedule, j, nodes, control))):
                    self.steppers[p].load(motion, schedule.lengths[j])
                    keep = (
                        Keep(kept, basis_bytes / (count * len(density) - len(decompositions)))
                        if basis_bytes > 0
                        else None
                    )
                    moved = self.steppers[p].transport(before[p] * volume, tolerance, keep)
                    np.multiply(moved.masses, level.per_volume[p], out=density[p])
                    if not level.populations[p].room.is_closed:
                        exited[p] += moved.tallies + level.populations[p].room.drained(moved.masses)
                    costs[p] += moved.cost
                    decompositions.append(moved.decompositions)
                    for decomposition in moved.decompositions or ():
                        basis_bytes -= len(decomposition.basis) * decomposition.basis.itemsize * per_rank
                nodes[j + 1] = density
                at_nodes += self._node_costs(schedule, j + 1, density)
                self.on_step("forward", j + 1, count)
        closed = np.array([population.room.is_closed for population in level.populations])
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
        # Or a large constant in c would magnify the error of mass.
        costs = costs - priced * (masses / level.masses - 1)
        return Path(
            control,
            nodes.density,
            costs,
            exited,
            decompositions=decompositions,
            schedule=schedule,
            nodes=nodes,
            node_cost=at_nodes.sum(),
            tolerance=tolerance,
        )

    def lags(self, path: Path) -> Array:
        """Per piece, the largest of any substep and population."""
        if path.lags is None:
            schedule, lags = path.schedule, np.zeros(len(path.schedule))
            if not all(model.reads_linearly for model in self.models):
                lags = self._lags_of(path, np.arange(len(schedule)))
            elif self.system.reads_density:
                lags = screened(self._misses(path), partial(self._lags_of, path))
            path.lags = np.maximum.reduceat(lags, schedule.starts[:-1])
        return path.lags

    def _misses(self, path: Path) -> Array:
        schedule, nodes = path.schedule, path.nodes
        misses, before = np.empty((len(schedule), len(self.models))), np.zeros(1)
        for j, (start, end) in enumerate(pairwise(nodes)):
            change = end - start
            misses[j], before = self._sums(np.abs(change - 2 * schedule.reach[j] * before)), change
        return (self.team.sum(misses) / self.level.masses).max(axis=1) * schedule.lengths / 2

    def _lags_of(self, path: Path, substeps: Array) -> Array:
        grid, lags = self.grid, np.zeros((len(substeps), len(self.models)))
        for row, j in zip(lags, substeps, strict=True):
            frozen = self.freeze(path.schedule, j, path.nodes, path.control)
            middle = (path.nodes[j] + path.nodes[j + 1]) / 2
            for p, (model, coupling) in enumerate(zip(self.models, self.system.couplings(middle), strict=True)):
                if model.reads_density:
                    fluxes = model.velocity_change(frozen[p], replace(frozen[p], coupling=coupling))
                    fluxes *= self.cells.area
                    fluxes *= grid.on_edges(middle[p])
                    row[p] = frozen[p].length * np.abs(grid.outflow(fluxes)).sum()
        self.team.check()
        return (self.team.sum(lags) / self.level.masses).max(axis=1)

    def sample_control(self, component: Component) -> Array:
        control, schedule = self.level.allocate(self.control_shape), self.schedule
        positions = [self.grid.edge_positions(axis) for axis in self.grid.axes]
        for k, (first, last) in enumerate(pairwise(schedule.first)):
            mean = np.zeros(self.control_shape[1:])
            for start, length in zip(schedule.times[first:last], schedule.lengths[first:last], strict=True):
                for p, axis in np.ndindex(*mean.shape[:2]):
                    mean[p, axis] += length / self.steps[k] * component(p, axis, start + length / 2, positions[axis])
            control[k] = mean * self.cells.open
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
        shares = np.array([population.room.off_walls() for population in self.level.populations])
        shares[np.array([[sigma.is_zero for sigma in own.sigma] for own in self.problem.populations])] = 1
        return shares
