"""The method of multipliers (Hestenes, 1969; Powell, 1969), for a constraint that an objective holds as a penalty."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Protocol, cast

from mfpetsc.solvers.objective import Objective, Point
from mfpetsc.solvers.state import Solver, StallError, State, is_slow


class Lagrangian(Objective[Point], Protocol[Point]):
    """An augmented one: the cost, plus the multiplier times the constraint, plus a penalty."""

    def penalty(self, point: Point) -> float: ...

    def shortfall(self, point: Point) -> float:
        """What the constraint adds to the gap. It is the penalty, unless the cost tells a better figure."""

    def violation(self, point: Point) -> float:
        """Of the constraint, on a scale on which 1 is gross."""

    def raised(self, point: Point) -> "Lagrangian[Point]":
        """With the slope of the penalty added to the multiplier."""


@dataclass(frozen=True)
class Multipliers:
    """Steps of the `inner` solver until its gap is below the penalty, and then a rise of the multiplier."""

    inner: Solver
    most_steps: int = 8
    """Between two rises."""
    patience: tuple[int, float] = (40, 0.7)
    """It has stalled when so many assessments have not brought the violation down by this factor."""
    gross: float = 0.2
    gross_patience: tuple[int, float] = (15, 0.9)
    """The same while the violation is `gross`, as it stays if the constraint cannot be met."""

    def assess(self, state: State[Point]) -> State[Point]:
        """The gap includes the shortfall."""
        if state.plan:
            return state
        state = self.inner.assess(state)
        assert state.plan
        lagrangian = cast(Lagrangian[Point], state.objective)
        plan = replace(state.plan, gap=state.plan.gap + lagrangian.shortfall(state.point))
        return replace(state, plan=plan, violations=(*state.violations, lagrangian.violation(state.point)))

    def step(self, state: State[Point], persist: bool = True) -> State[Point]:
        assert state.plan
        lagrangian, violations = cast(Lagrangian[Point], state.objective), state.violations
        is_gross = min(violations) > self.gross
        if is_slow(violations, *self.patience) or (is_gross and is_slow(violations, *self.gross_patience)):
            raise StallError
        taken = len(state.residuals) - 1
        inner_gap = state.plan.gap - lagrangian.shortfall(state.point)
        if not taken or (taken < self.most_steps and inner_gap > lagrangian.penalty(state.point)):
            with suppress(StallError):
                return self.inner.step(state)
        return state.moved(state.point, lagrangian.raised(state.point))
