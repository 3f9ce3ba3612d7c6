"""Quasi-Newton iterations: a descent proposes a step from the last pairs, and a line search judges it.

Bounds are kept by projection.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

import mfpetsc.loops as loops
from mfpetsc.arrays import Array, batches
from mfpetsc.parallel.team import Team
from mfpetsc.solvers.line_search import Armijo, Trial
from mfpetsc.solvers.objective import Gradient, Point
from mfpetsc.solvers.state import Pair, Plan, StallError, State

Descent = Callable[[Gradient, Sequence[Pair], Team], tuple[Array, float]]
"""Gives the step to subtract, as a new array, and the multiple θ of the direction that it takes where pairs fail."""


@dataclass(frozen=True)
class Minimiser:
    """Its steps lower the objective."""

    descent: Descent
    memory: int
    """The pairs that the descent is given."""
    line_search: Armijo = field(default_factory=Armijo)
    last_resort: Armijo | None = field(default_factory=lambda: Armijo(trials=10, shrink=(0.1, 0.2)))
    """The search along N itself, after that has failed. It reaches the very short steps of an unstable flow."""
    hasty_trials: int = 2
    """Those of a line search that is not to persist."""

    def assess(self, state: State[Point]) -> State[Point]:
        if state.plan:
            return state
        gradient, pairs = state.objective.gradient(state.point), state.pairs
        if state.arrival:
            change, before = state.arrival
            pairs = (
                *pairs,
                (change, np.subtract(gradient.direction, before, out=before if state.is_disposable else None)),
            )
        plan = self._plan(state, gradient, pairs[-self.memory :])
        # The next pair will push the oldest out. Until then, its room serves the trials.
        pairs = pairs[max(len(pairs) + 1 - self.memory, 0) :]
        return replace(state, pairs=pairs, plan=plan, arrival=None, residuals=(*state.residuals, plan.residual))

    def _plan(self, state: State[Point], gradient: Gradient, pairs: Sequence[Pair]) -> Plan:
        """The gap is the larger of twice what the step promises, and the residual, which bounds it if J is convex.

        That bound is far too high for an ill-conditioned J, so a preconditioner may lower it.
        """
        free, team = _free(state, gradient), state.objective.team
        gradient = projected = gradient if free is None else replace(gradient, weight=gradient.weight * free)
        if free is not None:
            projected = replace(gradient, direction=gradient.direction * free)
        step, plain = self.descent(projected, pairs, team)
        newton = step.copy() if gradient.precondition and not pairs else None  # Without pairs the two are the same.
        if gradient.trust is not None:  # Where J hardly depends on the control, the pairs say nothing of it.
            for k in batches(step):
                step[k] += (1 - gradient.trust[k]) * (np.float32(plain) * gradient.direction[k] - step[k])
        if free is not None:
            step *= free
        bound = residual = _slope(gradient, gradient.direction, team) / 2
        if gradient.precondition:
            newton = gradient.precondition(projected.direction) if newton is None else newton
            bound = min(residual, abs(_slope(gradient, newton, team)))
        gap = max(_slope(gradient, step, team), bound) + gradient.pinned_gain
        step.clip(-gradient.limit, gradient.limit, out=step)
        return Plan(gradient, step, residual + gradient.pinned_gain, gap, plain)

    def step(self, state: State[Point], persist: bool = True) -> State[Point]:
        assert state.plan
        line_search = self.line_search if persist else replace(self.line_search, trials=self.hasty_trials)
        try:
            return self._search(line_search, state)
        except StallError:
            if not (persist and self.last_resort):
                raise
        plan = self._plan(state, replace(state.plan.gradient, precondition=None), ())
        return self._search(self.last_resort, replace(state, pairs=(), plan=plan))

    def _search(self, line_search: Armijo, state: State[Point]) -> State[Point]:
        return state.after(line_search(partial(_attempt, state)))


@dataclass(frozen=True)
class RootFinder(Minimiser):
    """Its steps lower the residual, and need no objective that has N as its gradient."""

    line_search: Armijo = field(default_factory=lambda: Armijo(trials=3, shrink=(1 / 3, 1 / 3)))
    last_resort: Armijo | None = None
    window: int = 4
    """A step need only beat the worst of so many last residuals (Grippo, Lampariello and Lucidi, 1986)."""

    def _search(self, line_search: Armijo, state: State[Point]) -> State[Point]:
        return line_search(partial(self._attempt, state))

    def _attempt(self, state: State[Point], length: float) -> Trial[State[Point]]:
        assert state.plan
        point = state.objective.evaluate(state.stepped(state.plan.step, length))
        trial = self.assess(state.after(point, is_kept=True))
        rise = trial.residuals[-1] - max(state.residuals[-self.window :])
        return Trial(trial, rise, -2 * length * state.plan.residual - 1e-300)


def _attempt(state: State[Point], length: float) -> Trial[Point] | None:
    assert state.plan
    objective, gradient, control = state.objective, state.plan.gradient, state.stepped(state.plan.step, length)
    slope = 0.0
    for k in batches(control):
        change = np.subtract(control[k], state.point.control[k], dtype=np.float32)
        slope += loops.weighted_products(gradient.weight[k], [(gradient.direction[k], change)])[0]
    pinned = min(length * state.plan.plain, 1) * gradient.pinned_gain
    if (foreseen := gradient.scale * objective.team.sum(slope) - pinned) >= 0:
        return None
    point = objective.evaluate(control)
    return Trial(point, objective.rise(state.point, point), foreseen)


def _free(state: State[Point], gradient: Gradient) -> Array | None:
    """Where the control is not pressed against a bound, or None if there are no bounds."""
    if state.objective.bounds is None or gradient.confine:
        return None
    lower, upper = state.objective.bounds
    control, direction = state.point.control, gradient.direction
    return ~(((control <= lower) & (direction > 0)) | ((control >= upper) & (direction < 0)))


def _slope(gradient: Gradient, change: Array, team: Team) -> float:
    return gradient.scale * team.sum(loops.weighted_products(gradient.weight, [(gradient.direction, change)])[0])
