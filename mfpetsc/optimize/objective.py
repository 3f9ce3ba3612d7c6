"""All that an optimiser knows of a problem. Arrays are this rank's parts; every call is collective."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ..arrays import Array


class State(Protocol):
    """A control that has been evaluated."""

    control: Array
    cost: float


@dataclass(frozen=True)
class Gradient:
    """`derivative` is ∂J/∂u. `direction` is N, its representative in the product ⟨a, b⟩ = Σ weight·a·b.

    `weight` sums to about 1 and is in units of `scale`. `trust` falls from 1 to 0 where J stops feeling u.
    Single precision is ample for what only steers the search, and halves its memory.
    """

    derivative: Array
    direction: Array
    weight: Array
    trust: Array
    scale: float

    @classmethod
    def empty(cls, shape: tuple[int, ...], scale: float) -> "Gradient":
        direction, weight, trust = (np.empty(shape, np.float32) for _ in range(3))
        return cls(np.empty(shape), direction, weight, trust, scale)


class Objective(Protocol):
    @property
    def bounds(self) -> tuple[float, float] | None: ...

    @property
    def convexity(self) -> float:
        """The curvature that the penalty on the control alone gives J."""

    def forward(self, control: Array) -> Any:
        """Evaluate a control, giving a `State`. May raise `BreakdownError` for one that is too wild."""

    def backward(self, state: Any) -> Gradient: ...

    def total(self, values: Any) -> Any:
        """Sum over the ranks."""

    def step_limit(self, state: Any, gradient: Gradient) -> float:
        """The most that one step may change any entry of the control."""
