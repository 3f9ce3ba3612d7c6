"""All that a solver knows of a problem. Arrays are this rank's parts; every call is collective."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np

from mfpetsc.arrays import Array, Values
from mfpetsc.parallel.team import Team


class Evaluated(Protocol):
    """A control, with whatever the objective has worked out for it."""

    control: Array


Point = TypeVar("Point", bound=Evaluated)


@dataclass(frozen=True, eq=False)
class Gradient:
    """∂J/∂a = scale · weight · direction: the direction N is the gradient in the metric of that weight.

    The metric is a guess at the Hessian, so a step of −N is about right. Single precision is ample for a search, and
    halves its memory.
    """

    direction: Array
    weight: Array
    scale: float = 1.0
    trust: Array | None = None
    """Falls from 1 to 0 where J stops depending on the control. It broadcasts over the direction."""
    limit: Values = np.inf
    """The most that one step may change an entry of the control."""
    precondition: Callable[[Array], Array] | None = None
    """Turns a direction into a step by a better model of the Hessian, if there is one."""
    pinned_gain: float = 0.0
    """What entries without weight gain by a whole step to the bound or kink that holds their minimum."""
    confine: Callable[[Array, float], Array] | None = None
    """Given a trial control and the share of −N that its step took, it moves those entries and makes all admissible.
    It stands in place of the objective's bounds."""


class Objective(Protocol[Point]):
    @property
    def team(self) -> Team: ...

    @property
    def bounds(self) -> tuple[Array, Array] | None: ...

    def evaluate(self, control: Array) -> Point:
        """May raise `BreakdownError` for a control that is too wild."""

    def gradient(self, point: Point) -> Gradient: ...

    def rise(self, point: Point, trial: Point) -> float:
        """Of what is minimised, from a point whose gradient has been taken."""
