"""The augmented Lagrangian of final densities ρ̄: J + ∫ λ (ρ − ρ̄) + K KL(ρ, ρ̄) at the horizon. Collective.

Against the ρ-weighted effort, the Kullback–Leibler divergence is as stiff in the tails as in the bulk. With K at the
temperature γσ², the rise of the multiplier λ by the penalty's slope is Sinkhorn's step. That is slow in long
waves if the noise is small, so the penalty may also hold the effort of a `displacement` of ρ to ρ̄.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from weakref import WeakKeyDictionary

import numpy as np

from mfpetsc.arrays import Array, Values
from mfpetsc.equations.flow import Flow
from mfpetsc.formulations.cost import ReducedCost
from mfpetsc.model.figures import Distance, Linear
from mfpetsc.model.functional import Functional, Integrand
from mfpetsc.space.couplings import Coupling, Slopes

VACUUM = 1e-3
"""Densities far below this share of the typical one count as none."""
_SHIFTING = 2
"""The multiple of the effort of a displacement that the penalty holds."""
_ENFORCING = 0.1
"""K for Newton's method, in efforts of crossing the box. More makes its first steps wild, and less the last slow."""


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
    displacement: Callable[[Array], Array] | None = None
    _shifts: WeakKeyDictionary[Flow, tuple[Array, Array]] = field(default_factory=WeakKeyDictionary, init=False)

    def _shift(self, flow: Flow) -> tuple[Array, Array]:
        """The effort of moving ρ to ρ̄, by population, and its slope."""
        if not self.displacement:
            return np.zeros(len(self.stiffness)), np.zeros(1)
        if flow not in self._shifts:
            pairs = zip(flow.density[-1], self.targets(flow), strict=True)
            excess = np.array([0 * own if target is None else own - target for own, target in pairs])
            slope = _SHIFTING * self.displacement(excess)
            self._shifts[flow] = self.scheme.level.integrate_each(slope * excess * self.scheme.level.holding) / 2, slope
        return self._shifts[flow]

    def targets(self, flow: Flow) -> Sequence[Array | None] | Array:
        """ρ̄ by population."""
        return [own.final for own in self.scheme.level.populations]

    def _functional(self, flow: Flow, integrand: Callable[[int, Array], Integrand]) -> Functional:
        targets = enumerate(self.targets(flow))
        return Functional(self.scheme.couplings, ([] if own is None else [integrand(p, own)] for p, own in targets))

    def _penalty(self, flow: Flow) -> Functional:
        vacua = VACUUM * self.scheme.level.typical_density.ravel()
        return self._functional(flow, lambda p, target: _Divergence(self.stiffness[p], target, vacua[p]))

    def _end(self, flow: Flow) -> tuple[float, Array]:
        return self.scheme.horizon, flow.density[-1]

    def costs(self, flow: Flow) -> Array:
        """With the multiplier's term and the penalty, which make them stationary."""
        constraint = self._functional(flow, lambda p, target: Linear(self.multiplier[p], target))
        return flow.costs + constraint(*self._end(flow)) + self._penalty(flow)(*self._end(flow)) + self._shift(flow)[0]

    def penalty(self, point: Flow) -> float:
        return float((self._penalty(point)(*self._end(point)) + self._shift(point)[0]).sum())

    def penalty_slope(self, flow: Flow) -> Array:
        return self._penalty(flow).first_variation(*self._end(flow)) + self._shift(flow)[1]

    def shortfall(self, point: Flow) -> float:
        return self.penalty(point)

    def violation(self, point: Flow) -> float:
        distance = self._functional(point, lambda p, target: Distance(target, self.scheme.level.masses[p]))
        return float(distance(*self._end(point)).max())

    def raised(self, point: Flow) -> "Constrained":
        return replace(self, multiplier=self.multiplier + self.penalty_slope(point))

    def final_curvature(self, flow: Flow) -> Array:
        level = self.scheme.level
        stiffness = level.by_population(self.stiffness) * self._is_constrained(flow)
        return stiffness / (flow.density[-1].clip(0) + VACUUM * level.typical_density)

    def final_value(self, flow: Flow) -> Array:
        return super().final_value(flow) + self.multiplier + self.penalty_slope(flow)

    def enforced_curvature(self, flow: Flow) -> Array:
        return self._enforcing(flow) / (flow.density[-1].clip(0) + VACUUM * self.scheme.level.typical_density)

    def final_miss(self, flow: Flow, missed: Array) -> Array:
        """The multiplier is one of Newton's unknowns, and rises in every iteration."""
        logarithm = replace(self, stiffness=np.ones(len(missed)), displacement=None).penalty_slope(flow)
        return np.where(self._is_constrained(flow), self._enforcing(flow) * logarithm, missed)

    def _enforcing(self, flow: Flow) -> Array:
        """K for Newton's method. In the tails little can be moved, and a large one would make the multiplier wild."""
        scheme, level, final = self.scheme, self.scheme.level, flow.density[-1].clip(0)
        bulk = np.array(
            [
                np.minimum(own, 0 if target is None else target)
                for own, target in zip(final, self.targets(flow), strict=True)
            ]
        )
        crossing = level.by_population(scheme.gammas) * max(scheme.grid.mesh.lengths) ** 2 / scheme.horizon
        stiffness = (
            level.by_population(self.stiffness) + _ENFORCING * crossing * (bulk / (bulk + level.typical_density)) ** 2
        )
        return stiffness * self._is_constrained(flow)

    def adopting(self, flow: Flow, missed: Array) -> "Constrained":
        return replace(self, multiplier=self.raised(flow).multiplier - missed * self._is_constrained(flow))

    def _is_constrained(self, flow: Flow) -> Array:
        return self.scheme.level.by_population([own is not None for own in self.targets(flow)])
