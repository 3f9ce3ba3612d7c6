"""A single population's stiff, convex terminal cost c, met through its multiplier.

The search then minimises J with the linear cost p·ρ(T) in place of c, which is well conditioned, and p is moved
towards the slope of c. For any p, the true J is above its minimum by at most that search's gap plus `gap`.
All is collective.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.errors import BreakdownError
from mfpetsc.optimize.anderson import Anderson
from mfpetsc.schemes.conservative.curvature import stiff_costs, temperatures
from mfpetsc.schemes.conservative.schedule import Path
from mfpetsc.schemes.conservative.scheme import Conservative

_VACUUM = 1e-6


class Pricing:
    def __init__(self, scheme: Conservative) -> None:
        self._scheme, self._level = scheme, scheme.level
        self._cost, self._price = partial(scheme.system.cost, None), partial(scheme.system.price, None)
        self._anderson = Anderson(scheme.team, memory=6)
        self._vacuum = _VACUUM * scheme.level.populations[0].typical_density
        self._densest = 2 * scheme.level.mass * scheme.team.max(float(scheme.level.per_volume.max()))
        self._residual = np.inf

    def suits(self, path: Path) -> bool:
        """Whether the terminal cost alone is stiff, and its slope rises with every density that can occur."""
        problem, shape, rising = self._scheme.problem, self._level.initial.shape, True
        if len(problem.populations) > 1 or problem.populations[0].terminal.names & problem.couplings.keys() != {"rho"}:
            return False
        (running,), (terminal,) = stiff_costs(self._scheme, path)
        if running or not terminal:
            return False
        with suppress(BreakdownError):
            below = self._price(np.zeros(shape))
            for density in np.geomspace(self._vacuum, self._densest, 60):
                price = self._price(np.full(shape, density))
                rising, below = rising and bool(np.all(price >= below - 1e-7 * np.abs(below))), price
            self._scheme.team.check()
            return not self._scheme.team.max(float(not rising))
        return False

    def _solve(self, wanted: Callable[[Array], Array]) -> Array:
        """Point by point, log(r + ε) for the density r whose marginal cost is `wanted` of that; by bisection."""
        lowest, highest = np.log(self._vacuum) - 30, np.log(self._densest)
        found, step = np.full(self._level.initial.shape, (lowest + highest) / 2), (highest - lowest) / 4
        for _ in range(40):
            found += np.copysign(step, wanted(found) - self._price(np.exp(found) - self._vacuum))
            step /= 2
        return found

    def gap(self, path: Path, price: Array) -> float:
        """Fenchel's: how far ρ(T) is from the density that would be cheapest under c − pρ."""
        final, cheapest = path.density[-1].clip(0), (np.exp(self._solve(lambda _: price)) - self._vacuum).clip(0)
        excess = self._cost(final) - self._cost(cheapest) - price * (final - cheapest)
        return max(self._level.integrate(excess * self._level.holding), 0.0)

    def update(self, path: Path, price: Array) -> Array:
        """Sinkhorn's step, for a path that responds to `price`: raising p by δ thins ρ(T) by exp(−δ/temperature)."""
        from scipy.optimize import brentq

        scheme, heat = self._scheme, temperatures(self._scheme, path)[0]
        final, holding = path.density[-1].clip(0), self._level.holding
        present = np.log(final + self._vacuum)

        def settled(shift: float) -> Array:
            return self._solve(lambda found: price + shift + heat * (present - found))

        def surplus(shift: float) -> float:
            return self._level.integrate(((np.exp(settled(shift)) - self._vacuum).clip(0) - final) * holding)

        shift = 0.0
        if self._level.populations[
            0
        ].room.is_closed:  # A constant in p moves no mass, so it is found at once, from the balance of mass.
            apart = (self._price(final) - price)[holding]
            high, low = scheme.team.max(np.array([apart.max(initial=-np.inf), -apart.min(initial=np.inf)])) + heat
            shift = brentq(surplus, -low, high, xtol=1e-7 * heat, disp=False)
        image = price + shift + heat * (present - (found := settled(shift)))
        weight = np.minimum(final, np.exp(found)) * scheme.cells.volume
        residual = self._level.integrate(np.abs(final + self._vacuum - np.exp(found)) * holding) / self._level.mass
        if residual > min(0.3, 2 * self._residual):
            self._anderson.forget()
        self._residual = residual
        # Where there is no mass, the blend is not determined.
        trust = final / (final + 1e3 * self._vacuum)
        return image + trust * (self._anderson(price, image, weight) - image)
