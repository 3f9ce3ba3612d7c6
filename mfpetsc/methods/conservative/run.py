"""Search the conservative scheme, from the coarsest level to the finest."""

import math
from contextlib import suppress

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.driver.controls import load_control
from mfpetsc.driver.session import Outcome, Session
from mfpetsc.errors import BreakdownError, InputError, Interrupted
from mfpetsc.methods.conservative.levels import discretisation_error, level_tolerance, plan_levels
from mfpetsc.methods.conservative.search import Pairs, Search
from mfpetsc.parallel.petsc import Owner
from mfpetsc.results.archive import Archive
from mfpetsc.results.record import STEP_CONTROL
from mfpetsc.schemes.conservative.reduced import Precision, ReducedCost
from mfpetsc.schemes.conservative.schedule import Path
from mfpetsc.schemes.conservative.scheme import Conservative
from mfpetsc.schemes.waves import smooth_control
from mfpetsc.space.transfer import Transfer, transfer_points

_KICKS = ((0, 1), (0, -1))
"""Seeds and signs."""


def run_conservative(session: Session[Conservative], checkpoint: Archive | None) -> Outcome:
    with Owner() as coarse:
        schemes = [session.finest]
        with suppress(InputError):  # A coarse point may fall on a singularity that the user's grid avoids.
            for geometry, times in plan_levels(session.geometry, session.setting.scope, session.setting.layout)[1:]:
                schemes.append(coarse.own(session.build(geometry, times)))
        return coarse.own(_Run(session, schemes, checkpoint)).solve()


def _transfer(coarse: Conservative, fine: Conservative) -> Transfer:
    return Transfer(coarse.grid, coarse.cells.open, coarse.times, fine.grid, fine.cells.open, fine.times)


