"""The given velocity b(t, x), which may depend on the coupling."""

from mfpetsc.model.edge_term import EdgeTerm
from mfpetsc.model.term import VELOCITY
from mfpetsc.space.level import DiscretePopulation


class Drift(EdgeTerm):
    plane = VELOCITY

    def __init__(self, population: DiscretePopulation) -> None:
        super().__init__(population, population.definition.drift)
