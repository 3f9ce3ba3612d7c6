"""The cost ½ ∫ c(x, ρ(T)) dx."""

import numpy as np

from mfpetsc.arrays import Array, Values
from mfpetsc.model.part import Part
from mfpetsc.space.level import Level


class TerminalCost(Part):
    def __init__(self, level: Level) -> None:
        super().__init__(level)
        self._cost, self._horizon = level.at_points(level.problem.terminal), float(level.times[-1])

    def final_cost(self, density: Array) -> Values:
        return self._cost(self._horizon, np.maximum(density, self.level.floor)) / 2

    def final_price(self, density: Array) -> Values:
        return self._cost.slope(self._horizon, np.maximum(density, self.level.floor)) / 2

    def is_convex(self) -> bool:
        return self._cost.is_convex([self._horizon])
