"""Itô's flux −∇(Dρ) with D = σ²/2, which may differ from axis to axis.

Each cell's rates have its own D, so the flux across an edge is (D_L ρ_L − D_R ρ_R)/h. That is exact at rest across a
jump in σ, and either D may vanish. Within a cell it is Dρ that is smooth, so a cell's D is the harmonic mean.

Upwinding adds the diffusion |v|h/2, which has a kink where a flow parts or meets. A search profits from that, and
leaves a stripe of density there on any mesh. The cure is Harten's entropy fix (1983): a least diffusion, of order h².
"""

import numpy as np

from mfpetsc.model.term import Coefficients, Frozen, ModelTerm
from mfpetsc.space.level import DiscretePopulation

_LEAST_SPREAD = 2
"""In cells, over the horizon. It keeps the scheme centred around such a line, if the flow stretches by e³ or less."""


class Noise(ModelTerm):
    def __init__(self, population: DiscretePopulation) -> None:
        super().__init__(population)
        terms = dict.fromkeys(population.definition.sigma)
        self._sigma = {term: population.at_points(term, harmonic=True) for term in terms}
        self.is_steady = not any(sigma.uses_time for sigma in self._sigma.values())
        setting, own, horizon = population.level.setting, population.level.problem.mesh, population.level.times[-1]
        self._steered = [not selectivity.is_zero for selectivity in population.definition.selectivity]
        self._least = (_LEAST_SPREAD * np.array(own.spacing)) ** 2 / horizon * setting.has_entropy_fix
        self._coarseness = (np.array(self.grid.mesh.spacing) / own.spacing) ** 2
        """What the fix adds on the problem's own mesh grows like h² on the others, so that the error bar sees it."""

    def is_raised(self, time: float) -> bool:
        """Whether the entropy fix acts anywhere on this rank."""
        axes = zip(self.population.definition.sigma, self._least, self._steered, strict=True)
        return any(is_steered and np.min(self._sigma[term](time) ** 2) < least for term, least, is_steered in axes)

    def add(self, frozen: Frozen, coefficients: Coefficients) -> None:
        own = self.population.definition
        variances = {term: sigma(frozen.time) ** 2 for term, sigma in self._sigma.items()}
        for axis, term in enumerate(own.sigma):
            coefficients.diffusion[axis] += variances[term] / 2
            if self._steered[axis]:
                fix = self._coarseness[axis] * np.maximum(self._least[axis] - variances[term], 0)
                extra = self.population.level.setting.least_noise - variances[term]
                coefficients.diffusion[axis] += np.maximum(fix, extra) / 2
