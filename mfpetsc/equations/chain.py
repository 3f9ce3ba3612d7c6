"""The controlled Markov chain of a problem on one level: what all its sweeps share.

The control lives in the cells and is constant within a step. With the model frozen at ρ*, the extrapolation of ρ to
the middle of a substep, the cell masses obey a linear equation, which one exponential action solves.
"""

from abc import abstractmethod
from collections.abc import Sequence
from itertools import product

import numpy as np

from mfpetsc.arrays import Array, Values
from mfpetsc.equations.course import Course
from mfpetsc.equations.schedule import MOST_SUBSTEPS, Nodes, Schedule
from mfpetsc.equations.scheme import Component, Scheme, StepWatcher
from mfpetsc.equations.step import Stepper
from mfpetsc.geometry.survey import Geometry
from mfpetsc.model.functional import Functional
from mfpetsc.model.model import TERMS
from mfpetsc.model.noise import Noise
from mfpetsc.model.system import System
from mfpetsc.model.term import Frozen, ModelTerm
from mfpetsc.space.couplings import Given
from mfpetsc.space.level import Setting

_MOST_PIECES = 4096
"""Into which terms of t may cut the horizon, beyond two for each step."""
_LAYER = (1 / 8, 4)
"""The trapezoid rule errs most while ρ₀ relaxes. So this share of the steps is halved, and the first piece has so
many substeps."""
_FIRST_AT_DOOR = 32
"""The density at a door settles within the first piece, and its capacity is missed until then."""


