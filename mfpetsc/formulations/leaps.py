"""When a search leaves its solver for another method."""

from collections.abc import Callable
from typing import Generic, TypeVar

from mfpetsc.equations.flow import Guess

_Search = TypeVar("_Search")
_PATIENCE = 12
"""Steps after which a search tries Newton's method, which costs about as many. Each failure doubles them."""


class Leaps(Generic[_Search]):
    """The `method` moves a search, given a guess if there is one. It gives its own answer, if it has converged."""

    def __init__(self, method: Callable[[_Search, Guess | None], Guess | None] | None, at_once: bool = False) -> None:
        self.method = method
        self.guess: Guess | None = None
        """With one, a leap is due."""
        self.found: Guess | None = None
        """The last answer, while the search is still near it."""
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
        self.found = self.method(search, guess or self.found) if self.method else None
        has_converged = self.found is not None
        self.has_served |= has_converged
        self._patience *= 1 if has_converged else 2
        self._wait = self._patience
