"""Run the L-BFGS on the conservative scheme, from the coarsest level to the finest."""

import math
from collections.abc import Callable, Iterable
from contextlib import suppress

from mfpetsc.arrays import Array
from mfpetsc.driver.controls import load_control
from mfpetsc.driver.session import Outcome, Session
from mfpetsc.errors import BreakdownError, InputError, Interrupted
from mfpetsc.methods.conservative.levels import discretisation_error, level_tolerance, plan_levels
from mfpetsc.model.model import PARTS
from mfpetsc.model.part import Frozen, Motion, Part
from mfpetsc.optimize.lbfgs import Lbfgs
from mfpetsc.parallel.petsc import Owner, stage
from mfpetsc.results.archive import Archive
from mfpetsc.results.record import STEP_CONTROL
from mfpetsc.schemes.base import Trajectory
from mfpetsc.schemes.conservative.reduced import Precision, ReducedCost
from mfpetsc.schemes.conservative.scheme import Conservative
from mfpetsc.space.transfer import Transfer

_Pairs = Iterable[tuple[Array, Array]]


def run_conservative(session: Session[Conservative], checkpoint: Archive | None) -> Outcome:
    with Owner() as coarse:
        schemes = [session.finest]
        with suppress(InputError):  # A coarse point may fall on a singularity that the user's grid avoids.
            for geometry, times in plan_levels(session.geometry, session.setting.scope, session.setting.layout)[1:]:
                schemes.append(coarse.own(session.build(geometry, times)))
        return _Run(session, schemes, checkpoint).solve()


def _transfer(coarse: Conservative, fine: Conservative) -> Transfer:
    return Transfer(coarse.grid, coarse.cells.open, coarse.times, fine.grid, fine.cells.open, fine.times)


