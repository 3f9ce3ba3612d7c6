"""Final densities ρ̄, met by the method of multipliers.

The search minimises J + ∫ p (ρ − ρ̄) + K KL(ρ, ρ̄) at the horizon, and p is then raised by the slope of the last term.
Against the ρ-weighted effort, the Kullback–Leibler divergence is as stiff in the tails as in the bulk. With K at the
temperature γσ², the rise of p is Sinkhorn's. All is collective.
"""

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.space.level import Level

_VACUUM = 1e-3
"""Densities far below this share of the typical one count as none."""


class Targets:
    """`stiffness` is K, by population."""

    def __init__(self, level: Level) -> None:
        self._level, self._vacuum = level, _VACUUM * level.typical_density
        self.stiffness: Array = np.zeros(len(level.populations))

    def logarithm(self, density: Array) -> Array:
        """log(ρ/ρ̄), or zero for a population without a final density."""
        present = np.maximum(density + self._vacuum, self._vacuum / 2)
        return -np.log1p(-self._level.excess(present - self._vacuum) / present)

    @property
    def finals(self) -> Array:
        """ρ̄, or zero for a population that has none; as a multiple of the vacuum."""
        return -self._level.excess(np.zeros(self._level.initial.shape)) / self._vacuum

    def slope(self, density: Array) -> Array:
        return self._level.by_population(self.stiffness) * self.logarithm(density)

    def divergences(self, density: Array) -> Array:
        return self._level.integrate_each(
            (density + self._vacuum) * self.logarithm(density) - self._level.excess(density)
        )

    def penalty(self, density: Array) -> float:
        return float(self.stiffness @ self.divergences(density))
