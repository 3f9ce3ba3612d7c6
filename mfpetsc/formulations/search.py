"""The loop that runs a solver on one level: it counts and shows the iterations, and decides when to stop."""

from collections import deque
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import cast

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.driver.session import Session
from mfpetsc.equations.conservative import Conservative
from mfpetsc.equations.flow import Flow, Guess
from mfpetsc.equations.fokker_planck import TIGHT
from mfpetsc.equations.local_error import Care
from mfpetsc.formulations.cost import ReducedCost, residual_of
from mfpetsc.formulations.goal import Goal
from mfpetsc.formulations.leaps import Leaps
from mfpetsc.formulations.sensitivity import Sensitivity
from mfpetsc.parallel.petsc import stage
from mfpetsc.solvers.state import Solver, StallError, State

_POLISH, _POOR_POLISH = 8, 4
"""Iterations for the density and the control once J is within its tolerance, and what one counts that gains little."""
_NOISE = 1e-8
"""The share of the effort below which changes of J are lost in the errors of tight actions."""
_LOOSE_NOISE = 0.003
"""Loose actions err by about this share of the allowed gap."""
_LEAST_EFFORT = 1e-9
"""Where the best control is zero its effort is no measure, and this share of that of crossing the box stands in."""
_ROUNDING = 1e-14
_RESOLVE_EVERY, _REMEMBER_MORE_EVERY = 8, 10
"""Steps between two checks of the local time error, and between two doublings of the solver's memory."""
_RESOLVE_JAM_EVERY = 4
"""Long steps make a jam unstable, and a search soon learns to profit from that."""
_RECENT = 4
"""So many last iterations show how far the costs move for a given gap."""


