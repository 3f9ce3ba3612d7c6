"""The non-local velocity P = K m, where m are the cell masses."""

from mfpetsc.model.term import Coefficients, Derivative, Frozen, ModelTerm
from mfpetsc.space.kernels import build_interaction
from mfpetsc.space.kernels.base import ON_EDGES
from mfpetsc.space.level import DiscretePopulation


class Interaction(ModelTerm):
    reads_linearly = True

    def __init__(self, population: DiscretePopulation) -> None:
        super().__init__(population)
        kernel = population.level.setting.kernels[population.definition.interaction]
        self._map = build_interaction(kernel, population.grid, ON_EDGES)
        self.reads_density = self._map is not None
        self.is_steady = self._map is None
        if self._map:
            self.own(self._map)

    def add(self, frozen: Frozen, coefficients: Coefficients) -> None:
        if self._map:
            for axis, pull in enumerate(self._map.apply(frozen.coupling.afar * self.cells.volume)):
                coefficients.velocity[axis] += pull

    def pull_back(self, frozen: Frozen, sensitivity: Coefficients, derivative: Derivative) -> None:
        if self._map:
            derivative.masses += self._map.transposed(sensitivity.velocity)