class _Run:
    """`schemes` come finest first. `control` is always the best one of the level at work."""

    def __init__(self, session: Session[Conservative], schemes: list[Conservative], checkpoint: Archive | None) -> None:
        self.session, self.schemes, self.progress = session, schemes, session.progress
        self.problem, self.settings = session.specification, session.specification.solver
        if checkpoint is None or self.progress.level >= len(schemes):
            self.progress.level, self.progress.earlier, self.progress.history = len(schemes) - 1, [], []
        self.control = load_control(checkpoint, self.scheme) if checkpoint else self.scheme.initial_control()
        self.search: Lbfgs[Trajectory] | None = None

    @property
    def scheme(self) -> Conservative:
        return self.schemes[self.progress.level]

    def _objective(self, scheme: Conservative) -> ReducedCost:
        final = scheme is self.schemes[0]
        return ReducedCost(scheme, Precision.of_search(self.settings.tolerance, self.session.budget.trace_bytes, final))

    def solve(self) -> Outcome:
        session, progress = self.session, self.progress
        try:
            with session.team.watching(session.observer.stop_reason):
                status = self._solve_level(())
                if not progress.earlier and status != "max_iterations" and self._leave_plateau():
                    status = self._solve_level(())
                while progress.level > 0 and progress.iterations < self.settings.max_iterations:
                    status = self._solve_level(self._refine())
        except Interrupted as stop:
            return self._unfinished("interrupted", f"{stop}; go on with --resume")
        if status == "max_iterations" or progress.level > 0:
            hint = "raise solver.max_iterations and --resume, or loosen solver.tolerance"
            return self._unfinished("max_iterations", hint)
        assert self.search is not None
        if status == "converged":
            return self._outcome(self.search.state, status, None)
        hint = f"no step lowers J, which may be {self.search.gap:.1e} above its minimum. "
        if self.search.breakdown:
            return self._unfinished(status, f"{hint}A longer step failed: {self.search.breakdown}")
        return self._unfinished(status, f"{hint}Raise time.steps, loosen solver.tolerance, or test J with 'check'")

    def _minimise(
        self, search: Lbfgs[Trajectory], tolerance: float, most: int, accepted: Callable[[Trajectory], None]
    ) -> str:
        """Take at most `most` iterations."""
        problem, progress, observer = self.problem, self.progress, self.session.observer
        last = min(progress.iterations + most, self.settings.max_iterations)
        # A minimum of zero has no relative distance: measure it against the effort of crossing the box.
        floor = 1e-9 * problem.gamma * self.scheme.level.mass * max(problem.mesh.lengths) ** 2 / problem.horizon

        def count(state: Trajectory) -> None:
            progress.iterations += 1
            accepted(state)

        with stage("update"):
            for _ in search.iterate(tolerance, floor, count):
                observer.iteration(progress.iterations, search.state.cost, search.gap)
                if progress.iterations >= last:
                    return "max_iterations"
        observer.iteration(progress.iterations, search.state.cost, search.gap)
        return search.status

    def _accept(self, state: Trajectory) -> None:
        self.control = state.control
        self.progress.history.append(state.cost)
        self.session.offer_checkpoint(self.scheme, {STEP_CONTROL: self.control})

    def _solve_level(self, pairs: _Pairs) -> str:
        scheme, progress, count = self.scheme, self.progress, len(self.schemes)
        self.session.observer.note(
            f"Level {count - progress.level} of {count}: {scheme.grid.mesh.label}, {len(scheme.steps)} steps"
        )
        remaining = self.settings.max_iterations - progress.iterations
        tolerance = level_tolerance(self.settings.tolerance, progress.level, self._minima())
        self.search = None
        try:
            objective = self._objective(scheme)
            self.search = Lbfgs(objective, objective.forward(self.control), self.session.budget.pairs, pairs)
            progress.history[-1:] = [self.search.state.cost]
            most = math.ceil(remaining / 3) if progress.level else remaining
            return self._minimise(self.search, tolerance, most, self._accept)
        except BreakdownError:
            if progress.level == 0:
                raise
            self.search = None  # The finer levels will meet the fault again, if it is not this grid's own.
            return "stalled"

    def _minima(self) -> list[float]:
        return [costs[-1] for costs in self.progress.earlier]

    def _refine(self) -> _Pairs:
        """Go one level up. The pairs come too: the stiff directions of J are smooth, and stay the same."""
        progress, search, fine = self.progress, self.search, self.schemes[self.progress.level - 1]
        pairs = []
        with _transfer(self.scheme, fine) as transfer:
            control = fine.within_bounds(transfer(self.control)) if search else fine.initial_control()
            while search and search.pairs:
                change, response = search.pairs.popleft()
                pairs.append((transfer(change), transfer(response)))
        progress.earlier = [*progress.earlier, progress.history] if search else []
        self.search, self.control, progress.history = None, control, []
        progress.level -= 1
        return (pairs.pop(0) for _ in range(len(pairs)))  # So that the search holds the only references.

    def _ends_at_no_control(self) -> bool:
        """Whether the search ended at about the cost of doing nothing, from wherever it started."""
        scheme, history = self.scheme, self.progress.history
        idle = history[0]
        if not all(term.is_zero for term in self.problem.initial_control):
            with suppress(BreakdownError):
                idle = scheme.forward(scheme.within_bounds(scheme.no_control)).cost
        return idle - history[-1] <= 1e-3 * abs(idle)

    def _leave_plateau(self) -> bool:
        """J can be flat where no mass reaches what would lower it. More noise lets the mass feel its way."""
        scheme, problem, history = self.scheme, self.problem, self.progress.history
        if self.search is None or not self._ends_at_no_control():
            return False
        self.session.observer.note("J is nearly flat here. Trying again from a noisier problem.")
        state, spread = self.search.state, max(problem.mesh.lengths) ** 2 / (16 * problem.horizon)
        try:
            for added in (spread, spread / 4, spread / 16, spread / 64, 0.0):

                class Noisier(Part):
                    def add(self, frozen: Frozen, motion: Motion, added: float = added) -> None:
                        motion.diffusion = [diffusion + added for diffusion in motion.diffusion]

                noisy = Conservative(
                    self.session.setting, scheme.level.geometry, scheme.times, scheme.on_step, [*PARTS, Noisier]
                )
                with noisy:
                    objective = self._objective(noisy)
                    search = Lbfgs(objective, objective.forward(state.control), self.session.budget.pairs)
                    self._minimise(search, 1e-3, 12, lambda _: None)
                state = search.state
        except BreakdownError:
            state = self.search.state
        if state.cost < history[-1] - 1e-3 * abs(history[-1]):
            self._accept(state)
            return True
        self.session.warn(
            "the gradient is nearly flat at u = 0, and a noisier start found nothing better. "
            "Either steering pays little, or this is a plateau: try another control.initial"
        )
        return False

    def _unfinished(self, status: str, hint: str) -> Outcome:
        """Save the state first, and then give the best control on the problem's own grid."""
        scheme, finest, control = self.scheme, self.schemes[0], self.control
        self.session.offer_checkpoint(scheme, {STEP_CONTROL: control}, urgent=True)
        if scheme is not finest:
            self.search, self.progress.history = None, []
            with _transfer(scheme, finest) as transfer:
                control = finest.within_bounds(transfer(control))
        best = self.search.state if self.search else finest.forward(control)
        if best.adjoint is None:
            self._objective(finest).backward(best)
        return self._outcome(best, status, hint)

    def _outcome(self, best: Trajectory, status: str, hint: str | None) -> Outcome:
        error = None
        if self.search and math.isfinite(self.search.gap):
            error = discretisation_error([*self._minima(), best.cost], smooth=self.problem.obstacle is None)
            error = error if error is None else error + self.search.gap
        return Outcome(best, status, error, hint)
