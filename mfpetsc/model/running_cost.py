"""The cost ½ ∫∫ e dx dt, split as e = a(t, x) ρ + remainder.

The scheme integrates a ρ exactly within a step, and the remainder by the trapezoid rule.
"""

import numpy as np

from mfpetsc.arrays import Array, Values
from mfpetsc.model.part import Frozen, Motion, Part
from mfpetsc.problem.expressions.calculus import is_affine
from mfpetsc.space.coefficients import Coefficient
from mfpetsc.space.level import Level


class SplitCost:
    """`probes` are a small and a large density, at which the slope of e is read."""

    def __init__(self, cost: Coefficient, probes: tuple[float, float], shape: tuple[int, ...]) -> None:
        self._cost = cost
        self._probes = [np.broadcast_to(probe, shape) for probe in probes]
        self._nothing = np.broadcast_to(0.0, shape)
        self.is_affine = is_affine(cost.term.node)
        self._rate: Values | None = None

    def rate(self, time: float) -> Values:
        """a: all of a constant slope, and otherwise no more than keeps both parts from cancelling."""
        if self._rate is None or self._cost.uses_time:
            if self.is_affine:
                self._rate = self._cost.slope(time, self._nothing)
            else:
                low, high = (self._cost.slope(time, probe, checked=False) for probe in self._probes)
                least = np.nan_to_num(np.minimum(low, high), posinf=0).clip(0)
                self._rate = np.where(np.isclose(low, high, rtol=1e-8, atol=0) & np.isfinite(high), high, least)
        return self._rate

    def remainder(self, time: float, density: Array) -> Values:
        if self.is_affine:
            return self._cost(time, self._nothing)
        return self._cost(time, density) - self.rate(time) * density

    def remainder_slope(self, time: float, density: Array) -> Values:
        return 0.0 if self.is_affine else self._cost.slope(time, density) - self.rate(time)


class RunningCost(Part):
    def __init__(self, level: Level) -> None:
        super().__init__(level)
        probes = (1e-6 * level.typical_density, level.initial_peak)
        self._cost = level.at_points(level.problem.running)
        self._split = SplitCost(self._cost, probes, level.grid.shape)

    def _seen(self, density: Array) -> Array:
        return density if self._split.is_affine else np.maximum(density, self.level.floor)

    def add(self, frozen: Frozen, motion: Motion) -> None:
        motion.rate += self._split.rate(frozen.time) / 2

    def cost(self, time: float, density: Array) -> Values:
        return self._split.remainder(time, self._seen(density)) / 2

    def price(self, time: float, density: Array) -> Values:
        return self._split.remainder_slope(time, self._seen(density)) / 2

    def is_convex(self) -> bool:
        times = self.level.times
        return self._cost.is_convex(np.append(times, (times[1:] + times[:-1]) / 2))
