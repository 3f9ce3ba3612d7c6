"""The given velocity b(t, x), which may depend on the coupling."""

from mfpetsc.model.edge_term import EdgeTerm
from mfpetsc.space.level import DiscretePopulation


class Drift(EdgeTerm):
    coefficient = "velocity"

    def __init__(self, population: DiscretePopulation) -> None:
        super().__init__(population, population.definition.drift)
