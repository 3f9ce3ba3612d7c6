"""The flux βρ through exits, as a rate of loss. Absorbing exits need none: their cells hold no mass."""

import numpy as np

from mfpetsc.arrays import Values
from mfpetsc.model.part import Frozen, Motion, Part
from mfpetsc.space.level import DiscretePopulation


class Exits(Part):
    def __init__(self, population: DiscretePopulation) -> None:
        super().__init__(population)
        self._loss: Values = 0.0
        if population.room.leaks:
            self._loss = np.zeros(population.grid.shape)
            for indices, rates in population.room.leaks:
                self._loss.flat[indices] += rates

    def add(self, frozen: Frozen, motion: Motion) -> None:
        motion.loss += self._loss
