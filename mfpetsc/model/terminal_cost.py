"""The cost ½ ∫ c(x, ρ(T)) dx."""

from mfpetsc.arrays import Values
from mfpetsc.model.functional import Integrand
from mfpetsc.model.term import ModelTerm
from mfpetsc.space.couplings import Coupling, Slopes
from mfpetsc.space.level import DiscretePopulation


class TerminalCost(ModelTerm, Integrand):
    is_steady = True

    def __init__(self, population: DiscretePopulation) -> None:
        super().__init__(population)
        self._cost = population.at_points(population.definition.terminal)
        self.terminal = None if self._cost.is_zero else self

    def value(self, time: float, coupling: Coupling) -> Values:
        return self._cost(time, coupling.seen_by(self._cost)) / 2

    def slopes(self, time: float, coupling: Coupling) -> Slopes:
        seen = coupling.seen_by(self._cost)
        return {name: self._cost.slope(time, seen, name) / 2 for name in seen}

    def is_convex(self) -> bool:
        return self._cost.is_convex(self.population.level.times[-1:])
