"""The cost ½ ∫∫ e dx dt, split as e = a(t, x) ρ + remainder.

The scheme integrates a ρ exactly within a step, and the remainder by the trapezoid rule.
"""

import numpy as np

from mfpetsc.arrays import Values
from mfpetsc.model.functional import Integrand
from mfpetsc.model.term import Coefficients, Frozen, ModelTerm
from mfpetsc.problem.expressions.calculus import fold, is_affine
from mfpetsc.problem.expressions.structure import share_without
from mfpetsc.problem.expressions.terms import Term
from mfpetsc.space.couplings import Coupling, Slopes
from mfpetsc.space.level import DiscretePopulation

_THIN = 1e-6
"""The slope of e is probed at this share of the typical density, and at the initial peak."""


class SplitCost:
    """a comes from the summands of e whose coupling is `rho` alone. Collective."""

    def __init__(self, population: DiscretePopulation, term: Term) -> None:
        self.whole = self._own = population.at_points(term)
        if others := set(self.whole.coupled_names) - {"rho"}:
            self._own = population.at_points(Term(term.label, fold(share_without(term.node, others), {})))
        densities = (0.0, _THIN * population.typical_density, population.initial_peak)
        self._nothing, *self._probes = (
            {"rho": np.broadcast_to(density, population.grid.shape)} for density in densities
        )
        self._is_affine = is_affine(self._own.term.node)
        self.is_exact = self._is_affine and not others
        """Whether the remainder has no coupling."""
        self._rate: Values | None = None

    def rate(self, time: float) -> Values:
        """a: all of a constant slope, and otherwise no more than keeps both parts from cancelling."""
        if self._rate is None or self._own.uses_time:
            if self._is_affine:
                self._rate = self._own.slope(time, self._nothing)
            else:
                low, high = (self._own.slope(time, probe, checked=False) for probe in self._probes)
                least = np.nan_to_num(np.minimum(low, high), posinf=0).clip(0)
                self._rate = np.where(np.isclose(low, high, rtol=1e-8, atol=0) & np.isfinite(high), high, least)
        return self._rate

    def constant_part(self, time: float) -> Values:
        return self.whole(time, self._nothing)

    def remainder(self, time: float, coupling: Coupling) -> Values:
        if self.is_exact:
            return self.constant_part(time)
        return self.whole(time, coupling.seen_by(self.whole)) - self.rate(time) * coupling.density

    def remainder_slopes(self, time: float, coupling: Coupling) -> Slopes:
        if self.is_exact:
            return {}
        seen = coupling.seen_by(self.whole)
        slopes = {name: self.whole.slope(time, seen, name) for name in seen}
        return slopes | {"rho": slopes.get("rho", 0.0) - self.rate(time)}


class RunningCost(ModelTerm, Integrand):
    def __init__(self, population: DiscretePopulation) -> None:
        super().__init__(population)
        self._split = split = SplitCost(population, population.definition.running)
        self.is_steady = not split.whole.uses_time
        has_remainder = not (split.is_exact and self.is_steady) or np.any(split.constant_part(0.0))
        self.running = self if population.team.max(float(has_remainder)) else None

    def add(self, frozen: Frozen, coefficients: Coefficients) -> None:
        coefficients.cost += self._split.rate(frozen.time) / 2

    def value(self, time: float, coupling: Coupling) -> Values:
        return self._split.remainder(time, coupling) / 2

    def slopes(self, time: float, coupling: Coupling) -> Slopes:
        return {name: slope / 2 for name, slope in self._split.remainder_slopes(time, coupling).items()}

    def is_convex(self) -> bool:
        times = self.population.level.times
        return self._split.whole.is_convex(np.append(times, (times[1:] + times[:-1]) / 2))
