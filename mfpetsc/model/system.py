"""The models of all populations, and the price that each pays for being somewhere."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from mfpetsc.arrays import Array, Values
from mfpetsc.errors import InputError
from mfpetsc.model.model import Model
from mfpetsc.model.part import Derivative, Part
from mfpetsc.parallel.petsc import Owner
from mfpetsc.problem.definition.scope import describe_point
from mfpetsc.problem.expressions.terms import Term
from mfpetsc.space.couplings import Coupling, Couplings
from mfpetsc.space.level import Level

_LONELY = 1e-9
"""The share of the typical density at which e/ρ stands for its limit. Below it, rounding would show."""


class System(Owner):
    """A planner's price is the marginal cost to all; that of a game is an agent's own share, e/(2ρ).

    Arrays have the populations as their first axis. A time of None means the terminal cost. Collective.
    """

    def __init__(self, level: Level, kinds: Sequence[type[Part]]) -> None:
        super().__init__()
        self._level, self.is_game = level, level.problem.game
        with self.building():
            self.couplings = self.own(Couplings(level))
            self.models = [self.own(Model(population, kinds)) for population in level.populations]
            for coupling, model in zip(self.couplings(level.initial), self.models, strict=True):
                own = model.population.definition
                for term in (own.running, own.terminal) if self.is_game else ():
                    self._ensure_shared_out(
                        term, coupling, level.times[:: 1 + len(level.times) // 8], own.terminal is term
                    )
        self.reads_density = any(model.reads_density for model in self.models)
        self.is_linear = not any(model.pays_at_nodes for model in self.models)
        """Whether the motions' rates hold all of the running costs."""

    @cached_property
    def is_convex(self) -> bool:
        return all(model.is_convex() for model in self.models)

    def cost(self, time: float | None, density: Array) -> Array:
        """Per unit of volume and time, without what a `Motion`'s rate holds."""
        costs = np.empty(density.shape)
        for index, coupling in enumerate(self.couplings(density)):
            costs[index] = self._cost(index, time, coupling)
        return costs

    def _cost(self, index: int, time: float | None, coupling: Coupling) -> Values:
        return self.models[index].final_cost(coupling) if time is None else self.models[index].cost(time, coupling)

    def _slopes(self, index: int, time: float | None, coupling: Coupling) -> dict[str, Values]:
        return self.models[index].final_slopes(coupling) if time is None else self.models[index].slopes(time, coupling)

    def price(self, time: float | None, density: Array) -> Array:
        """What that cost makes a unit of mass pay."""
        prices = np.zeros(density.shape)
        if self.is_linear and time is not None:
            return prices
        for index, coupling in enumerate(self.couplings(density)):
            if self.is_game:
                prices[index] = self.own_price(index, time, coupling)
            else:
                self.couplings.pull_back(index, self._slopes(index, time, coupling), prices)
        return prices

    def own_price(self, index: int, time: float | None, coupling: Coupling) -> Values:
        """The part of the price that comes through `rho` at the same point."""
        if not self.is_game:
            return self._slopes(index, time, coupling).get("rho", 0.0)
        density = np.maximum(coupling.density, _LONELY * self._level.populations[index].typical_density)
        return self._cost(index, time, coupling.with_density(density)) / density

    def feedback(self, derivatives: Sequence[Derivative]) -> Array:
        """What J gains from a unit of mass in a step's frozen densities."""
        prices = np.zeros(self._level.holding.shape)
        for index, derivative in enumerate(derivatives if self.reads_density else ()):
            prices[index] += derivative.masses
            self.couplings.pull_back(index, derivative.slopes, prices)
        return prices * self._level.holding

    def _ensure_shared_out(self, term: Term, coupling: Coupling, times: Array, is_terminal: bool) -> None:
        """Refuse a cost of which a lone agent's share is not defined."""
        level = self._level
        others = {
            name: np.maximum(coupling[name], coupling.floor(name))
            for name in sorted(term.names)
            if name in level.problem.couplings
        }
        for time in [level.times[-1]] if is_terminal else times if "t" in term.names else [0.0]:
            with level.team.locally():
                shares = [
                    level.scope.sample(
                        term, level.grid.positions, t=time, **others | {"rho": np.full(level.grid.shape, rho)}
                    )
                    / rho
                    for rho in (1e-75, 1e-150)
                ]
                if (growing := (np.abs(shares[1]) > 1.2 * np.abs(shares[0]) + 1e-9) & level.cells.free).any():
                    raise InputError(
                        f"{term.label}: in a game an agent pays this divided by rho, which has no limit at rho = 0, "
                        f"as at {describe_point(level.grid.positions, growing)}. So a lone agent has no cost. "
                        "Write it as rho times what one agent pays, as in rho * (rho - target) or rho * log(rho + 1e-6)"
                    )
        level.team.check()
