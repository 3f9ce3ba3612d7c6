"""The contract of a formulation. All that takes a scheme or a search is collective."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.driver.budget import first_pairs
from mfpetsc.driver.session import Outcome, Session
from mfpetsc.equations.conservative import Conservative
from mfpetsc.equations.elliptic import FACTORED
from mfpetsc.equations.flow import Flow, Guess
from mfpetsc.equations.fokker_planck import TIGHT, Precision
from mfpetsc.equations.hjb import Response
from mfpetsc.equations.shooting import carried_guess
from mfpetsc.equations.stiffness import mild_temperatures, stiff_costs, temperatures
from mfpetsc.formulations.cost import ReducedCost
from mfpetsc.formulations.goal import Goal
from mfpetsc.formulations.leaps import Leaps
from mfpetsc.formulations.market import MarketSearch
from mfpetsc.formulations.newton import leap
from mfpetsc.formulations.responses import follow_responses, respond, settle
from mfpetsc.formulations.search import Search
from mfpetsc.solvers.continuation import Continuation
from mfpetsc.solvers.state import Solver
from mfpetsc.space.transfer import in_time

_BACKWARD, _LOOSEST = 0.01, 3e-5
"""The backward actions' tolerance as a share of the search's, and the most that leaves a usable gradient."""
_STRICTER = 10
"""By this factor, for a search that must go on to a far smaller gap than its tolerance."""
_ROUGH_LEVEL, _ROUGH_TOLERANCE = 3, 0.3
"""Under a stiff running cost, so coarse a level is solved only so far. The next starts with a larger gap anyway."""
SPREAD = 0.1
"""Continuation begins with noise that spreads mass over at least this share of the box."""
_STAGE_TOLERANCE = 0.03
_POOR = 0.3
"""The gap of a poor start, as a share of its effort."""
_LOOSE = 0.01
"""The share of the allowed gap that the error of a forward action may take."""


@dataclass(frozen=True, eq=False)
class Start:
    """What a search takes over from an earlier one."""

    control: Array
    precision: Precision
    multiplier: Array | None = None
    guess: Guess | None = None
    """If that search needed Newton's method. Little noise magnifies a control's errors."""
    prices: Array | None = None


@dataclass(frozen=True)
class Formulation(ABC):
    session: Session[Conservative]

    unfinished = ""
    """What is still wrong with a search that has run out of iterations."""
    stage_factor, stage_iterations = 6.0, 40
    """Between two noises of a continuation, and the most for each. Newton's method takes long strides."""
    searcher = Search
    lowers_cost = False
    """Whether J itself says which of any two controls is better."""

    @property
    def is_plain(self) -> bool:
        """Whether the answer is where one population's J is least."""
        return self.lowers_cost and self.session.specification.is_plain

    @abstractmethod
    def objective(self, scheme: Conservative, start: Start) -> ReducedCost: ...

    @abstractmethod
    def solver(self, memory: int) -> Solver: ...

    @abstractmethod
    def goal(self, scheme: Conservative, tolerance: float, last: int) -> Goal: ...

    @abstractmethod
    def explore(self, search: Search, is_fresh: bool) -> str:
        """The search on the first level, which must find the valley. A fresh one has not moved from its start yet."""

    @abstractmethod
    def complaint(self, search: Search) -> str:
        """Why it has stalled, and what to change."""

    @abstractmethod
    def certify(self, outcome: Outcome, objective: ReducedCost, response: Response | None, residual: float) -> Outcome:
        """With what is known of its optimality, given the last best response if none gained."""

    def enter(self, search: Search) -> None:
        """Prepare a search that goes on from another grid's control.

        That can be poor where it meets a wall, and a best response mends it faster than the solver.
        """
        if not search.objective.is_stiff and search.assess() > _POOR * search.effort:
            respond(search)

    def settle(self, search: Search, reduction: float) -> tuple[str, Response | None]:
        """The search on the problem's own grid. Gives its status, and the last best response if none gained."""
        return settle(search, reduction)

    def unsought(self, search: Search) -> dict[str, float]:
        """By figure, what it may be off because of where the search has ended, or a gain that it does not pursue."""
        return search.sensitivity.errors(search.gap)

    def multiplier(self, search: Search, scheme: Conservative) -> Array | None:
        """That of a constraint, on the mesh of any scheme."""
        return None

    def search(self, scheme: Conservative, start: Start, tolerance: float, last: int) -> Search:
        objective = self.objective(scheme, start)
        flow = objective.evaluate(start.control)
        running, terminal = stiff_costs(scheme, flow)
        if running.any() and self.session.progress.level >= _ROUGH_LEVEL:
            tolerance = max(tolerance, _ROUGH_TOLERANCE)
        memory = self.session.budget.pairs
        if self.is_plain and not (running | terminal).any():  # An ill-conditioned search needs all its pairs.
            values = math.prod(scheme.control_shape[:3]) * scheme.grid.mesh.size
            memory = min(memory, first_pairs(values, is_near=bool(self.session.progress.earlier)))
        goal = self.goal(scheme, tolerance, last)
        can_leap = self.may_leap(scheme, bool(running.any()))
        if can_leap and (running.any() or start.guess):
            objective = replace(objective, is_stiff=True)
        leaps = Leaps[Search](leap if can_leap else None, objective.is_stiff)
        leaps.guess = start.guess
        kind = MarketSearch if scheme.problem.prices else self.searcher
        return kind(self.session, objective, flow, self.solver, goal, memory, leaps)

    def may_leap(self, scheme: Conservative, is_stiff: bool) -> bool:
        """Multigrid needs a coupling that is strong at each point. Congestion makes a planner's J far from convex."""
        method, system = scheme.jacobians.method, scheme.system
        if not scheme.problem.is_quadratic or system.is_damped:  # The Jacobian knows neither.
            return False
        if system.is_congested:
            is_stiff |= system.is_game
            return bool(method) and is_stiff
        return bool(method) if is_stiff else method == FACTORED and not system.is_linear

    def start_from(self, search: Search, scheme: Conservative, control: Array, precision: Precision) -> Start:
        """On any scheme, with a control that is carried there."""
        is_stiff = search.leaps.has_served or search.objective.is_stiff
        guess = carried_guess(search.guess, search.scheme, scheme) if is_stiff else None
        prices = None if search.flow.prices is None else in_time(search.flow.prices, search.scheme.times, scheme.times)
        return Start(control, precision, self.multiplier(search, scheme), guess, prices)

    def lower_noise(self, search: Search, solve: Callable[[Search], object]) -> None:
        """Begin with more noise, which makes the problem milder, and lower it by stages."""
        scheme, session, mesh = search.scheme, self.session, search.scheme.grid.mesh
        own = float((temperatures(scheme, search.flow) / scheme.gammas).min())

        def at(noise: float, start: Start) -> tuple[Start, float]:
            with session.build(scheme.level.geometry, scheme.times, least_noise=noise) as noisy:
                last = min(search.goal.last, session.progress.iterations + self.stage_iterations)
                stage = self.search(noisy, start, _STAGE_TOLERANCE, last)
                stage.goal = replace(stage.goal, is_stationary=True, counts_residual=False)
                solve(stage)
                upwinding = float((temperatures(noisy, stage.flow) / scheme.gammas).min()) - noise
                return self.start_from(stage, noisy, stage.flow.control, start.precision), upwinding / 4

        first = (SPREAD * max(mesh.lengths)) ** 2 / scheme.horizon
        mild = float((mild_temperatures(scheme, search.flow)[0] / scheme.gammas).max())
        # Newton's method needs no stage at which the costs are mild, unless congestion stiffens them further.
        first = max(first, mild / (1 if scheme.system.is_congested else self.stage_factor))
        start = self.start_from(search, scheme, search.flow.control, search.objective.precision)
        if (end := Continuation(first, 2 * own, self.stage_factor)(at, start)) is not start:
            objective = replace(self.objective(scheme, end), is_stiff=search.objective.is_stiff)
            objective, flow = objective.resolved(objective.evaluate(end.control))
            search.move(flow, objective, counts=True)
            search.leaps.guess = end.guess

    def begin(self, search: Search) -> None:
        """Follow best responses from a fresh start.

        Under a stiff running cost the first would overshoot, and leave wild controls where the mass must go.
        """
        if search.objective.is_stiff:
            self.lower_noise(search, Search.descend)
        elif not stiff_costs(search.scheme, search.flow)[0].any():
            follow_responses(search)

    def precision(self, tolerance: float, search: Search | None = None) -> Precision:
        """Actions whose errors in J are far below what a search must resolve, as far as an earlier one can tell.

        An action misplaces a share of the mass, which may then pay as much more as ψ differs from place to place.
        """
        backward = np.clip(_BACKWARD * tolerance / (1 if self.is_plain else _STRICTER), TIGHT, _LOOSEST)
        precision = Precision(TIGHT, float(backward), self.session.budget.basis_bytes)
        if not (self.is_plain and search and search.flow.adjoint is not None):
            return precision
        forward = _LOOSE * tolerance * search.effort / _at_stake(search.scheme, search.flow)
        return replace(precision, forward=float(np.clip(forward, TIGHT, backward)))


def _at_stake(scheme: Conservative, flow: Flow) -> float:
    assert flow.adjoint is not None
    held = (value[scheme.level.holding] for value in flow.adjoint)
    ranges = np.array([(value.max(initial=-np.inf), -value.min(initial=np.inf)) for value in held])
    return scheme.level.mass * float(scheme.team.max(ranges).sum(axis=1).max()) + 1e-300
