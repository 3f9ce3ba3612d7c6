"""When a search leaves its solver for another method."""

from collections.abc import Callable
from typing import Generic, TypeVar

from mfpetsc.arrays import Array

_Search = TypeVar("_Search")
_PATIENCE = 12
"""Steps after which a search tries Newton's method, which costs about as many. Each failure doubles them."""


class Leaps(Generic[_Search]):
    """The `method` moves a search, given a guess of the density if there is one, and says whether it converged."""

    def __init__(self, method: Callable[[_Search, Array | None], bool] | None = None, at_once: bool = False) -> None:
        self.method = method
        self.guess: Array | None = None
        """Of the density at the end of each step. With one, a leap is due."""
        self.has_served = False
        self._patience = _PATIENCE
        self._wait = 0 if at_once else _PATIENCE

    @property
    def is_due(self) -> bool:
        return self.guess is not None or self._wait <= 0

    def count_step(self) -> None:
        self._wait -= 1

    def take(self, search: _Search) -> None:
        guess, self.guess = self.guess, None
        has_converged = self.method is not None and self.method(search, guess)
        self.has_served |= has_converged
        self._patience *= 1 if has_converged else 2
        self._wait = self._patience
