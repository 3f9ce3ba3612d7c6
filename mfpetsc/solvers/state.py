"""The state of a search, and the contract of a solver."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, Protocol

import numpy as np

from mfpetsc.arrays import Array, outward
from mfpetsc.solvers.objective import Gradient, Objective, Point

Pair = tuple[Array, Array]
"""A change of the control, and the change of the gradient's direction that came of it."""


@dataclass(frozen=True, eq=False)
class Plan:
    """What a solver makes of a point."""

    gradient: Gradient
    """With no weight where the control is pressed against a bound."""
    step: Array
    """What it would subtract from the control."""
    residual: float
    """½‖N‖², in the units of J."""
    gap: float
    """An estimate of how far J is above its minimum."""
    plain: float = 1.0
    """The multiple of the direction that the step takes where it knows no better."""


@dataclass(frozen=True, eq=False)
class State(Generic[Point]):
    objective: Objective[Point]
    point: Point
    pairs: tuple[Pair, ...] = ()
    plan: Plan | None = None
    """None until the point has been assessed."""
    arrival: Pair | None = None
    """The step that led here, and the direction before it. The assessment makes a pair of them."""
    residuals: tuple[float, ...] = ()
    """Of each assessment since the state was last moved."""
    turns: tuple[int, ...] = ()
    """The counts of residuals at which solvers that alternate have changed over."""
    violations: tuple[float, ...] = ()
    """Of a constraint, at each assessment."""
    is_disposable: bool = False
    """Whether the caller drops each state for the next, so that a solver may write over its arrays."""

    def moved(self, point: Point, objective: Objective[Point] | None = None) -> "State[Point]":
        """At a point that was found otherwise, or with another objective. The pairs stay."""
        return State(
            objective or self.objective, point, self.pairs, violations=self.violations, is_disposable=self.is_disposable
        )

    def stepped(self, step: Array, length: float = 1.0, out: Array | None = None) -> Array:
        """The control less a multiple of a step, within the bounds."""
        control = np.multiply(step, -length, out, dtype=np.float32)
        control += self.point.control
        if self.plan and self.plan.gradient.confine:
            return self.plan.gradient.confine(control, length * self.plan.plain)
        if (bounds := self.objective.bounds) is not None:
            np.clip(control, *outward(bounds, np.float32), out=control)
        return control

    def after(self, point: Point, is_kept: bool = False) -> "State[Point]":
        """At the end of a step from this assessed state, which is not disposed of if it `is_kept`."""
        assert self.plan
        is_kept |= not self.is_disposable
        change = np.subtract(point.control, self.point.control, None if is_kept else self.plan.step, dtype=np.float32)
        direction = self.plan.gradient.direction
        return replace(
            self,
            point=point,
            plan=None,
            arrival=(change, direction.copy() if is_kept and self.is_disposable else direction),
        )


class StallError(Exception):
    """A solver finds no way on. The message, if there is one, says why a trial could not be evaluated."""


class Solver(Protocol):
    """Call the two in turn. A caller that drops each state for the next never holds two gradients."""

    def assess(self, state: State[Any]) -> State[Any]:
        """The same point, with a plan."""

    def step(self, state: State[Any], persist: bool = True) -> State[Any]:
        """The state after an assessed one, or `StallError`. Unless it is to `persist`, it gives up early."""


def is_slow(sizes: Sequence[float], steps: int, factor: float = 0.5) -> bool:
    """Whether so many last steps have failed to bring the least size down by a factor."""
    return len(sizes) > steps and min(sizes[-steps:]) > factor * min(sizes[:-steps])
