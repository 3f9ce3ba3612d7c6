"""The loop that runs a solver on one level: it counts and shows the iterations, and decides when to stop."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import cast

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.driver.session import Session
from mfpetsc.equations.conservative import Conservative
from mfpetsc.equations.flow import Flow
from mfpetsc.equations.fokker_planck import TIGHT
from mfpetsc.equations.local_error import Care
from mfpetsc.formulations.cost import ReducedCost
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
_RESOLVE_EVERY, _REMEMBER_MORE_EVERY = 8, 12
"""Steps between two checks of the local time error, and between two doublings of the solver's memory."""
_RECENT = 4
"""So many last iterations show how far the costs move for a given gap."""


@dataclass(frozen=True)
class Goal:
    tolerance: float
    """Of the gap, as a share of the effort ½γ∫∫|u|²ρ, which no constant in the cost changes."""
    last: int
    """The count of the whole run's iterations at which the search must stop."""
    is_stationary: bool
    """Whether each population's cost is stationary at the answer. If not, its error is like the root of the gap."""
    counts_residual: bool = False
    """Whether the residual must be within the tolerance too, whatever a preconditioner makes of it."""
    violation: float = np.inf
    """The most that a constraint may be missed by."""

    @property
    def share(self) -> float:
        """Of the tolerance that the gap may take. For a cost that is not stationary, its root is 5 tolerances."""
        return 1.0 if self.is_stationary else float(np.clip(25 * self.tolerance, 1e-4, 1))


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
    ) -> None:
        """`solver` gives that with a memory of so many pairs."""
        self.session = session
        self.scheme = scheme = objective.scheme
        self.goal = goal
        self.memory = memory
        self.state = State(*objective.resolved(flow))
        self.on_move: Callable[[Flow, bool], None] = lambda *_: None
        self.failure = ""
        """Why a trial of the last step could not be evaluated."""
        self.gap = self.residual = np.inf
        crossing = scheme.gammas @ scheme.level.masses * max(scheme.grid.mesh.lengths) ** 2 / scheme.horizon
        self.effort = self._least_effort = _LEAST_EFFORT * float(crossing)
        self._solver = solver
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
        return self.gap

    def move(self, flow: Flow, objective: ReducedCost | None = None, *, counts: bool = False) -> None:
        """Go on from elsewhere, or with another objective. It may count as an iteration."""
        is_new = flow is not self.flow
        self.state = self.state.moved(flow, objective)
        if is_new:
            self.session.progress.iterations += counts
            self.on_move(flow, counts)

    def resolve(self) -> bool:
        """Take more substeps if the local time error is too large. Says whether it was."""
        objective, flow = self.objective.resolved(self.flow, Care.SEARCH)
        if was_large := flow is not self.flow:
            self.move(flow, objective)
            self._recent.clear()
        return was_large

    def descend(self, reduction: float = 1.0, is_hopeless: Callable[[], bool] = lambda: False) -> str:
        """Bring the gap within the tolerance and, if a few more steps can, down to `reduction` times the first.

        J is flat at its minimum, so the tolerance alone would leave the control no better on a finer grid.
        """
        wanted = reduction * self.assess()
        self.state = replace(self.state, violations=self.state.violations[-1:])
        polish = _POLISH if self.goal.is_stationary else 0
        steps = 0
        with stage("update"):
            while True:
                gap = self.assess()
                self._recent.append((self.flow.costs, gap))
                self.session.observer.iteration(self.session.progress.iterations, self.flow.cost, gap)
                if is_hopeless():
                    return "abandoned"
                is_near = gap <= self.enough and self.is_feasible(self.flow)
                is_done = is_near and (gap <= max(wanted, self.noise) or polish <= 0)
                if is_done or self.is_spent or not self._step(persist=not is_near):
                    if self.resolve():
                        continue
                    # A constraint that is met may leave too little to gain for the stricter share to be reached.
                    is_near |= bool(self.state.violations) and gap <= self.gainful and self.is_feasible(self.flow)
                    return "converged" if is_near else "max_iterations" if self.is_spent else "stalled"
                if is_near:
                    polish -= 1 if self.assess() < gap / 2 else _POOR_POLISH
                steps += 1
                if steps % _REMEMBER_MORE_EVERY == 0:
                    self.memory = min(2 * self.memory, self.session.budget.pairs)
                if steps % _RESOLVE_EVERY == 0:
                    self.resolve()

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
