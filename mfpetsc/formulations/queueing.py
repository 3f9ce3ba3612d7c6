"""A planner whose walkers wait for doors.

While every door is busy, J hardly changes with the control, and once one runs idle it rises steeply. No local model
of such a J can tell its distance from the minimum, so that is judged by what the last steps have gained.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.equations.conservative import Conservative
from mfpetsc.equations.flow import Flow
from mfpetsc.equations.fokker_planck import Precision, sweep
from mfpetsc.equations.hjb import Response
from mfpetsc.equations.kinematic import kinematic_sweep
from mfpetsc.equations.local_error import Care
from mfpetsc.formulations.cost import ReducedCost
from mfpetsc.formulations.formulation import Start
from mfpetsc.formulations.goal import Goal
from mfpetsc.formulations.planner import Planner
from mfpetsc.formulations.responses import follow_responses, settle
from mfpetsc.formulations.search import Search
from mfpetsc.problem.definition.schema import POSITION
from mfpetsc.solvers.lbfgs import Lbfgs
from mfpetsc.solvers.line_search import Armijo
from mfpetsc.solvers.objective import Gradient
from mfpetsc.solvers.quasi_newton import Minimiser
from mfpetsc.solvers.state import Solver

_COARSENESS = 10
"""The tolerance counts so many times, as a share of what is at stake. The substeps err by about that."""
_WINDOW = 3
"""The gap is what so many last steps have gained."""
_WORTH_SAYING = 0.2
"""An error of the density, from hurrying, that is explained to the user."""
_BEND = 4
"""In costs per mass and time over the square of the speed limit. Less makes the first trial of a step overshoot, and
more makes the steps short."""


def has_queues(scheme: Conservative) -> bool:
    """Whether this formulation serves the problem."""
    problem = scheme.problem
    return scheme.system.has_queues and not (problem.game or problem.has_final or problem.prices)


def _at_stake(scheme: Conservative, flow: Flow) -> float:
    """Half of what the initial mass adds to J. In a queue that is J, since each delays the others as much as itself."""
    assert flow.adjoint is not None
    return scheme.level.integrate(np.abs(flow.adjoint[0]) * flow.density[0]) / 2


@dataclass(frozen=True, eq=False)
class _KinematicCost(ReducedCost):
    """Its sweeps add to the `schedule` the substeps that their own jams need."""

    def evaluate(self, control: Array) -> Flow:
        return sweep(self.scheme, control, self.schedule, Precision(), is_paced=True)

    evaluate_exactly = evaluate

    def resolved(self, flow: Flow, care: Care = Care.START) -> tuple["_KinematicCost", Flow]:
        return (self, flow) if self.schedule.has_jams else super().resolved(flow, care)

    def plain_gradient(self, flow: Flow) -> Gradient:
        scheme, coarse = self.scheme, replace(flow, schedule=self.scheme.uncut)
        waves = partial(kinematic_sweep, scheme, flow)
        gradient = scheme.gradient_by(waves, coarse, self.final_value(flow), self.precision.backward, self._bend(flow))
        flow.adjoint, flow.feedback, flow.effort = coarse.adjoint, coarse.feedback, coarse.effort
        flow.haste = coarse.haste
        return gradient

    def _bend(self, flow: Flow) -> float:
        """A γ for the search's metric.

        With the walkers' own, a step would stop all who stand in a queue, and then the door would run idle.
        """
        scheme, controls = self.scheme, self.scheme.problem.populations[0].controls
        fastest = min(controls.limit, max(max(own.upper, -own.lower) for own in controls))
        inside = scheme.level.integrate(np.tensordot(scheme.time_weights, flow.density, 1))
        return _BEND * abs(flow.cost) / inside / fastest**2


class _QueueSearch(Search):
    _gains: tuple[float, ...] = ()

    @property
    def noise(self) -> float:
        return self.enough

    def assess(self) -> float:
        gap = super().assess()
        self.effort = max(self.effort, _COARSENESS * _at_stake(self.scheme, self.flow))
        if len(self._gains) >= _WINDOW:
            gap = min(gap, sum(self._gains[-_WINDOW:]))
        self.gap = max(gap, self.enough / 2)
        return self.gap

    def _step(self, persist: bool) -> bool:
        before = self.flow
        has_moved = super()._step(persist)
        self._gains += (before.cost - self.flow.cost,) if has_moved else (0.0,) * _WINDOW
        return True

    def move(self, flow: Flow, objective: ReducedCost | None = None, *, counts: bool = False) -> None:
        self._gains = () if counts else self._gains
        super().move(flow, objective, counts=counts)


class Queueing(Planner):
    searcher = _QueueSearch

    def objective(self, scheme: Conservative, start: Start) -> ReducedCost:
        populations = scheme.problem.populations
        has_waves = scheme.system.is_local and len(populations) == 1 and scheme.system.has_responses
        if not (has_waves and all(own.depends_on == POSITION for own in populations[0].controls)):
            return super().objective(scheme, start)
        return _KinematicCost(scheme, Precision(backward=start.precision.backward), scheme.schedule)

    def solver(self, memory: int) -> Solver:
        return Minimiser(Lbfgs(), memory, Armijo(trials=3), Armijo(trials=3, shrink=(0.1, 0.2)))

    def goal(self, scheme: Conservative, tolerance: float, last: int) -> Goal:
        """The doors' shares are far cheaper to find on a coarse level, so all have the same tolerance."""
        return Goal(min(tolerance, self.session.specification.solver.tolerance), last, is_stationary=True)

    def unsought(self, search: Search) -> dict[str, float]:
        """Walkers hurry to a queue, although strolling would spare them some effort, and make the queue thinner."""
        scheme, flow = search.scheme, search.flow
        if not flow.haste or scheme.problem.is_quadratic:
            return {}
        wasted, effort, squares = flow.haste
        share, critical = np.sqrt(wasted / (effort + 1e-300)), scheme.models[0].critical_density
        packed = max(scheme.level.integrate(own * (own > critical)) for own in flow.density) / scheme.level.mass
        if share * packed > _WORTH_SAYING:
            self.session.observer.note(
                "Where people wait hardly changes J, so the density and the control get wide bars. With "
                "cost.gamma = 0, hurrying to the queue is as good as any plan."
            )
        return {"cost": wasted, "density": share * packed, "control": share * np.sqrt(squares)}

    def may_leap(self, scheme: Conservative, is_stiff: bool) -> bool:
        return False

    def explore(self, search: Search, is_fresh: bool) -> str:
        """Where time is the cost, J is convex in the density and the flux, so no other valley is sought."""
        if is_fresh:
            follow_responses(search)
        return settle(search)[0]

    def enter(self, search: Search) -> None:
        """A best response would send everyone to the door that is free first. The gradient shares them out."""

    def settle(self, search: Search, reduction: float) -> tuple[str, Response | None]:
        return search.descend(reduction), None
