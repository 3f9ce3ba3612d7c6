"""The search on one level: quasi-Newton steps, with best responses to leave a poor valley."""

import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.driver.budget import first_pairs
from mfpetsc.driver.session import Session
from mfpetsc.errors import BreakdownError
from mfpetsc.optimize.lbfgs import Lbfgs
from mfpetsc.parallel.petsc import stage
from mfpetsc.schemes.conservative.curvature import stiff_costs
from mfpetsc.schemes.conservative.reduced import Precision, ReducedCost
from mfpetsc.schemes.conservative.response import Response, best_response, mix
from mfpetsc.schemes.conservative.schedule import Path
from mfpetsc.schemes.conservative.scheme import TIGHT, Conservative
from mfpetsc.space.transfer import transfer_points

Pairs = Iterable[tuple[Array, Array]]
_MOST_POLISH = 8
"""Iterations for the density and the control, once J is within its tolerance. One that gains little counts as 4."""
_NOISE = 1e-8
"""The share of the effort below which changes of J are lost in the actions' errors."""
_LOOSE, _NOISY = 0.01, 0.003
"""Loose actions have a tolerance of this share of the allowed gap, and err by about that one."""
_VACUA = (1e-3, 1e-6)


def is_slow(sizes: Sequence[float], steps: int, factor: float = 0.5) -> bool:
    """Whether so many last steps have failed to bring the least size down by a factor."""
    return len(sizes) > steps and min(sizes[-steps:]) > factor * min(sizes[:-steps])


def first_precision(session: Session[Conservative], tolerance: float) -> Precision:
    """For a search of which nothing is known yet. All but one planner's need a far smaller gap."""
    problem = session.specification
    is_plain = not (problem.has_final or problem.game) and len(problem.populations) == 1
    return Precision.of_search(tolerance / (1 if is_plain else 10), session.budget.basis_bytes)


