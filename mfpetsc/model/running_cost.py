"""The cost ½ ∫∫ e dx dt, split as e = a(t, x) ρ + remainder.

The scheme integrates a ρ exactly within a step, and the remainder by the trapezoid rule.
"""

import numpy as np

from mfpetsc.arrays import Values
from mfpetsc.model.part import Frozen, Motion, Part
from mfpetsc.problem.expressions.calculus import fold, is_affine
from mfpetsc.problem.expressions.structure import share_without
from mfpetsc.problem.expressions.terms import Term
from mfpetsc.space.couplings import Coupling, Slopes
from mfpetsc.space.level import DiscretePopulation


class SplitCost:
    """a comes from the summands of e that feel nothing but `rho`. Collective."""

    def __init__(self, population: DiscretePopulation, term: Term) -> None:
        self.whole = self._own = population.at_points(term)
        if others := set(self.whole.coupled_names) - {"rho"}:
            self._own = population.at_points(Term(term.label, fold(share_without(term.node, others), {})))
        densities = (0.0, 1e-6 * population.typical_density, population.initial_peak)
        self._nothing, *self._probes = (
            {"rho": np.broadcast_to(density, population.grid.shape)} for density in densities
        )
        self._is_affine = is_affine(self._own.term.node)
        self.is_exact = self._is_affine and not others
        """Whether the remainder feels nothing."""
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


class RunningCost(Part):
    def __init__(self, population: DiscretePopulation) -> None:
        super().__init__(population)
        self._split = SplitCost(population, population.definition.running)
        split = self._split
        is_zero = split.is_exact and not split.whole.uses_time and not np.any(split.constant_part(0.0))
        self._is_linear = not population.team.max(float(not is_zero))

    @property
    def pays_at_nodes(self) -> bool:
        return not self._is_linear

    def add(self, frozen: Frozen, motion: Motion) -> None:
        motion.rate += self._split.rate(frozen.time) / 2

    def cost(self, time: float, coupling: Coupling) -> Values:
        return self._split.remainder(time, coupling) / 2

    def slopes(self, time: float, coupling: Coupling) -> Slopes:
        return {name: slope / 2 for name, slope in self._split.remainder_slopes(time, coupling).items()}

    def is_convex(self) -> bool:
        times = self.population.level.times
        return self._split.whole.is_convex(np.append(times, (times[1:] + times[:-1]) / 2))
