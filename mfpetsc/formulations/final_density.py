"""The augmented Lagrangian of final densities ρ̄: J + ∫ λ (ρ − ρ̄) + K KL(ρ, ρ̄) at the horizon. Collective.

Against the ρ-weighted effort, the Kullback–Leibler divergence is as stiff in the tails as in the bulk. With K at the
temperature γσ², the rise of the multiplier λ by the penalty's slope is Sinkhorn's step.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mfpetsc.arrays import Array, Values
from mfpetsc.equations.flow import Flow
from mfpetsc.formulations.cost import ReducedCost
from mfpetsc.model.figures import Linear, final_distance
from mfpetsc.model.functional import Functional, Integrand
from mfpetsc.solvers.objective import Gradient
from mfpetsc.space.couplings import Coupling, Slopes
from mfpetsc.space.level import DiscretePopulation

VACUUM = 1e-3
"""Densities far below this share of the typical one count as none."""


@dataclass(frozen=True, eq=False)
class _Divergence(Integrand):
    """K (ρ log(ρ/ρ̄) − ρ + ρ̄), with the vacuum added to both densities."""

    stiffness: float
    target: Array
    vacuum: float

    def _logarithm(self, density: Array) -> Array:
        present = np.maximum(density + self.vacuum, self.vacuum / 2)
        return -np.log1p((self.target + self.vacuum - present) / present)

    def value(self, time: float, coupling: Coupling) -> Values:
        density = coupling.density
        return self.stiffness * ((density + self.vacuum) * self._logarithm(density) - (density - self.target))

    def slopes(self, time: float, coupling: Coupling) -> Slopes:
        return {"rho": self.stiffness * self._logarithm(coupling.density)}


@dataclass(frozen=True, eq=False, kw_only=True)
class Constrained(ReducedCost):
    """`multiplier` is λ, and `stiffness` is K. Both go by population."""

    multiplier: Array
    stiffness: Array

    def _functional(self, integrand: Callable[[int, DiscretePopulation, Array], Integrand]) -> Functional:
        populations = enumerate(self.scheme.level.populations)
        integrands = ([] if own.final is None else [integrand(p, own, own.final)] for p, own in populations)
        return Functional(self.scheme.couplings, integrands)

    @cached_property
    def _constraint(self) -> Functional:
        return self._functional(lambda p, _, target: Linear(self.multiplier[p], target))

    @cached_property
    def _penalty(self) -> Functional:
        return self._functional(
            lambda p, own, target: _Divergence(self.stiffness[p], target, VACUUM * own.typical_density)
        )

    def costs(self, flow: Flow) -> Array:
        """With the multiplier's term and the penalty, which make them stationary."""
        end = self.scheme.horizon, flow.density[-1]
        return flow.costs + self._constraint(*end) + self._penalty(*end)

    def penalty(self, point: Flow) -> float:
        return float(self._penalty(self.scheme.horizon, point.density[-1]).sum())

    def violation(self, point: Flow) -> float:
        return float(final_distance(self.scheme.couplings)(self.scheme.horizon, point.density[-1]).max())

    def raised(self, point: Flow) -> "Constrained":
        slope = self._penalty.first_variation(self.scheme.horizon, point.density[-1])
        return replace(self, multiplier=self.multiplier + slope)

    def final_value(self, flow: Flow) -> Array:
        return super().final_value(flow) + self.raised(flow).multiplier

    def gradient(self, point: Flow) -> Gradient:
        """The Gauss–Newton model knows nothing of the penalty."""
        return self.plain_gradient(point)
