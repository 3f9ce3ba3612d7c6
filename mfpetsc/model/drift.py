"""The given velocity b(t, x), which may depend on the coupling."""

from mfpetsc.model.edge_terms import EdgeTerms
from mfpetsc.model.term import Coefficients, Derivative, Frozen, ModelTerm
from mfpetsc.space.level import DiscretePopulation


class Drift(ModelTerm):
    def __init__(self, population: DiscretePopulation) -> None:
        super().__init__(population)
        self._terms = EdgeTerms(population, population.definition.drift)
        self.reads_density = self._terms.is_coupled
        self.is_steady = self._terms.is_steady

    def add(self, frozen: Frozen, coefficients: Coefficients) -> None:
        self._terms.add(frozen, coefficients.velocity)

    def pull_back(self, frozen: Frozen, sensitivity: Coefficients, derivative: Derivative) -> None:
        self._terms.pull_back(frozen, sensitivity.velocity, derivative)
