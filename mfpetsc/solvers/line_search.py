"""Armijo's backtracking line search, with steps from a parabola (Nocedal and Wright, 2006, section 3.5)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

from mfpetsc.errors import BreakdownError
from mfpetsc.solvers.state import StallError

_Found = TypeVar("_Found")


@dataclass(frozen=True)
class Trial(Generic[_Found]):
    """What was `found` at some length. `rise` is that of the merit, and `foreseen` what its slope at 0 gives."""

    found: _Found
    rise: float
    foreseen: float


@dataclass(frozen=True)
class Armijo:
    sufficient: float = 1e-4
    """The share of the foreseen fall that a trial must reach."""
    trials: int = 7
    shrink: tuple[float, float] = (0.1, 0.5)
    """The least and the most that a length is multiplied by. The parabola is a poor guide far from its points."""
    retreat: float = 0.2
    """The factor after a trial that says nothing."""

    def __call__(self, attempt: Callable[[float], Trial[_Found] | None]) -> _Found:
        """The first sufficient trial, from the length 1 down. `attempt` gives None for a length that cannot descend."""
        length, failure = 1.0, ""
        for _ in range(self.trials):
            try:
                trial = attempt(length)
            except BreakdownError as error:
                trial, failure = None, str(error)
            if trial is None:
                length *= self.retreat
            elif trial.rise <= self.sufficient * trial.foreseen:
                return trial.found
            else:
                lowest = -trial.foreseen / (2 * (trial.rise - trial.foreseen))
                length *= min(max(lowest, self.shrink[0]), self.shrink[1])
            del trial  # The next needs its memory.
        raise StallError(failure)
