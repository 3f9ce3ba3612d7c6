"""The models of all populations with their costs, and the coupling term of the HJB equation."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.errors import InputError
from mfpetsc.model.functional import Functional
from mfpetsc.model.model import Model
from mfpetsc.model.selectivity import ceiling
from mfpetsc.model.states import States
from mfpetsc.model.switching import Switching
from mfpetsc.model.term import Derivative, Frozen, ModelTerm
from mfpetsc.parallel.petsc import Owner
from mfpetsc.problem.definition.scope import describe_point
from mfpetsc.problem.expressions.calculus import degree, is_affine
from mfpetsc.problem.expressions.terms import Term
from mfpetsc.space.couplings import Coupling, Couplings, Given, Pulled

_PROBED_TIMES = 8
_THIN, _THINNER = 1e-75, 1e-150
"""Densities between which an agent's share of a cost may grow by the factor `_SETTLED`, as log² ρ does."""
_SETTLED = 4.5


class System(Owner):
    """Arrays have the populations as their first axis. Collective."""

    def __init__(self, couplings: Couplings, kinds: Sequence[type[ModelTerm]]) -> None:
        super().__init__()
        self._couplings = couplings
        self._level = level = couplings.level
        problem = level.problem
        self.is_game = problem.game
        self.models: list[Model] = []
        with self.building():
            for population, coupling in zip(level.populations, couplings(level.initial), strict=True):
                self.models.append(self.own(Model(population, kinds, Frozen(0.0, 0.0, coupling))))
                if self.is_game:
                    times = level.times[:: 1 + len(level.times) // _PROBED_TIMES]
                    self._ensure_shared_out(population.definition.running, coupling, times)
                    self._ensure_shared_out(population.definition.terminal, coupling, level.times[-1:])
            self.switching = Switching(level)
        self.states = States(couplings)
        self.reads_density = any(model.reads_density for model in self.models) or bool(self.states.names)
        self.reads_density |= self.switching.reads_density
        self.is_damped = any(model.damping for model in self.models)
        self.is_congested = any(model.is_congested for model in self.models)
        self.can_jam = any(model.critical_density < np.inf for model in self.models)
        self.has_capacities = any(model.has_capacities for model in self.models)
        self.has_queues = self.has_capacities or (self.can_jam and problem.has_walkers)
        """Whether walkers may have to wait for a door."""
        self.is_local = all(source.is_density for source in problem.couplings.values())
        self.is_local &= not (self.is_damped or problem.is_open or problem.states)
        """Whether agents feel nothing but the densities beside them, and those not in the noise or in their lives."""
        self.running = Functional(couplings, ([term.running for term in model.terms] for model in self.models), True)
        """The running cost that the Hamiltonians do not hold."""
        self.terminal = Functional(couplings, ([term.terminal for term in model.terms] for model in self.models), True)

    @cached_property
    def is_convex(self) -> bool:
        """Whether J is known to be convex in the density and the flux."""
        if self.reads_density or self._level.problem.prices or not self.has_responses:
            return False
        for model, coupling in zip(self.models, self._couplings(self._level.initial), strict=True):
            if controls := model.controls:
                times = self._level.times
                varies = any(atom.uses_time for atom in controls.terms.atoms.values())
                instants = np.append(times, (times[1:] + times[:-1]) / 2) if varies else times[:1]
                values = (controls.terms.values(Frozen(time, 0.0, coupling)) for time in instants)
                if not (controls.region.movable.all() and controls.is_convex(values)):
                    return False
        return self.running.is_convex() and self.terminal.is_convex()

    @cached_property
    def jam_densities(self) -> Array:
        """By population, one that only an error of the substeps can pass, or infinity."""
        return np.array([ceiling(population) or np.inf for population in self._level.populations])

    @cached_property
    def has_responses(self) -> bool:
        """Whether a unit of mass has a best response: a control of its own, of which it alone bears the cost."""
        sets = [model.controls for model in self.models if model.controls]
        for own in sets:
            in_cells = [name for name, flag in zip(own.terms.names, own.region.movable, strict=True) if flag]
            if own.terms.uses(own.terms.parts[-1:], in_cells) or (own.terms.weights and not self.is_game):
                return False
        return not sets or any(own.region.movable.any() for own in sets)

    @cached_property
    def is_paid_at_nodes(self) -> bool:
        """Whether `running` depends on the density."""
        problem = self._level.problem
        others = problem.couplings.keys() - {"rho"}
        return any(own.running.names & others or not is_affine(own.running.node) for own in problem.populations)

    @cached_property
    def is_linear(self) -> bool:
        """Whether no agent's cost or motion visibly depends on the others."""
        problem = self._level.problem
        names = dict.fromkeys(problem.couplings, 1.0)
        costs = (cost for own in problem.populations for cost in (own.running, own.terminal))
        return not self.reads_density and all(degree(cost.node, names) <= 1 for cost in costs)

    def marginal(self, cost: Functional, time: float, density: Array, given: Given | None = None) -> Array:
        """What the HJB equation charges a unit of mass: a planner the first variation, and a game its own share."""
        if cost.is_zero:
            return np.zeros(density.shape)
        if self.is_game:
            return cost.per_agent(time, self._couplings(density, given=given))
        return cost.first_variation(time, density, given)

    def local_marginal(self, cost: Functional, time: float, couplings: Sequence[Coupling]) -> Array:
        """The part of that which comes through the densities at the same point."""
        return (cost.per_agent if self.is_game else cost.local_variation)(time, couplings)

    def feedback(self, frozen: Sequence[Frozen], derivatives: Mapping[int, Derivative], pulled: Pulled) -> Array:
        """What J gains from a unit of mass in a step's frozen densities, given its derivatives by population."""
        variation = np.zeros(self._level.holding.shape)
        for index, derivative in derivatives.items():
            variation[index] += derivative.masses
            frozen[index].coupling.pull_back(derivative.slopes, variation, pulled)
        return variation

    def _ensure_shared_out(self, term: Term, coupling: Coupling, times: Array) -> None:
        """Refuse a cost of which a lone agent's share is not defined."""
        level, grid = self._level, self._level.grid
        names = sorted(term.names & level.problem.couplings.keys())
        values = {name: np.maximum(coupling[name], coupling.floor(name)) for name in names}

        def share(time: float, rho: float) -> Array:
            thin = values | {"rho": np.full(grid.shape, rho)}
            return np.abs(level.scope.sample(term, grid.positions, t=time, **thin) / rho)

        for time in times if "t" in term.names else times[:1]:
            with level.team.locally():
                growing = (share(time, _THINNER) > _SETTLED * share(time, _THIN) + 1e-9) & level.cells.free
                if growing.any():
                    raise InputError(
                        f"{term.label}: in a game an agent pays this divided by rho, which has no limit at rho = 0, "
                        f"as at {describe_point(grid.positions, growing)}. So a lone agent has no cost. "
                        "Write it as rho times what one agent pays, as in rho * (rho - target) or rho * log(rho)"
                    )
        level.team.check()
