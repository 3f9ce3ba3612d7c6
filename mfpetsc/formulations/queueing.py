"""A planner whose walkers wait for doors.

While every door is busy, J hardly changes with the control, and once one runs idle it rises steeply. No local model
of such a J can tell its distance from the minimum, so that is judged by what the last steps have gained.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.equations.conservative import Conservative
from mfpetsc.equations.flow import Flow
from mfpetsc.equations.fokker_planck import Precision, sweep
from mfpetsc.equations.hjb import Response
from mfpetsc.equations.kinematic import kinematic_sweep, turns
from mfpetsc.equations.local_error import Care, finer_schedule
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
_WORTH_TURNING = 1.0
"""In those costs, the least gain for which a walker turns. A smaller one is the gradient's matter."""
_TURNED, _GAINS = (0.99, 0.3, 0.05), (1e-4, 1.0001, 400)
"""The shares of the promised gain that are tried in turn, and the bins in which it is counted."""
_UNFINISHED = 0.02
"""The share of J from which wasted effort gets a warning."""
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


def _rate(scheme: Conservative, flow: Flow) -> float:
    """The mean cost per mass and time."""
    return abs(flow.cost) / scheme.level.integrate(np.tensordot(scheme.time_weights, flow.density, 1))


def _levels(scheme: Conservative, flow: Flow, gains: Array, least: float) -> list[float]:
    """Of the gain, above which lie certain shares of all that is promised, as long as that is at `least` so much."""
    finite = np.where(np.isfinite(gains), gains, 0)
    promised = (
        np.array([length * flow.during(k) * scheme.cells.volume for k, length in enumerate(scheme.steps)]) * finite
    )
    edges = (scheme.team.max(float(finite.max())) + 1e-30) * np.geomspace(*_GAINS)
    above = scheme.team.sum(np.histogram(finite, edges, weights=promised)[0])[::-1].cumsum()
    places = np.unique(np.searchsorted(above, above[-1] * np.array(_TURNED)))[::-1]
    return [float(edges[-2 - place]) for place in places if above[place] > least]


@dataclass(frozen=True, eq=False)
class _KinematicCost(ReducedCost):
    """Its sweeps add to the `schedule` the substeps that their own queues need."""

    def evaluate(self, control: Array) -> Flow:
        paced = partial(sweep, self.scheme, control, precision=Precision(), is_paced=True)
        flow = paced(self.schedule)
        while not self.schedule.has_jams and (finer := finer_schedule(self.scheme, flow, Care.RESULT)):
            flow = paced(finer)  # Or the search would learn to pass more than a capacity.
        return flow

    evaluate_exactly = evaluate

    def resolved(self, flow: Flow, care: Care = Care.START) -> tuple["_KinematicCost", Flow]:
        return self if self.schedule.has_jams else replace(self, schedule=flow.schedule), flow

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
        return _BEND * _rate(scheme, flow) / fastest**2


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

    def descend(self, reduction: float = 1.0, is_hopeless: Callable[[], bool] = lambda: False) -> str:
        while (status := super().descend(reduction, is_hopeless)) == "converged" and self.turn():
            while self.turn():
                pass
        return status

    def turn(self) -> bool:
        """Let walkers take another way, by a strong variation (Mayne and Polak, 1975). Says whether that gained.

        Where two doors' crowds part, H has a minimum to each side, and the gradient sees only its own.
        """
        scheme, flow = self.scheme, self.flow
        if self.is_spent or scheme.problem.is_quadratic or not isinstance(self.objective, _KinematicCost):
            return False
        self.assess()
        best, gains = turns(scheme, flow, _WORTH_TURNING * _rate(scheme, flow), self.objective.precision.backward)
        for level in _levels(scheme, flow, gains, self.gainful):
            trial = self.objective.evaluate(np.where(gains[:, :, None] >= level, best, flow.control))
            if (gain := flow.cost - trial.cost) > 0:
                self.move(trial, counts=True)
                self._gains += (gain,)
                return gain > self.gainful
        return False

    def _step(self, persist: bool) -> bool:
        before = self.flow
        has_moved = super()._step(persist)
        self._gains += (before.cost - self.flow.cost,) if has_moved else (0.0,) * _WINDOW
        return True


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
        if not flow.haste:
            return {}
        wasted, effort, squares = flow.haste
        share, critical = np.sqrt(wasted / (effort + 1e-300)), scheme.models[0].critical_density
        packed = max(scheme.level.integrate(own * (own > critical)) for own in flow.density) / scheme.level.mass
        if wasted > _UNFINISHED * abs(flow.cost):
            self.session.warn(
                f"slower walking might save an effort of up to {wasted:.2g}, which the search cannot find while doors "
                "are saturated. For times of evacuation, set control.limit and cost.gamma = 0"
            )
        elif share * packed > _WORTH_SAYING:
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
        return self.settle(search, 1.0)[0]

    def enter(self, search: Search) -> None:
        """A best response would send everyone to the door that is free first."""

    def settle(self, search: Search, reduction: float) -> tuple[str, Response | None]:
        if isinstance(search.objective, _KinematicCost) and not search.scheme.problem.is_quadratic:
            return search.descend(reduction), None
        return settle(search, reduction)
