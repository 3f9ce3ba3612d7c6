"""The given velocity b(t, x), which may depend on what is felt."""

from mfpetsc.model.edge_terms import EdgeTerms
from mfpetsc.model.part import Derivative, Frozen, Motion, Part, Sensitivity
from mfpetsc.space.level import DiscretePopulation


class Drift(Part):
    def __init__(self, population: DiscretePopulation) -> None:
        super().__init__(population)
        self._terms = EdgeTerms(population, population.definition.drift)
        self._axes = [axis for axis, term in enumerate(population.definition.drift) if not term.is_zero]
        self.reads_density = self._terms.is_coupled

    def add(self, frozen: Frozen, motion: Motion) -> None:
        for axis in self._axes:
            motion.velocity[axis] += self._terms(frozen)[axis]

    def pull_back(self, frozen: Frozen, sensitivity: Sensitivity, derivative: Derivative) -> None:
        if self.reads_density:
            self._terms.pull_back(frozen, sensitivity.velocity, derivative)