class Chain(Scheme):
    def __init__(
        self,
        setting: Setting,
        geometry: Geometry,
        times: Array,
        on_step: StepWatcher,
        terms: Sequence[type[ModelTerm]] = TERMS,
    ) -> None:
        super().__init__(setting, geometry, times, on_step)
        level, steps = self.level, len(self.steps)
        most = min(int(setting.slices), MOST_SUBSTEPS * max(self.problem.steps, steps))
        with self.building():
            self.pieces = setting.timeline.pieces(times, min(most, _MOST_PIECES + 2 * steps))
        nodes = self.pieces.nodes
        self.uncut = Schedule(times, nodes, np.ones(len(nodes) - 1, int), setting.timeline.jumps)
        """One substep for each piece."""
        with self.setting_up():
            self.system = self.own(System(self.couplings, terms))
            self.models = self.system.models
            self.steppers = [Stepper(*pair) for pair in zip(self.propagators, level.populations, strict=True)]
            # A term that is not finite from the start is bad input.
            for model, pieces in zip(self.models, self.within(0, level.initial), strict=True):
                model.coefficients(pieces[0])
            self.system.running.field(0.0, level.initial)
            self.system.switching.rates([pieces[0] for pieces in self.within(0, level.initial)])
            self.lay_out_control()
        counts = self.uncut.counts.copy()
        if self.system.is_paid_at_nodes and len(counts) + _LAYER[1] + _LAYER[0] * steps < most:
            counts[nodes[1:] <= times[int(_LAYER[0] * steps)]] = 2
            counts[0] = _LAYER[1]
        has_jams = self.system.has_queues and self.system.can_jam and self.system.is_local
        if has_jams and self.system.has_capacities and len(counts) + _FIRST_AT_DOOR < most:
            counts[0] = max(counts[0], _FIRST_AT_DOOR)
        is_graded = self.system.is_paid_at_nodes or self.system.is_congested
        self.schedule = Schedule(times, nodes, counts, self.uncut.jumps, is_graded, has_jams)
        """The fewest substeps that any control needs."""
        self.most_substeps = max(len(self.schedule), min(most, MOST_SUBSTEPS * steps))

    @abstractmethod
    def lay_out_control(self) -> None:
        """Set its shape, its bounds and what is movable."""

    @property
    def adds_noise(self) -> bool:
        raised = [
            term.is_raised(Frozen(time, 0.0, coupling))
            for model, coupling in zip(self.models, self.couplings(self.level.initial), strict=True)
            for term, time in product(model.terms, (0.0, self.horizon))
            if isinstance(term, Noise)
        ]
        return bool(self.team.max(float(any(raised))))

    def course(self, control: Array, schedule: Schedule, prices: Array) -> Course | None:
        """For a new sweep, if agents may depend on more than the densities."""
        return None

    def given(self, schedule: Schedule, j: int, nodes: Nodes) -> Given | None:
        return nodes.course.given(schedule.owner[j], nodes.course.middles[j]) if nodes.course else None

    def freeze(self, schedule: Schedule, j: int, nodes: Nodes) -> list[Frozen]:
        """By population, what substep j holds fixed, given the density at the nodes up to its start."""
        density = nodes[j]
        if j and self.system.reads_density:
            density = density + schedule.reach[j] * (density - nodes[j - 1])
        couplings = self.couplings(density, given=self.given(schedule, j, nodes))
        return [Frozen(schedule.times[j], schedule.lengths[j], own) for own in couplings]

    def advance_states(self, schedule: Schedule, j: int, nodes: Nodes) -> None:
        """Through substep j, before it is frozen."""
        if (course := nodes.course) and self.system.states.names:

            def freeze(middle: Array) -> Frozen:
                course.middles[j] = middle
                return self.freeze(schedule, j, nodes)[0]

            course.middles[j] = self.system.states.middle(course.states[j], freeze)
            course.states[j + 1] = 2 * course.middles[j] - course.states[j]

    def within(self, k: int, density: Array, course: Course | None = None) -> list[list[Frozen]]:
        """By population, the pieces of step k, all with the same density."""
        schedule, couplings = self.uncut, self.couplings(density, given=course.over(k) if course else None)
        span = range(*schedule.first[k : k + 2])
        return [[Frozen(schedule.times[j], schedule.lengths[j], own) for j in span] for own in couplings]

    def tolls(self, time: float, density: Array, given: Given | None = None) -> Values:
        """ψ in the cells that absorb, and zero elsewhere."""
        if not any(door.cost for door in self.problem.exits):
            return 0.0
        pairs = zip(self.models, self.couplings(density, given=given), strict=True)
        return np.array([model.coefficients(Frozen(time, 0.0, coupling)).toll for model, coupling in pairs])

    def rises(self, value: Array) -> Array:
        """Of a field, to the point ahead and from the one behind, along each axis."""
        rises = np.zeros((len(self.grid.axes), 2, *self.grid.shape))
        self.grid.add_rises(rises, value[None], np.ones((1, *value.shape)))
        return rises

    def local_sums(self, values: Array) -> Array:
        """This rank's part of each population's integral."""
        return values.reshape(len(self.models), -1) @ self.cells.volume.ravel()

    def node_costs(self, schedule: Schedule, j: int, density: Array, nodes: Nodes) -> Array:
        """By population, this rank's part of the costs that are paid at node j."""
        costs = np.zeros(len(density))
        for functional, time, weight, given in self._dues(schedule, j, nodes):
            costs += weight * self.local_sums(functional.field(time, density, given))
        return costs

    def node_marginal(self, schedule: Schedule, j: int, density: Array, nodes: Nodes) -> Array:
        """What those costs make a unit of mass pay."""
        marginal = np.zeros(density.shape)
        for functional, time, weight, given in self._dues(schedule, j, nodes):
            marginal += weight * self.system.marginal(functional, time, density, given)
        return marginal

    def _dues(self, schedule: Schedule, j: int, nodes: Nodes) -> list[tuple[Functional, float, float, Given | None]]:
        given = nodes.final if j == len(schedule) else None  # The running cost that is paid here needs none.
        dues = [(self.system.running, time, weight, given) for time, weight in schedule.sides(j)]
        if j == len(schedule):
            dues.append((self.system.terminal, self.horizon, 1.0, given))
        return [due for due in dues if not due[0].is_zero]

    def mean_over(self, k: int, component: Component) -> Array:
        """Of each control over step k, at the points."""
        mean, schedule = np.zeros(self.net_shape[1:]), self.uncut
        for j in range(*schedule.first[k : k + 2]):
            middle, share = schedule.times[j] + schedule.lengths[j] / 2, schedule.lengths[j] / self.steps[k]
            for p, own in enumerate(self.problem.populations):
                for index in range(len(own.controls)):
                    mean[p, index] += share * component(p, index, middle, self.grid.positions)
        return mean
