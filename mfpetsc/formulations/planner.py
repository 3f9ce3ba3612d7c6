"""Mean-field control: a planner seeks the least J, by L-BFGS from a few starts."""

from contextlib import suppress
from dataclasses import replace

from mfpetsc.arrays import Array
from mfpetsc.driver.session import Outcome
from mfpetsc.equations.conservative import Conservative
from mfpetsc.equations.hjb import Response
from mfpetsc.equations.waves import smooth_control
from mfpetsc.errors import BreakdownError
from mfpetsc.formulations.cost import ReducedCost
from mfpetsc.formulations.formulation import Formulation, Start
from mfpetsc.formulations.goal import Goal
from mfpetsc.formulations.leaps import Leaps
from mfpetsc.formulations.responses import settle
from mfpetsc.formulations.search import Search
from mfpetsc.model.functional import Functional
from mfpetsc.model.hamiltonian import MOVES
from mfpetsc.solvers.lbfgs import Lbfgs
from mfpetsc.solvers.quasi_newton import Minimiser
from mfpetsc.solvers.state import Solver

_RETURNED, _SAME_VALLEY = 0.25, 0.1
"""A rival that is still worse has come back, once its distance is below this share of its first, and below this."""
_UNEXPLAINED = 0.05
"""The share of a rise of J that its convex terms may leave unexplained."""


class Planner(Formulation):
    lowers_cost = True

    def objective(self, scheme: Conservative, start: Start) -> ReducedCost:
        return ReducedCost(scheme, start.precision, scheme.schedule, prices=start.prices)

    def solver(self, memory: int) -> Solver:
        return Minimiser(Lbfgs(spends=memory == 1), memory)

    def goal(self, scheme: Conservative, tolerance: float, last: int) -> Goal:
        return Goal(tolerance, last, is_stationary=len(scheme.models) == 1 and not scheme.problem.prices)

    def complaint(self, search: Search) -> str:
        hint = f"no step lowers J, which may be {search.gap:.1e} above its minimum. "
        if search.failure:
            return f"{hint}A longer step failed: {search.failure}"
        return f"{hint}Raise time.steps, loosen solver.tolerance, or test J with 'check'"

    def certify(self, outcome: Outcome, objective: ReducedCost, response: Response | None, residual: float) -> Outcome:
        if outcome.status != "converged":
            return outcome
        is_global = objective.scheme.system.is_convex and response
        return replace(outcome, optimality="global" if is_global else "local")

    def explore(self, search: Search, is_fresh: bool) -> str:
        scheme, note = search.scheme, self.session.observer.note
        if is_fresh and not scheme.has_initial_control:
            self.begin(search)
            search.assess()
            precision = self.precision(search.goal.tolerance, search)
            search.state = replace(search.state, objective=replace(search.objective, precision=precision))
        status, has_moved = settle(search)[0], False
        if scheme.has_initial_control and not search.is_spent:
            note("  Trying the best response as another start.")
            has_moved = self._try_start(search, scheme.within_bounds(scheme.no_control), is_fresh=True)
        for sign in () if scheme.system.is_convex else (1, -1):
            kicked = scheme.within_bounds(search.flow.control + sign * smooth_control(scheme, 0))
            if not search.is_spent and not _is_convex_towards(search, kicked):
                note("  Trying a kicked control as another start.")
                has_moved |= self._try_start(search, kicked)
        return settle(search)[0] if has_moved else status

    def _try_start(self, search: Search, control: Array, is_fresh: bool = False) -> bool:
        """Search from another start with half of the iterations, and move to its end if that is better."""
        scheme, own, objective = search.scheme, search.flow, search.objective
        goal = replace(search.goal, last=(self.session.progress.iterations + search.goal.last) // 2)
        with suppress(BreakdownError):
            first = objective.evaluate(control)
            rival = Search(
                self.session,
                objective,
                first,
                self.solver,
                goal,
                search.memory,
                Leaps(search.leaps.method, objective.is_stiff),
            )
            if is_fresh:
                self.begin(rival)
            near = min(_RETURNED * scheme.distance(rival.flow, own), _SAME_VALLEY)
            rival.descend(is_hopeless=lambda: rival.flow.cost > own.cost and scheme.distance(rival.flow, own) < near)
            if rival.flow.cost < own.cost - search.gainful - search.gap:
                search.move(rival.flow, rival.objective)
                search.leaps.found = rival.leaps.found
                return True
        return False


def _is_convex_towards(search: Search, control: Array) -> bool:
    """Whether J rises towards a control by about what its convex terms explain: then no valley lies between.

    At a minimum those are ½γ ∫∫ |Δu|²ρ, and the costs' excess over their tangents if that is positive.
    """
    scheme, own, level = search.scheme, search.flow, search.scheme.level
    if not scheme.problem.is_quadratic:
        return False
    try:
        other = search.objective.evaluate(control)
    except BreakdownError:
        return False

    def excess(cost: Functional, k: int) -> float:
        time, here, there = scheme.times[k], own.density[k], other.density[k]
        rise = cost.field(time, there) - cost.field(time, here) - cost.first_variation(time, here) * (there - here)
        return max(level.integrate(rise.clip(0) if len(scheme.problem.couplings) == 1 else rise), 0)

    explained = excess(scheme.system.terminal, -1)
    explained += scheme.time_weights @ [excess(scheme.system.running, k) for k in range(len(scheme.times))]
    for k, length in enumerate(scheme.steps):
        squares = ((control[k] - own.control[k])[:, ::MOVES] ** 2).sum(axis=1)
        explained += length * scheme.gammas @ level.integrate_each(squares * other.during(k)) / 2
    return abs(other.cost - own.cost - explained) < _UNEXPLAINED * explained
