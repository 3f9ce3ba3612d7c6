"""The cost ½ ∫ c(x, ρ(T)) dx."""

from mfpetsc.arrays import Values
from mfpetsc.model.part import Part
from mfpetsc.space.couplings import Coupling, Slopes
from mfpetsc.space.level import DiscretePopulation


class TerminalCost(Part):
    def __init__(self, population: DiscretePopulation) -> None:
        super().__init__(population)
        self._cost, self._horizon = (
            population.at_points(population.definition.terminal),
            float(population.level.times[-1]),
        )

    def final_cost(self, coupling: Coupling) -> Values:
        return self._cost(self._horizon, coupling.seen_by(self._cost)) / 2

    def final_slopes(self, coupling: Coupling) -> Slopes:
        seen = coupling.seen_by(self._cost)
        return {name: self._cost.slope(self._horizon, seen, name) / 2 for name in seen}

    def is_convex(self) -> bool:
        return self._cost.is_convex([self._horizon])
