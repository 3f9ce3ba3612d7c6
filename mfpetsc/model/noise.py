"""Itô's flux −∇(Dρ) with D = σ²/2, which may differ from axis to axis.

Each cell's rates have its own D, so the flux across an edge is (D_L ρ_L − D_R ρ_R)/h. That is exact at rest across a
jump in σ, and either D may vanish. Within a cell it is Dρ that is smooth, so a cell's D is the harmonic mean.
"""

from mfpetsc.model.term import Coefficients, Frozen, ModelTerm
from mfpetsc.space.level import DiscretePopulation


class Noise(ModelTerm):
    def __init__(self, population: DiscretePopulation) -> None:
        super().__init__(population)
        terms = dict.fromkeys(population.definition.sigma)
        self._sigma = {term: population.at_points(term, harmonic=True) for term in terms}
        self.is_steady = not any(sigma.uses_time for sigma in self._sigma.values())

    def add(self, frozen: Frozen, coefficients: Coefficients) -> None:
        own = self.population.definition
        variances = {term: sigma(frozen.time) ** 2 for term, sigma in self._sigma.items()}
        for axis, term in enumerate(own.sigma):
            extra = 0.0 if own.selectivity[axis].is_zero else self.population.level.setting.extra_noise
            coefficients.diffusion[axis] += (variances[term] + extra) / 2
