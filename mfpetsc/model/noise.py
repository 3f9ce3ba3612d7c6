"""Itô's flux −∇(Dρ) with D = σ²/2, which may differ from axis to axis.

Across an edge it is (D_L ρ_L − D_R ρ_R)/h: a diffusion with the smaller D, and a spill from the side with the larger.
That is exact at rest across a jump in σ, and stays positive as either D tends to zero. Within a cell it is Dρ that
is smooth, so a cell's D is the harmonic mean.
"""

import numpy as np

from mfpetsc.arrays import Values
from mfpetsc.model.part import Frozen, Motion, Part
from mfpetsc.space.level import DiscretePopulation


class Noise(Part):
    def __init__(self, population: DiscretePopulation) -> None:
        super().__init__(population)
        self._sigma = {
            term: population.at_points(term, harmonic=True) for term in dict.fromkeys(population.definition.sigma)
        }
        self._uses_time = any(sigma.uses_time for sigma in self._sigma.values())
        self._blur = [
            0.0 if s.is_zero else population.level.setting.blur / 2 for s in population.definition.selectivity
        ]
        self._shares: list[tuple[Values, Values]] = []

    def _update(self, time: float) -> None:
        diffusions, self._shares = {term: sigma(time) ** 2 / 2 for term, sigma in self._sigma.items()}, []
        for axis, (term, length) in enumerate(zip(self.population.definition.sigma, self.cells.lengths, strict=True)):
            if term.names - {"t"}:
                field = diffusions[term] * self.cells.free
                ahead = self.grid.ahead(field, axis)
                self._shares.append((np.minimum(field, ahead), (field - ahead) / length))
            else:
                self._shares.append((diffusions[term], 0.0))

    def add(self, frozen: Frozen, motion: Motion) -> None:
        if not self._shares or self._uses_time:
            self._update(frozen.time)
        for axis, (diffusion, spill) in enumerate(self._shares):
            motion.diffusion[axis] += diffusion + self._blur[axis]
            motion.spill[axis] += spill
