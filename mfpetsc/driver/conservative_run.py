"""Run the L-BFGS on the conservative scheme, from the coarsest level to the finest."""

import math
from collections.abc import Iterable

import numpy as np

from ..arrays import Array
from ..errors import BreakdownError, Interrupted
from ..optimize.lbfgs import Lbfgs
from ..parallel.petsc import Owner, stage
from ..results.archive import Archive
from ..results.record import STEP_CONTROL
from ..schemes.base import Trajectory
from ..schemes.conservative import Conservative
from ..space.transfer import Transfer
from .controls import load_control
from .levels import discretisation_error, plan_levels
from .session import Outcome, Session

_Pairs = Iterable[tuple[Array, Array]]


def run_conservative(session: Session, checkpoint: Archive | None) -> Outcome:
    with _Run(session) as run:
        return run.solve(checkpoint)


class _Run(Owner):
    """`scheme` and `control` are always the level at work and its best control."""

    def __init__(self, session: Session) -> None:
        super().__init__()
        assert isinstance(session.finest, Conservative)
        self.session, self.finest = session, session.finest
        self.problem, self.progress = session.specification, session.progress
        self.levels = plan_levels(session.geometry, session.scope, session.layout)
        self.scheme, self.control = self.finest, self.finest.no_control
        self.search: Lbfgs | None = None

    def solve(self, checkpoint: Archive | None) -> Outcome:
        session, progress = self.session, self.progress
        fresh = checkpoint is None or progress.level is None
        level = progress.level = min(len(self.levels) - 1, math.inf if fresh else progress.level or 0)  # type: ignore[assignment]
        self.scheme = self._build(level)
        self.control = load_control(checkpoint, self.scheme) if checkpoint else self.scheme.initial_control()
        try:
            with session.team.watching(session.observer.stop_reason):
                status = self._solve_level(level, ())
                if not progress.earlier and level == len(self.levels) - 1 and status != "max_iterations":
                    status = self._look_further(level, status)
                while level > 0 and progress.iterations < self.problem.solver.max_iterations:
                    level -= 1
                    status = self._solve_level(level, self._refine(level))
                status = "max_iterations" if level else status
        except Interrupted as stop:
            return self._unfinished("interrupted", f"{stop}; go on with --resume")
        if status == "max_iterations":
            return self._unfinished(status, "raise solver.max_iterations and --resume, or loosen solver.tolerance")
        assert self.search is not None
        if status == "stalled":
            if self.search.breakdown:
                raise self.search.breakdown
            return self._unfinished(
                status,
                f"no step lowers J, which may be {self.search.gap:.1e} above its minimum. Use more time steps, "
                "loosen solver.tolerance, and test with 'check' that J is smooth",
            )
        return self._outcome(self.search.state, status, None)

    def _build(self, level: int) -> Conservative:
        scheme = self.own(self.session.build(*self.levels[level])) if level else self.finest
        tolerance = self.problem.solver.tolerance
        # Only the result must conserve mass to all its digits; the rest need only steer the search.
        scheme.tolerances["backward"] = float(np.clip(tolerance / 100, 1e-9, 1e-6))
        if level:
            scheme.tolerances["forward"] = float(np.clip(tolerance / 1000, 1e-10, 1e-7))
        scheme.trace_bytes = self.session.budget.trace_bytes
        return scheme

    def _minimise(self, start: Trajectory, pairs: _Pairs, tolerance: float, most: int, record: bool = True) -> str:
        """At most `most` iterations from `start`. Unless `record`, they do not solve the true problem."""
        session, progress = self.session, self.progress
        self.search = search = Lbfgs(self.scheme, start, session.budget.pairs, pairs)
        last = min(progress.iterations + most, self.problem.solver.max_iterations)
        # A minimum of zero has no relative distance: measure it against the effort of crossing the box.
        floor = (
            1e-9 * self.problem.gamma * self.scheme.mass * max(self.problem.mesh.lengths) ** 2 / self.problem.horizon
        )
        del start, pairs

        def accepted(state: Trajectory) -> None:
            progress.iterations += 1
            if record:
                self.control = state.control
                progress.history.append(state.cost)
                session.offer_checkpoint(self.scheme, {STEP_CONTROL: self.control})

        with stage("update"):
            for _ in search.iterate(tolerance, floor, accepted):
                session.observer.iteration(progress.iterations, search.state.cost, search.gap)
                if progress.iterations >= last:
                    return "max_iterations"
        session.observer.iteration(progress.iterations, search.state.cost, search.gap)
        return search.status

    def _solve_level(self, level: int, pairs: _Pairs) -> str:
        mesh, settings, progress = self.scheme.grid.mesh, self.problem.solver, self.progress
        self.session.observer.note(
            f"Level {len(self.levels) - level} of {len(self.levels)}: "
            f"{' × '.join(map(str, mesh.points))} points, {len(self.scheme.steps)} steps"
        )
        remaining = settings.max_iterations - progress.iterations
        self.search = None
        try:
            return self._minimise(
                self._start(), pairs, self._tolerance(level), remaining if level == 0 else -(-remaining // 3)
            )
        except BreakdownError:
            if level == 0:
                raise
            return "stalled"  # The finer levels will meet the fault again, if it is not this grid's own.

    def _tolerance(self, level: int) -> float:
        """A coarse level need be solved only to well within its distance from the next."""
        tolerance, minima = self.problem.solver.tolerance, [costs[-1] for costs in self.progress.earlier]
        if level == 0 or len(minima) < 2:
            return tolerance if level <= 1 else max(tolerance, 3e-4)
        return max(tolerance, min(0.01 * abs(minima[-1] - minima[-2]) / (abs(minima[-1]) or 1), 3e-3))

    def _start(self) -> Trajectory:
        start = self.scheme.forward(self.control)
        self.progress.history[-1:] = [start.cost]
        return start

    def _refine(self, level: int) -> _Pairs:
        """Go one level up. The pairs come too: the stiff directions of J are smooth, and stay the same."""
        coarse, fine, search = self.scheme, self._build(level), self.search
        self.progress.earlier = [*self.progress.earlier, self.progress.history] if search else []
        self.search, self.progress.history = None, []
        transfer = Transfer(coarse.grid, coarse.open, coarse.times, fine.grid, fine.open, fine.times)
        self.control = transfer(self.control) if search else fine.initial_control()
        self.scheme, self.progress.level = fine, level
        pairs = [(transfer(change), transfer(response)) for change, response in search.pairs] if search else []
        if fine.bounds is not None:
            self.control = np.clip(self.control, *fine.bounds)
        coarse.destroy()
        return pairs

    def _look_further(self, level: int, status: str) -> str:
        """J can be flat where no mass reaches what would lower it. More noise lets the mass feel its way."""
        scheme, problem, first, history = self.scheme, self.problem, self.search, self.progress.history
        if first is None:
            return status
        flat = history[0] - first.state.cost <= 10 * problem.solver.tolerance * abs(history[0])
        if not flat:
            return status
        self.session.observer.note("J is nearly flat here. Trying again from a noisier problem.")
        control, spread = self.control, max(problem.mesh.lengths) ** 2 / (16 * problem.horizon)
        try:
            for scheme.added_diffusion in (spread, spread / 4, spread / 16, spread / 64, 0.0):
                self._minimise(scheme.forward(control), (), 1e-3, 12, record=False)
                assert self.search is not None
                control = self.search.state.control
        except BreakdownError:
            self.search = first
        finally:
            scheme.added_diffusion = 0.0
        if self.search and self.search.state.cost < first.state.cost - problem.solver.tolerance * abs(history[0]):
            self.control = control
            history.append(self.search.state.cost)
            return self._solve_level(level, ())
        self.search = first
        self.session.warn(
            "the gradient is nearly flat at the initial control, and a noisier start found nothing better. "
            "Either steering does not pay, or this is a plateau: try another control.initial"
        )
        return status

    def _unfinished(self, status: str, hint: str) -> Outcome:
        """Save the state first, and then give the best control on the problem's own grid."""
        scheme, finest, search = self.scheme, self.finest, self.search
        self.session.offer_checkpoint(scheme, {STEP_CONTROL: self.control}, urgent=True)
        if scheme is finest and search and search.state.control is self.control:
            best = search.state
        else:
            self.search, control = None, self.control
            if scheme is not finest:
                control = Transfer(scheme.grid, scheme.open, scheme.times, finest.grid, finest.open, finest.times)(
                    control
                )
            best = finest.forward(np.clip(control, *(finest.bounds or (-np.inf, np.inf))))
            self.progress.history = self.progress.history if scheme is finest and self.progress.history else [best.cost]
        if best.adjoint is None:
            finest.backward(best)
        return self._outcome(best, status, hint)

    def _outcome(self, best: Trajectory, status: str, hint: str | None) -> Outcome:
        error = None
        if self.search and math.isfinite(self.search.gap):
            error = discretisation_error(
                [*(costs[-1] for costs in self.progress.earlier), best.cost], self.problem.obstacle is None
            )
            error = error if error is None else error + self.search.gap
        return Outcome(best, status, error, hint)