class Search:
    """Every new flow goes to `on_move`, with whether it took an iteration. All methods are collective."""

    def __init__(
        self,
        session: Session[Conservative],
        objective: ReducedCost,
        flow: Flow,
        solver: Callable[[int], Solver],
        goal: Goal,
        memory: int,
        leaps: "Leaps[Search] | None" = None,
    ) -> None:
        """`solver` gives that with a memory of so many pairs. `leaps` are for when that is slow."""
        self.session = session
        self.scheme = scheme = objective.scheme
        self.goal = goal
        self.memory = memory
        self.state = State(*objective.resolved(flow), is_disposable=True)
        self.on_move: Callable[[Flow, bool], None] = lambda *_: None
        self.failure = ""
        """Why a trial of the last step could not be evaluated."""
        self.gap = self.residual = np.inf
        crossing = scheme.gammas @ scheme.level.masses * max(scheme.grid.mesh.lengths) ** 2 / scheme.horizon
        self.effort = self._least_effort = _LEAST_EFFORT * float(crossing)
        self.leaps = leaps or Leaps(None)
        self.slack: Callable[[Array], float] = lambda _: 0.0
        """Given the costs, an `error` with which the search may end before its goal."""
        self.sensitivity = Sensitivity(scheme)
        self._solver = solver
        self._best: tuple[Flow, float] | None = None
        """In a game, the flow whose agents can gain least, and how much."""
        self._recent = deque[tuple[Array, float]](maxlen=_RECENT)

    @property
    def flow(self) -> Flow:
        return self.state.point

    @property
    def objective(self) -> ReducedCost:
        return cast(ReducedCost, self.state.objective)

    @property
    def costs(self) -> Array:
        """By population, what is compared between grids."""
        return self.objective.costs(self.flow)

    @property
    def gainful(self) -> float:
        """The least gain that the tolerance asks for."""
        return max(self.goal.tolerance * self.effort, _ROUNDING * abs(self.flow.cost))

    @property
    def enough(self) -> float:
        """The gap that the tolerance allows."""
        return self.gainful * self.goal.share

    def allows(self, flow: Flow) -> float:
        """The same for another flow, or the gap that its `slack` allows."""
        effort, slack = max(flow.effort, self._least_effort), self.slack(self.objective.costs(flow))
        enough = max(self.goal.tolerance * effort, _ROUNDING * abs(flow.cost)) * self.goal.share
        return max(enough, slack if self.goal.is_stationary else min(slack, slack**2 / (4 * effort)))

    @property
    def kept(self) -> Flow:
        """The best flow so far. A planner's J only falls, but a game's search may leave a good state."""
        return self._best[0] if self._best else self.flow

    @property
    def guess(self) -> Guess:
        """For a leap from here."""
        return self.leaps.found or Guess(self.flow.density[1:].clip(0))

    @property
    def noise(self) -> float:
        """The changes of J that are lost in the actions' errors."""
        return _NOISE * self.effort + (self.objective.precision.forward > TIGHT) * _LOOSE_NOISE * self.enough

    @property
    def error(self) -> float:
        """How far the costs may be from those that this grid gives."""
        if self.goal.is_stationary:
            return self.gap
        seen = [np.abs(a[0] - b[0]).sum() / np.sqrt(a[1] + b[1] + 1e-300) for a, b in pairwise(self._recent)]
        return max(self.gap, float(max([2 * np.sqrt(self.effort), *seen]) * np.sqrt(self.gap)))

    @property
    def complaint(self) -> str | None:
        """Why it has stalled, if it knows that better than its formulation."""
        return None

    @property
    def is_spent(self) -> bool:
        return self.session.progress.iterations >= self.goal.last

    def is_feasible(self, flow: Flow) -> bool:
        return self.objective.violation(flow) <= self.goal.violation

    def assess(self) -> float:
        """Give the flow its adjoint, and estimate the gap."""
        self.state = self._solver(self.memory).assess(self.state)
        assert self.state.plan
        self.effort = max(self.flow.effort, self._least_effort)
        self.residual = self.state.plan.residual
        self.gap = max(self.state.plan.gap, self.goal.counts_residual * self.goal.share * self.residual)
        if self.objective.correction and (not self._best or self.residual < self._best[1]):
            self._best = self.flow, self.residual
        return self.gap

    def beats_best(self, flow: Flow) -> bool:
        """Whether a game's agents can gain less there than anywhere so far."""
        self.assess()
        return bool(self._best and residual_of(self.objective, flow) < self._best[1])

    def refute(self, gain: float) -> None:
        """Agents can gain so much in the present flow, whatever its residual."""
        if self._best and self._best[0] is self.flow:
            self._best = self.flow, max(self._best[1], gain)

    def retreat(self) -> None:
        """Go back to the flow that is `kept`. It takes no sweep."""
        if self._best and self.kept is not self.flow:
            self.move(self.kept)
            self.residual = self._best[1]
            self.gap = self.residual

    def count(self, cost: float, gap: float) -> None:
        """An iteration of a leap, which has not moved the search. The cost is only shown."""
        self.session.progress.iterations += 1
        self.on_move(self.flow, True)
        self.session.observer.iteration(self.session.progress.iterations, cost, gap)

    def move(self, flow: Flow, objective: ReducedCost | None = None, *, counts: bool = False) -> None:
        """Go on from elsewhere, or with another objective. It may count as an iteration."""
        is_new = flow is not self.flow
        if objective and objective is not self.objective:
            self._best = None
        self.state = self.state.moved(flow, objective)
        self.sensitivity.break_off()
        if counts:
            self.leaps.found = None
        if is_new:
            self.session.progress.iterations += counts
            self.on_move(flow, counts)

    def resolve(self) -> bool:
        """Take more substeps if the local time error is too large. Says whether it was."""
        objective, flow = self.objective.resolved(self.flow, Care.SEARCH)
        if was_large := flow is not self.flow:
            self.change_substeps(objective, flow)
        return was_large

    def is_unstable(self, flow: Flow) -> bool:
        """Whether leaps have served, or could: `flow`, with other substeps, costs more than the effort besides."""
        return self.leaps.has_served or bool(self.leaps.method and flow.cost - self.flow.cost > self.effort)

    def change_substeps(self, objective: ReducedCost, flow: Flow) -> None:
        """`flow` is that of the same control. An unstable one may be far off, so a leap starts from the present."""
        if self.is_unstable(flow):
            self.leaps.guess = self.guess
        self.move(flow, objective)
        self._recent.clear()

    def descend(self, reduction: float = 1.0, is_hopeless: Callable[[], bool] = lambda: False) -> str:
        """Bring the gap within the tolerance and, if a few more steps can, down to `reduction` times the first.

        J is flat at its minimum, so the tolerance alone would leave the control no better on a finer grid. A leap
        has gone further already.
        """
        if self.leaps.guess is not None:
            self._try_leap()
        wanted = reduction * self.assess()
        self.state = replace(self.state, violations=self.state.violations[-1:])
        polish = _POLISH if self.goal.is_stationary or self.scheme.problem.outputs else 0
        steps, has_stalled = 0, False
        self.sensitivity.break_off()
        with stage("update"):
            while True:
                gap = self.assess()
                self._recent.append((self.flow.costs, gap))
                if self.scheme is self.session.finest:
                    self.sensitivity.see(self.flow, gap)
                self.session.observer.iteration(self.session.progress.iterations, self.flow.cost, gap)
                if is_hopeless() or self.error < self.slack(self.costs):
                    return "abandoned"
                is_near = gap <= self.enough and self.is_feasible(self.flow)
                is_done = is_near and (gap <= max(wanted, self.noise) or polish <= 0 or self.leaps.has_served)
                if not is_near and self.leaps.is_due and self._try_leap():
                    continue
                if is_done or self.is_spent or not self._step(persist=not is_near):
                    if self.resolve():
                        continue
                    if not (is_near or has_stalled):
                        has_stalled = True
                        if self._try_leap():
                            continue
                    # A constraint that is met may leave too little to gain for the stricter share to be reached.
                    is_near |= bool(self.state.violations) and gap <= self.gainful and self.is_feasible(self.flow)
                    if not is_near and self.kept is not self.flow:
                        self.retreat()
                        self.assess()
                    return "converged" if is_near else "max_iterations" if self.is_spent else "stalled"
                if is_near:
                    polish -= 1 if self.assess() < gap / 2 else _POOR_POLISH
                steps += 1
                self.leaps.count_step()
                if steps % _REMEMBER_MORE_EVERY == 0:
                    self.memory = min(2 * self.memory, self.session.budget.pairs)
                if steps % (_RESOLVE_JAM_EVERY if self.scheme.system.can_jam else _RESOLVE_EVERY) == 0:
                    self.resolve()

    def _try_leap(self) -> bool:
        """Says whether it moved."""
        before = self.flow
        if not self.is_spent:
            self.leaps.take(self)
        if self.flow is before:
            return False
        self.state = replace(self.state, pairs=())
        self._recent.clear()
        self.resolve()
        return True

    def _step(self, persist: bool) -> bool:
        before = self.flow
        try:
            self.state = self._solver(self.memory).step(self.state, persist)
        except StallError as stall:
            self.failure = str(stall)
            return False
        if self.flow is not before:
            self.session.progress.iterations += 1
            self.on_move(self.flow, True)
        return True
