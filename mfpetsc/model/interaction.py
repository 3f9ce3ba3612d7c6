"""The non-local velocity P = K m, where m are the cell masses."""

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.model.part import Derivative, Frozen, Motion, Part, Sensitivity
from mfpetsc.space.kernels import build_interaction
from mfpetsc.space.kernels.base import ON_EDGES
from mfpetsc.space.level import DiscretePopulation


class Interaction(Part):
    reads_linearly = True

    def __init__(self, population: DiscretePopulation) -> None:
        super().__init__(population)
        self._map = build_interaction(
            population.level.setting.kernels[population.definition.interaction], population.grid, ON_EDGES
        )
        if self._map:
            self.reads_density = True
            self.own(self._map)

    def add(self, frozen: Frozen, motion: Motion) -> None:
        if self._map:
            for axis, pull in enumerate(self._map.apply(frozen.density * self.cells.volume)):
                motion.velocity[axis] += pull

    def velocity_change(self, frozen: Frozen, other: Frozen) -> Array:
        assert self._map
        return np.array(self._map.apply((other.density - frozen.density) * self.cells.volume))

    def pull_back(self, frozen: Frozen, sensitivity: Sensitivity, derivative: Derivative) -> None:
        if self._map:
            derivative.masses += self._map.transposed(sensitivity.velocity)
