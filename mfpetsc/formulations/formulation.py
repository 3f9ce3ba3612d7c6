"""The contract of a formulation. All that takes a scheme or a search is collective."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.driver.budget import first_pairs
from mfpetsc.driver.session import Outcome, Session
from mfpetsc.equations.conservative import Conservative
from mfpetsc.equations.flow import Flow
from mfpetsc.equations.fokker_planck import TIGHT, Precision
from mfpetsc.equations.hjb import Response
from mfpetsc.equations.stiffness import stiff_costs
from mfpetsc.formulations.cost import ReducedCost
from mfpetsc.formulations.responses import follow_responses, respond
from mfpetsc.formulations.search import Goal, Search
from mfpetsc.solvers.state import Solver

_BACKWARD, _LOOSEST = 0.01, 3e-5
"""The backward actions' tolerance as a share of the search's, and the most that leaves a usable gradient."""
_STRICTER = 10
"""By this factor, for a search that must go on to a far smaller gap than its tolerance."""
_ROUGH_LEVEL, _ROUGH_TOLERANCE = 3, 0.3
"""Under a stiff running cost, so coarse a level is solved only so far. The next starts with a larger gap anyway."""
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


@dataclass(frozen=True)
class Formulation(ABC):
    session: Session[Conservative]

    unfinished = ""
    """What is still wrong with a search that has run out of iterations."""
    lowers_cost = False
    """Whether J itself says which of any two controls is better."""

    @property
    def is_plain(self) -> bool:
        """Whether the answer is where one population's J is least."""
        return self.lowers_cost and len(self.session.specification.populations) == 1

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
        if search.assess() > _POOR * search.effort and not stiff_costs(search.scheme, search.flow)[0].any():
            respond(search)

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
            memory = min(memory, first_pairs(math.prod(scheme.control_shape[:3]) * scheme.grid.mesh.size))
        goal = self.goal(scheme, tolerance, last)
        return Search(self.session, objective, flow, self.solver, goal, memory)

    def begin(self, search: Search) -> None:
        """Follow best responses from a fresh start.

        Under a stiff running cost the first would overshoot, and leave wild controls where the mass must go.
        """
        if not stiff_costs(search.scheme, search.flow)[0].any():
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