class _Run(Owner):
    """`schemes` come finest first. `control` is always the best one of the level at work."""

    def __init__(self, session: Session[Conservative], schemes: list[Conservative], checkpoint: Archive | None) -> None:
        super().__init__()
        self.session, self.schemes, self.progress = session, schemes, session.progress
        self.problem, self.settings = session.specification, session.specification.solver
        if checkpoint is None or self.progress.level >= len(schemes):
            self.progress.level, self.progress.earlier, self.progress.history = len(schemes) - 1, [], []
        self.control = load_control(checkpoint, self.scheme) if checkpoint else self.scheme.initial_control()
        self.is_fresh = checkpoint is None
        self.is_convex = session.finest.model.is_convex()
        self.precision = Precision.of_search(self.settings.tolerance, session.budget.trace_bytes)
        self.search: Search | None = None
        self.idle: Path | None = None
        self.price: Array | None = None
        self.responded = False
        self._objectives = self.own(Owner())

    @property
    def scheme(self) -> Conservative:
        return self.schemes[self.progress.level]

    def solve(self) -> Outcome:
        session, progress = self.session, self.progress
        try:
            with session.team.watching(session.observer.stop_reason):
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
        lbfgs = self.search.lbfgs
        hint = f"no step lowers J, which may be {self.search.gap:.1e} above its minimum. "
        if lbfgs.breakdown:
            return self._unfinished(status, f"{hint}A longer step failed: {lbfgs.breakdown}")
        return self._unfinished(status, f"{hint}Raise time.steps, loosen solver.tolerance, or test J with 'check'")

    def _accept(self, state: Path) -> None:
        self.control = state.control
        self.progress.history.append(state.cost)
        self.session.offer_checkpoint(self.scheme, {STEP_CONTROL: self.control})

    def _solve_level(self, pairs: Pairs) -> str:
        scheme, progress, count = self.scheme, self.progress, len(self.schemes)
        self.session.observer.note(
            f"Level {count - progress.level} of {count}: {scheme.grid.mesh.label}, {len(scheme.steps)} steps"
        )
        remaining = self.settings.max_iterations - progress.iterations
        last = progress.iterations + (math.ceil(remaining / 3) if progress.level else remaining)
        tolerance = level_tolerance(self.settings.tolerance, progress.level)
        self.search = None
        self._objectives.destroy()
        try:
            objective = self._objectives.own(ReducedCost(scheme, self.precision))
            self.search = search = Search(self.session, objective, self.control, tolerance, last, pairs)
            progress.history[-1:], search.accepted = [search.state.cost], self._accept
            search.use_price(self.price)
            reduction = float(np.clip(100 * self.settings.tolerance, 0.01, 1))
            status = search.descend(reduction) if progress.earlier and progress.level else ""
            if not progress.earlier:
                status = self._explore(search)
            return status if progress.level else self._finish(search, reduction)
        except BreakdownError:
            if progress.level == 0:
                raise
            self.search = None  # The finer levels will meet the fault again, if it is not this grid's own.
            return "stalled"

    def _explore(self, search: Search) -> str:
        """Find the best valley, on the first level."""
        scheme, note = self.scheme, self.session.observer.note
        given = not all(term.is_zero for term in self.problem.initial_control)
        if self.is_fresh and not given:
            search.begin()
        status = search.settle(1.0)[0]
        moved = False
        if given and not search.is_spent:
            note("  Trying the best response as another start.")
            moved = search.try_start(scheme.within_bounds(scheme.no_control), responding=True)
        for seed, sign in () if self.is_convex else _KICKS:
            kicked = scheme.within_bounds(search.state.control + sign * smooth_control(scheme, seed))
            if not search.is_spent and not search.is_convex_towards(kicked):
                note("  Trying a kicked control as another start.")
                moved |= search.try_start(kicked)
        return search.settle(1.0)[0] if moved else status

    def _finish(self, search: Search, reduction: float) -> str:
        status, response = search.settle(reduction)
        if self._idle_beats(search.state) and not search.is_spent:
            search.move(search.objective.forward(self.scheme.no_control))
            status, response = search.settle(reduction)
        self.responded = response is not None
        if response:
            search.fill_vacuum(response)
            self.progress.history[-1] = search.state.cost
        return status

    def _idle_beats(self, best: Path) -> bool:
        """Whether no control at all is allowed, and cheaper."""
        finest, (lower, upper) = self.schemes[0], self.problem.control_bounds or (0, 0)
        if self.idle is None:
            with suppress(BreakdownError):
                self.idle = finest.forward(finest.no_control)
        return self.idle is not None and lower <= 0 <= upper and self.idle.cost < best.cost

    def _minima(self) -> list[float]:
        return [costs[-1] for costs in self.progress.earlier]

    def _refine(self) -> Pairs:
        """Go one level up. The pairs come too: the stiff directions of J are smooth, and stay the same."""
        progress, search, fine = self.progress, self.search, self.schemes[self.progress.level - 1]
        pairs = []
        with _transfer(self.scheme, fine) as transfer:
            control = fine.within_bounds(transfer(self.control)) if search else fine.initial_control()
            while search and search.lbfgs.pairs:
                change, response = search.lbfgs.pairs.popleft()
                pairs.append((transfer(change), transfer(response)))
        if (price := search.objective.final_price if search else None) is not None:
            price = transfer_points(price, self.scheme.grid, self.scheme.cells.holding, fine.grid)
        self.price = price
        progress.earlier = [*progress.earlier, progress.history] if search else []
        self.search, self.control, self.is_fresh, progress.history = None, control, search is None, []
        progress.level -= 1
        return (pairs.pop(0) for _ in range(len(pairs)))  # So that the search holds the only references.

    def _unfinished(self, status: str, hint: str) -> Outcome:
        """Save the state first, and then give the best control on the problem's own grid."""
        scheme, finest, control = self.scheme, self.schemes[0], self.control
        self.session.offer_checkpoint(scheme, {STEP_CONTROL: control}, urgent=True)
        if scheme is not finest:
            self.search, self.progress.history = None, []
            with _transfer(scheme, finest) as transfer:
                control = finest.within_bounds(transfer(control))
        return self._outcome(self.search.state if self.search else finest.forward(control), status, hint)

    def _outcome(self, best: Path, status: str, hint: str | None) -> Outcome:
        error = None
        if self.search and math.isfinite(gap := self.search.gap):
            error = discretisation_error([*self._minima(), best.cost], smooth=self.problem.obstacle is None)
            error = error if error is None else error + gap
        if self._idle_beats(best) and self.idle:
            best = self.idle
            self.progress.history.append(best.cost)
        if best.adjoint is None:
            ReducedCost(self.schemes[0], self.precision).backward(best)
        is_global = status == "converged" and self.is_convex and self.responded
        return Outcome(best, status, error, hint, "global" if is_global else "local", self.idle)
