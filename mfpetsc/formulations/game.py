"""A mean-field game: the search for a flow that is its own best response (Lasry and Lions, 2007).

There is no J to lower. L-BFGS on a merit is as robust as a planner's search where the game is near to having a
potential. Where the agents' gradient turns in circles that merit is no guide, and Anderson's acceleration takes over.
"""

from contextlib import suppress
from dataclasses import replace
from itertools import groupby
from operator import itemgetter

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.driver.session import Outcome
from mfpetsc.equations.conservative import Conservative
from mfpetsc.equations.flow import Flow
from mfpetsc.equations.fokker_planck import deviate
from mfpetsc.equations.hjb import Response, best_response
from mfpetsc.equations.waves import smooth_control
from mfpetsc.errors import BreakdownError
from mfpetsc.formulations.cost import ReducedCost
from mfpetsc.formulations.formulation import Formulation, Start
from mfpetsc.formulations.goal import Goal
from mfpetsc.formulations.responses import settle
from mfpetsc.formulations.search import Search
from mfpetsc.solvers.alternation import Alternation
from mfpetsc.solvers.anderson import Anderson
from mfpetsc.solvers.lbfgs import Lbfgs
from mfpetsc.solvers.quasi_newton import Minimiser, RootFinder
from mfpetsc.solvers.state import Solver

_GAUSS = (0.5 - 12**-0.5, 0.5 + 12**-0.5)
_IN_QUEUES = 50
"""The tolerance counts so many times for walkers. Their places in a queue settle slowly, and hardly matter."""
_ELSEWHERE = 0.1
"""The `distance` from which two equilibria count as different."""
_RIVAL_TOLERANCE, _RIVAL_ITERATIONS = 1e-3, 40
"""Of the search for another equilibrium, which need only show that it is there."""


def _merit_correction(scheme: Conservative, flow: Flow, trial: Flow) -> float:
    """The merit counts what agents pay themselves along the way from one flow to the other, in place of the costs.

    It has the agents' gradient at the first flow, and is the rise of the potential if the game has one.
    """
    paid = 0.0
    for j, (before, after) in enumerate(zip(flow.nodes, trial.nodes, strict=True)):
        change = after - before
        marginal = (
            sum(scheme.node_marginal(flow.schedule, j, before + share * change, flow.nodes) for share in _GAUSS) / 2
        )
        if flow.externality is not None:
            marginal -= flow.externality[j]
        paid += np.vdot(marginal, change * scheme.cells.volume)
    for j, entries in groupby(flow.spillover, itemgetter(0)):
        ends = [scheme.freeze(flow.schedule, j, own.nodes) for own in (flow, trial)]
        for _, p, name, slope in entries:
            paid -= np.sum(slope * (ends[1][p].coupling[name] - ends[0][p].coupling[name]))
    scheme.team.check()
    return flow.node_cost - trial.node_cost + scheme.team.sum(float(paid))


def deviation_cost(objective: ReducedCost, flow: Flow, control: Array) -> float:
    """What agents pay who follow a control within a flow. For the flow's own control that is its J."""
    scheme, system = objective.scheme, objective.scheme.system
    cost, final = deviate(scheme, flow, control, objective.precision.forward)
    terminal = system.marginal(system.terminal, scheme.horizon, flow.density[-1], flow.nodes.final)
    multiplier = objective.final_value(flow) - terminal
    return cost + scheme.level.integrate(multiplier * (final - flow.density[-1]))


class Game(Formulation):
    unfinished = "the game has not settled yet: "

    def objective(self, scheme: Conservative, start: Start) -> ReducedCost:
        return ReducedCost(scheme, start.precision, scheme.schedule, _merit_correction, prices=start.prices)

    def solver(self, memory: int) -> Solver:
        return Alternation(Minimiser(Lbfgs(), memory), RootFinder(Anderson(), memory))

    def goal(self, scheme: Conservative, tolerance: float, last: int) -> Goal:
        """Other grids serve only with their costs, of which a stiff coupling's residual says little."""
        tolerance = max(
            tolerance, min(_IN_QUEUES * self.session.specification.solver.tolerance, 1.0) * scheme.problem.has_walkers
        )
        return Goal(tolerance, last, is_stationary=False, counts_residual=scheme is self.session.finest)

    def complaint(self, search: Search) -> str:
        return (
            "the game does not settle: the best response to each flow keeps leading to another. Raise model.sigma or "
            "time.steps, shorten time.horizon, smooth any jump in the costs, or start elsewhere with control.initial"
        )

    def certify(self, outcome: Outcome, objective: ReducedCost, response: Response | None, residual: float) -> Outcome:
        """The exploitability: what agents gain by the best response, or by a small deviation if that is more."""
        flow, gain = outcome.trajectory, residual
        assert isinstance(flow, Flow)
        with suppress(BreakdownError):
            control = (response or best_response(objective.scheme, flow)).control
            own = deviation_cost(objective, flow, flow.control) if objective.scheme.system.is_damped else flow.cost
            gain = max(residual, own - deviation_cost(objective, flow, control))
        return replace(outcome, exploitability=gain)

    def explore(self, search: Search, is_fresh: bool) -> str:
        if is_fresh and not search.scheme.has_initial_control:
            self.begin(search)
        status = settle(search)[0]
        if status == "converged" and not search.scheme.system.is_convex:
            with suppress(BreakdownError), self.session.aside():
                self._look_elsewhere(search)
        return status

    def _look_elsewhere(self, search: Search) -> None:
        """Warn if a kicked control settles on another flow."""
        scheme, own = search.scheme, search.flow

        def rival(control: Array) -> Search:
            start = Start(control, search.objective.precision, prices=own.prices)
            return self.search(scheme, start, _RIVAL_TOLERANCE, self.session.progress.iterations + _RIVAL_ITERATIONS)

        self.session.observer.note("  Trying a kicked control as another start.")
        other = rival(scheme.within_bounds(own.control + smooth_control(scheme, 0)))
        near = min(_ELSEWHERE, scheme.distance(other.flow, own) / 3)
        if other.descend(is_hopeless=lambda: scheme.distance(other.flow, own) < near) != "converged":
            return
        again = rival(own.control)
        if again.descend() == "converged" and scheme.distance(other.flow, again.flow) > _ELSEWHERE:
            self.session.warn(
                f"the game has more than one equilibrium. On {scheme.grid.mesh.label} this one costs "
                f"{again.flow.cost:.4g}, and another {other.flow.cost:.4g}. control.initial chooses one"
            )
