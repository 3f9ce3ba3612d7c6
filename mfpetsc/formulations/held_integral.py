"""A stationary game whose agents feel each other through one number, such as the capital. Collective.

That number is then sought like a price. The density may answer so sharply to it that a fixed point is slow to find.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.equations.rest import HELD, Balance, Guess
from mfpetsc.errors import BreakdownError
from mfpetsc.formulations.equilibrium import Equilibrium
from mfpetsc.formulations.rest_numbers import IF_STALLED, Trial
from mfpetsc.solvers.bracketing import ScalarRoot
from mfpetsc.solvers.broyden import size


@dataclass(eq=False)
class HeldIntegral:
    """`slope` is that of the integral less its guess, and carries over between grids."""

    tolerance: float
    watch: Callable[[Balance, float], None]
    slope: float = -1.0

    def solve(self, equilibrium: Equilibrium, guess: Guess, is_fresh: bool) -> Balance:
        rest = equilibrium.rest
        self._equilibrium = replace(equilibrium, rest=replace(rest, holds=True), watch=lambda *_: None)
        value, gross = rest.integral(replace(rest, fixed=guess.control).evaluate(guess))
        guess, self._scale = replace(guess, numbers={HELD: value, **guess.numbers}), gross or 1.0
        held = self._equilibrium
        start = self._trial(held.afresh(guess) if is_fresh else held.solve(held.rest.evaluate(guess)))
        search = ScalarRoot(self, self._scale, self.tolerance)
        if not (found := search(start, self.slope / self._scale)) or size(found) > IF_STALLED * self.tolerance:
            raise BreakdownError("no value of the integral was found that the agents' density gives back")
        self.slope = (search.slope(found) or self.slope / self._scale) * self._scale
        return found.balance

    def _trial(self, found: Balance) -> Trial:
        guessed = found.guess.numbers[HELD]
        missed = (self._equilibrium.rest.integral(found)[0] - guessed) / self._scale
        self.watch(found, abs(missed))
        return Trial(found, np.array([guessed]), np.arcsinh([missed]))

    def evaluate(self, unknowns: Array, near: Trial) -> Trial:
        guess = replace(near.balance.guess, numbers={HELD: float(unknowns[0])})
        return self._trial(self._equilibrium.solve(self._equilibrium.rest.evaluate(guess, near.balance.control)))