class Search(ABC):
    """All methods are collective. Every new state goes to `accepted`, with whether it took an iteration.

    It stops at `last`, a count of the whole run's iterations.
    """

    def __init__(
        self,
        session: Session[Conservative],
        objective: ReducedCost,
        control: Array,
        tolerance: float,
        last: int,
        pairs: Pairs = (),
    ) -> None:
        self.session, self.objective, self.scheme = session, objective, objective.scheme
        self.tolerance, self.last = tolerance, last
        self.lbfgs = Lbfgs(objective, objective.resolve(objective.forward(control)), session.budget.pairs)
        self.accepted: Callable[[Path, bool], None] = lambda *_: None
        self.substep_error, self._recent = 0.0, deque[tuple[Array, float]](maxlen=4)
        self.minimum: Array | None = None
        """The `costs` with the search's own substeps, once `mend_substeps` has replaced them."""
        self.is_tracking = stiff_costs(self.scheme, self.state)[0].any()
        self._remember(self.first_memory(self.scheme))
        self.lbfgs.pairs.extend(pairs)
        if self.is_tracking and tolerance >= 1e-3:  # Far from the minimum, thin tails would only shorten the steps.
            objective.vacuum = min(tolerance, 1e-2)
        if self.is_tracking and session.progress.level >= 3:  # The next level's start has a far larger gap anyway.
            self.tolerance = max(tolerance, 0.3)
        self.gap, self._gain = np.inf, 0.0
        problem = self.scheme.problem
        # Where the best control is zero, its effort is no measure: take a little of that of crossing the box.
        crossing = objective.convexity * self.scheme.level.mass * max(problem.mesh.lengths) ** 2 / problem.horizon
        self._least_effort = self.effort = 1e-9 * crossing

    @property
    def state(self) -> Path:
        return self.lbfgs.state

    @property
    def costs(self) -> Array:
        """By population, what is compared between grids."""
        return self.state.costs if self.minimum is None else self.minimum

    @property
    def gainful(self) -> float:
        """The gain that the tolerance asks for. It is measured by the effort, which no constant in the cost changes."""
        return max(self.tolerance * self.effort, 1e-14 * abs(self.state.cost))

    @property
    def is_flat(self) -> bool:
        """Whether the `costs` are stationary in the control. If not, their error is like the root of the gap."""
        return len(self.scheme.models) == 1 and not self.scheme.system.is_game

    @property
    def enough(self) -> float:
        """The gap that the tolerance allows."""
        return self.gainful * (1 if self.is_flat else float(np.clip(25 * self.tolerance, 1e-4, 1)))

    @property
    def is_plain(self) -> bool:
        """Whether it simply lowers J."""
        return self.is_flat and self.objective.final_price is None

    @property
    def can_step_blindly(self) -> bool:
        """Whether one more step may go into a sweep that is due anyway, without a line search of its own."""
        return self.is_plain and not self.is_spent and self.gap <= self.enough

    @property
    def error(self) -> float:
        """How far the cost may be from the one that this grid gives."""
        if self.is_flat:
            return self.gap
        seen = [np.abs(a[0] - b[0]).sum() / np.sqrt(a[1] + b[1] + 1e-300) for a, b in pairwise(self._recent)]
        return max(self.gap, float(max([2 * np.sqrt(self.effort), *seen]) * np.sqrt(self.gap)))

    @property
    def offset(self) -> float:
        """How far the state's own costs may be from the `costs`."""
        return 0.0

    def first_memory(self, scheme: Conservative) -> int:
        """The pairs that a search of this problem begins with on a level. An ill-conditioned one needs all."""
        if self.is_tracking or scheme.problem.has_final or not self.is_flat:
            return self.session.budget.pairs
        return first_pairs(math.prod(scheme.control_shape[:3]) * scheme.grid.mesh.size)

    @property
    def noise(self) -> float:
        """The changes of J that are lost in the actions' errors."""
        return _NOISE * self.effort + (self.objective.precision.forward > TIGHT) * _NOISY * self.enough

    def precision_for(self, tolerance: float) -> Precision:
        """For a search of the same problem: actions whose errors in J are far below what it must resolve.

        An action misplaces a share of the mass, which may then pay as much more as ψ differs from place to place.
        """
        level, adjoint = self.scheme.level, self.state.adjoint
        own = first_precision(self.session, tolerance)
        if adjoint is None or not self.is_plain:
            return own
        ranges = np.array(
            [(v.max(initial=-np.inf), -v.min(initial=np.inf)) for v in (v[level.holding] for v in adjoint)]
        )
        at_stake = level.mass * float(self.scheme.team.max(ranges).sum(axis=1).max()) + 1e-300
        return replace(own, forward=float(np.clip(_LOOSE * tolerance * self.effort / at_stake, TIGHT, own.backward)))

    def _remember(self, pairs: int) -> None:
        self.lbfgs.pairs = deque(self.lbfgs.pairs, maxlen=min(pairs, self.session.budget.pairs))

    def _assess(self) -> float:
        self.effort = max(self.objective.effort(self.state, self.lbfgs.assess()), self._least_effort)
        self.gap = self.lbfgs.gap
        return self.gap

    def _show(self) -> None:
        self._recent.append((self.state.costs, self.gap))
        self.session.observer.iteration(self.session.progress.iterations, self.state.cost, self.gap)

    def _count(self) -> None:
        self.session.progress.iterations += 1
        self.accepted(self.state, True)

    @property
    def is_spent(self) -> bool:
        return self.session.progress.iterations >= self.last

    def move(self, state: Path) -> None:
        """Go on from elsewhere, as one iteration."""
        self.lbfgs.move(self.objective.resolve(state))
        self._count()

    def _was_lagging(self) -> bool:
        before = self.state
        if (resolved := self.objective.resolve(before)) is not before:
            self.lbfgs.move(resolved)
            self.accepted(self.state, False)
            self._recent.clear()
        return self.state is not before

    def mend_substeps(self, reduction: float) -> tuple[str, bool]:
        """End a search with its control's own substeps, whatever earlier ones needed, so that J can be reproduced.

        If those are more, and change J much, it first descends again. Gives the status, and whether it did.
        """
        value = self.objective.value
        for rounds in range(3):
            state = self.state
            path = self.scheme.forward(state.control, state)
            change, counts = abs(value(path) - value(state)), np.maximum(path.schedule.counts, state.schedule.counts)
            if (
                rounds == 2
                or change <= max(10 * self.gainful, 0.01 * self.effort)
                or counts.sum() < 1.5 * len(state.schedule)
            ):
                break
            self.objective.schedule = state.schedule.with_counts(counts)
            self._was_lagging()
            if (status := self.descend(reduction)) != "converged":
                return status, True
        self.minimum = self.costs
        self.substep_error, self.objective.schedule = max(path.substep_error, change), path.schedule
        if path is not state:
            self.lbfgs.move(path)
            self.accepted(path, False)
        return "converged", rounds > 0

    def descend(self, reduction: float = 1.0, is_hopeless: Callable[[], bool] = lambda: False) -> str:
        """Bring the gap within the tolerance and, if a few more steps can, down to `reduction` times the first.

        J is flat at its minimum, so the tolerance alone would leave the control no better on a finer grid.
        """
        goal, polished, steps = reduction * self._assess(), 0 if self.is_flat else _MOST_POLISH, 0
        with stage("update"):
            while True:
                gap = self._assess()
                self._show()
                near = gap <= self.enough
                done = near and (gap <= max(goal, self.noise) or polished >= _MOST_POLISH)
                if is_hopeless():
                    return "abandoned"
                if done or self.is_spent or not self._advance(persist=not near):
                    if not self._was_lagging():
                        return "converged" if near else "max_iterations" if self.is_spent else "stalled"
                    continue
                self._count()
                polished, steps = polished + near * (1 if self._assess() < gap / 2 else 4), steps + 1
                if steps % 12 == 0:
                    self._remember(2 * (self.lbfgs.pairs.maxlen or 1))
                if steps % 8 == 0:
                    self._was_lagging()

    def _advance(self, persist: bool) -> bool:
        return self.lbfgs.advance(persist)

    def begin(self) -> None:
        """Follow best responses for as long as each gains much.

        Under a stiff running cost the first one overshoots, and leaves wild controls where the mass must go.
        """
        total = 0.0
        for _ in range(0 if self.is_tracking else 5 if self.objective.final_price is None else 1):
            if self.is_spent or not self.respond()[0] or self._gain < 0.3 * (total := total + self._gain):
                return

    def respond(self) -> tuple[bool, Response | None]:
        """Move towards the best response if that gains more than the tolerance. Says whether, and gives it."""
        self._assess()
        state, scheme, objective = self.state, self.scheme, self.objective
        try:
            response = best_response(scheme, state)
            if response.promise <= self.gainful:
                return False, response
            whole = best = objective.forward(response.control)
            share, rise = 1.0, objective.rise(state, whole)
            self._gain = -rise
            for _ in range(3):
                # The minimum of the parabola with the promised slope, through the last trial.
                bend = (rise + share * response.promise) / share**2
                wanted = response.promise / (2 * bend) if bend > 0 else np.inf
                if wanted > 0.7 * share or wanted * response.promise / 2 <= self.gainful:
                    break
                share = max(wanted, share / 30)
                trial = objective.forward(mix(scheme, state, response.control, whole, share, _VACUA[-1]))
                if -(rise := objective.rise(state, trial)) > self._gain:
                    best, self._gain = trial, -rise
                if rise < share * response.promise / 2:
                    break
            if self._gain > self.gainful:
                best = objective.resolve(best)
            if objective.schedule is not state.schedule and self._was_lagging():
                self._assess()
                self._gain = -objective.rise(self.state, best)
        except BreakdownError:  # The response may be wilder than any optimum.
            return False, None
        if (gains := self._gain > self.gainful) and not self.is_spent:
            self.move(best)
        return gains, response

    @abstractmethod
    def explore(self, is_fresh: bool) -> str:
        """The search on the first level, which must find the valley. A fresh one has not moved from its start yet."""

    @abstractmethod
    def complaint(self) -> str:
        """Why it has stalled, and what to change."""

    def use_price(self, price: Array | None) -> None:
        """Take the final price of another grid's search, or None on the first."""
        self.objective.final_price = price

    def price_on(self, other: Conservative) -> Array | None:
        """The final price, if one is in use, on another mesh."""
        price, scheme = self.objective.final_price, self.scheme
        return None if price is None else transfer_points(price, scheme.grid, scheme.level.holding, other.grid)

    def settle(self, reduction: float) -> tuple[str, Response | None]:
        """Descend to where no best response gains."""
        has_stalled = False
        while True:
            status = self.descend(reduction)
            if status == "max_iterations" or (status == "stalled" and has_stalled and self.scheme.system.is_game):
                return status, None  # A game's best responses can gain for ever, in a circle.
            has_stalled |= status == "stalled"
            spent = self.is_spent
            gains, response = self.respond()
            if not gains:
                return status, response
            if spent:
                return "max_iterations", None

    def fill_vacuum(self, response: Response) -> None:
        """Where there is hardly any mass, J says little of the control. Take the best response there."""
        for vacuum, steps in [(_VACUA[0], True)] * self.can_step_blindly + [(vacuum, False) for vacuum in _VACUA]:
            with suppress(BreakdownError):
                start = replace(self.state, control=self.lbfgs.proposal()) if steps else self.state
                control = mix(self.scheme, start, response.control, None, 0.0, vacuum)
                del start
                if self._tolerates(filled := self.objective.forward(control, exact=True)):
                    self.lbfgs.move(filled)
                    return
                del filled

    def _tolerates(self, other: Path) -> bool:
        """Whether a state is as good as the present one. If so, the gap comes to cover it."""
        if not self.is_flat:
            return bool(np.abs(other.costs - self.state.costs).sum() <= self.error / 4 + self.noise)
        if (loss := self.objective.value(other) - self.objective.value(self.state)) > max(self.gap, self.noise):
            return False
        self.gap += max(loss, 0)
        return True
