"""Continuation: solve a problem that a parameter makes easier, and lower that by stages, each from the last answer."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

_Answer = TypeVar("_Answer")


@dataclass(frozen=True)
class Continuation:
    first: float
    last: float
    """No stage has a parameter at or below it."""
    factor: float = 3.0
    """Between two stages. A larger one makes fewer stages, each with a worse start."""

    def __call__(self, solve: Callable[[float, _Answer], tuple[_Answer, float]], answer: _Answer) -> _Answer:
        """`solve` also gives the parameter below which it has found that a stage would change nothing."""
        parameter, needless = self.first, 0.0
        while parameter > max(self.last, needless):
            answer, needless = solve(parameter, answer)
            parameter /= self.factor
        return answer
