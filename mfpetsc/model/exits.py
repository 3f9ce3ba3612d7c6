"""The flux min(βρ, capacity) through exits, as a rate of loss, and what leaving costs.

Absorbing exits need no rate: their cells hold no mass.
"""

from dataclasses import replace

import numpy as np

from mfpetsc.arrays import Array, Values
from mfpetsc.model.births import rate_of
from mfpetsc.model.term import Coefficients, Derivative, Frozen, ModelTerm
from mfpetsc.problem.definition.schema import THIN
from mfpetsc.problem.expressions.algebra import substituted
from mfpetsc.problem.expressions.parser import constant
from mfpetsc.space.level import DiscretePopulation

_THIN = 0.003
"""The share of the initial peak below which a door with β = ∞ no longer passes its whole capacity."""


class Exits(ModelTerm):
    def __init__(self, population: DiscretePopulation) -> None:
        super().__init__(population)
        exits, thin = population.level.problem.exits, {THIN: constant(_THIN * population.initial_peak)}
        self._room, self._at_exits = population.room, population.room.at_exits()
        self._costs = {k: population.at_points(door.cost) for k, door in enumerate(exits) if door.cost}
        self._factors = {
            k: population.at_points(replace(term, node=substituted(term.node, thin)))
            for k, term in population.definition.exchange.factors.items()
        }
        self._distinct = {factor.term.node: factor for factor in self._factors.values()}
        self._last: tuple[Frozen | None, list[Array]] = None, []
        self.reads_density = any(factor.reads_density for factor in self._factors.values())
        self.is_steady = all(own.is_steady for own in (*self._costs.values(), *self._factors.values()))

    def _at(self, values: Values, cells: Array) -> Array:
        is_whole = np.shape(values) == self.grid.shape
        return np.take(values if is_whole else np.broadcast_to(values, self.grid.shape), cells)

    def factors(self, frozen: Frozen) -> dict[int, Values]:
        """Of the exits whose β is not one number. Many may have the same."""
        found = {node: rate_of(self.population, own, frozen, self._at_exits) for node, own in self._distinct.items()}
        return {k: found[factor.term.node] for k, factor in self._factors.items()}

    def tolls(self, time: float) -> dict[int, Values]:
        """What a unit of mass pays at the exits that have a cost."""
        return {k: cost(time) / 2 for k, cost in self._costs.items()}

    def leaks(self, frozen: Frozen) -> list[Array]:
        """By exit, the rates at which its cells lose mass."""
        if self._last[0] is not frozen:
            factors, plain = self.factors(frozen), enumerate(self._room.leaks)
            self._last = frozen, [rates * self._at(factors.get(k, 1.0), cells) for k, (cells, rates) in plain]
        return self._last[1]

    def add(self, frozen: Frozen, coefficients: Coefficients) -> None:
        tolls = self.tolls(frozen.time)
        for k, rates in enumerate(self.leaks(frozen)):
            cells, drains = self._room.leaks[k][0], self._room.drains[k]
            coefficients.loss.flat[cells] += rates
            if k in tolls:
                coefficients.cost.flat[cells] += rates * self._at(tolls[k], cells)
                coefficients.toll.flat[drains] += self._at(tolls[k], drains)

    def pull_back(self, frozen: Frozen, sensitivity: Coefficients, derivative: Derivative) -> None:
        tolls = self.tolls(frozen.time)
        for k, factor in self._factors.items():
            (cells, rates), by_factor = self._room.leaks[k], np.zeros(self.grid.shape)
            by_factor.flat[cells] = rates * (sensitivity.loss + tolls.get(k, 0.0) * sensitivity.cost).flat[cells]
            derivative.add_through(factor, frozen, by_factor * self.cells.per_free_volume)
