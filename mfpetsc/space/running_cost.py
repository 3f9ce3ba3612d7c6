"""Split the running cost as e = a(t, x) ρ + remainder.

The scheme integrates a ρ exactly within a step, and the remainder by the trapezoid rule.
"""

from typing import Any

import numpy as np

from ..arrays import Array
from ..problem.calculus import is_affine
from .coefficients import Coefficient


class RunningCost:
    """`probes` are a small and a large density, at which the slope of e is read."""

    def __init__(self, cost: Coefficient, probes: tuple[float, float], shape: tuple[int, ...]) -> None:
        self._cost = cost
        self._probes = [np.broadcast_to(probe, shape) for probe in probes]
        self._nothing = np.broadcast_to(0.0, shape)
        self.is_affine = is_affine(cost.term.node)
        self._rate: Any = None

    def rate(self, time: float) -> Any:
        """a: all of a constant slope, and otherwise no more than keeps both parts from cancelling."""
        if self._rate is None or self._cost.uses_time:
            if self.is_affine:
                self._rate = self._cost.slope(time, self._nothing)
            else:
                low, high = (self._cost.slope(time, probe, checked=False) for probe in self._probes)
                least = np.nan_to_num(np.minimum(low, high), posinf=0).clip(0)
                self._rate = np.where(np.isclose(low, high, rtol=1e-8, atol=0) & np.isfinite(high), high, least)
        return self._rate

    def remainder(self, time: float, density: Array) -> Any:
        if self.is_affine:
            return self._cost(time, self._nothing)
        return self._cost(time, density) - self.rate(time) * density

    def remainder_slope(self, time: float, density: Array) -> Any:
        return 0.0 if self.is_affine else self._cost.slope(time, density) - self.rate(time)
