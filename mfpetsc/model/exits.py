"""The flux βρ through exits, as a rate of loss, and what leaving costs. Absorbing exits' cells hold no mass."""

import numpy as np

from mfpetsc.model.term import Coefficients, Frozen, ModelTerm
from mfpetsc.space.level import DiscretePopulation


class Exits(ModelTerm):
    def __init__(self, population: DiscretePopulation) -> None:
        super().__init__(population)
        exits = population.level.problem.exits
        self._costs = {k: population.at_points(door.cost) for k, door in enumerate(exits) if door.cost}
        self.is_steady = not any(cost.uses_time for cost in self._costs.values())

    def add(self, frozen: Frozen, coefficients: Coefficients) -> None:
        room = self.population.room
        for indices, rates in room.leaks:
            coefficients.loss.flat[indices] += rates
        for k, cost in self._costs.items():
            paid, (indices, rates) = np.broadcast_to(cost(frozen.time) / 2, self.grid.shape), room.leaks[k]
            coefficients.cost.flat[indices] += rates * paid.flat[indices]
            coefficients.toll.flat[room.drains[k]] += paid.flat[room.drains[k]]
