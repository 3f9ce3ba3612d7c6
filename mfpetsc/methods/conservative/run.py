"""Search the conservative scheme, from the coarsest level to the finest."""

import math
from contextlib import nullcontext, suppress
from functools import partial

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.driver.budget import FEWEST_PAIRS
from mfpetsc.driver.controls import load_control
from mfpetsc.driver.session import Outcome, Session
from mfpetsc.errors import BreakdownError, InputError, Interrupted
from mfpetsc.methods.conservative.bridge import Bridge, carried_price
from mfpetsc.methods.conservative.equilibrium import Equilibrium
from mfpetsc.methods.conservative.estimate import Estimate
from mfpetsc.methods.conservative.levels import level_tolerance, plan_levels
from mfpetsc.methods.conservative.minimum import Minimum
from mfpetsc.methods.conservative.other_grids import carried, minimum_on
from mfpetsc.methods.conservative.search import Pairs, Search, first_precision
from mfpetsc.parallel.petsc import Owner
from mfpetsc.results.archive import Archive
from mfpetsc.results.record import FINAL_PRICE, STEP_CONTROL
from mfpetsc.schemes.base import Trajectory
from mfpetsc.schemes.conservative.deviation import exploitability
from mfpetsc.schemes.conservative.reduced import ReducedCost
from mfpetsc.schemes.conservative.response import Response
from mfpetsc.schemes.conservative.schedule import Path
from mfpetsc.schemes.conservative.scheme import TIGHT, Conservative

Start = tuple[Conservative, Trajectory] | Archive


def run_conservative(session: Session[Conservative], checkpoint: Archive | None, start: Start | None = None) -> Outcome:
    """From a checkpoint, from a solution on another grid, or afresh."""
    with _Run(session) as run:
        run.begin(checkpoint, start)
        return run.solve()


class _Run(Owner):
    """`stages` come finest first. `control` is always the best one of `scheme`, the level at work."""

    def __init__(self, session: Session[Conservative]) -> None:
        super().__init__()
        self.session, self.progress = session, session.progress
        self.stages = plan_levels(session.geometry, session.setting.scope, session.setting.layout)
        self.problem, self.settings = session.specification, session.specification.solver
        self.scheme, self.control, self.is_fresh = session.finest, session.finest.no_control, False
        self.kind = Bridge if self.problem.has_final else Equilibrium if self.problem.game else Minimum
        self.precision = first_precision(session, self.settings.tolerance)
        self.search: Search | None = None
        self.idle: Path | None = None
        self.price: Array | None = None
        self.response: Response | None = None
        self.responded = self.is_dragged = self.is_warm = False
        self.minima: dict[str, Array] = {}
        self._coarse, self._objectives = self.own(Owner()), self.own(Owner())

    def _build(self, level: int) -> tuple[int, Conservative]:
        """That level, or the next finer one that can be built: a coarse point may fall on a singularity."""
        for index in range(level, 0, -1):
            with suppress(InputError):
                return index, self.session.build(self.stages[index].geometry, self.stages[index].times)
        return 0, self.session.finest

    def _enter(self, level: int, scheme: Conservative) -> None:
        self.search = None
        self._objectives.destroy()
        self._coarse.destroy()
        self.progress.level, self.scheme = level, self._coarse.own(scheme) if level else scheme

    def begin(self, checkpoint: Archive | None, start: Start | None) -> None:
        progress, stages = self.progress, self.stages
        fitting = [k for k, stage in enumerate(stages) if checkpoint and stage.is_on(checkpoint.mesh, checkpoint.times)]
        if isinstance(start, Archive):
            self._adopt(start)
        elif start:
            (scheme, path), self.control = start, carried(start[1].control, start[0], self.scheme)
            if self.kind is Bridge and isinstance(path, Path) and path.adjoint is not None:
                price = path.adjoint[-1] - scheme.system.price(None, path.density[-1])
                self.price = carried_price(price, path, scheme, self.scheme)
        elif checkpoint and (self.kind is not Bridge or (fitting and FINAL_PRICE in checkpoint)):
            level = fitting[0] if fitting else min(progress.level, len(stages) - 1)
            self._enter(*self._build(level))
            self.control = load_control(checkpoint, self.scheme)
            if self.kind is Bridge:
                self.price = checkpoint.blocks(FINAL_PRICE, box=self.scheme.grid.box, team=self.scheme.team)
        else:
            progress.history, progress.earlier = [], []
            self._enter(*self._build(len(stages) - 1))
            self.control, self.is_fresh = self.scheme.initial_control(), True

    def _adopt(self, result: Archive) -> None:
        """The user's start chooses the valley, so no other is tried. A bridge must find its price on a coarse level."""
        if self.kind is Bridge:
            self._enter(*self._build(len(self.stages) - 1))
        self.control = self.scheme.within_bounds(load_control(result, self.scheme)) * self.scheme.cells.open
        self.is_warm = self.kind is not Bridge and result.summary.status != "simulated"

    def solve(self) -> Outcome:
        session, progress = self.session, self.progress
        try:
            with session.team.watching(session.observer.stop_reason):
                status = self._solve_level(())
                while progress.level > 0 and progress.iterations < self.settings.max_iterations:
                    status = self._solve_level(self._refine())
                if status == "converged" and progress.level == 0:
                    assert self.search
                    return self._outcome(self.search.state, status, None)
        except Interrupted as stop:
            return self._unfinished("interrupted", f"{stop}; go on with --resume")
        if status == "max_iterations" or progress.level > 0:
            hint = "raise solver.max_iterations and --resume, or loosen solver.tolerance"
            if self.kind is not Minimum:
                hint = f"{'the game has not settled' if self.problem.game else 'model.final is not met'} yet: {hint}"
            return self._unfinished("max_iterations", hint)
        assert self.search is not None
        return self._unfinished(status, self.search.complaint())

    def _accept(self, state: Path, is_step: bool) -> None:
        self.control = state.control
        history = self.progress.history
        history[len(history) - (not is_step) :] = [state.cost]
        self._offer(urgent=False)

    def _offer(self, urgent: bool) -> None:
        price = self.search.objective.final_price if self.search else self.price
        self.session.offer_checkpoint(
            self.scheme, {STEP_CONTROL: self.control}, urgent, price if self.kind is Bridge else None
        )

    def _solve_level(self, pairs: Pairs) -> str:
        scheme, progress, count, stage = self.scheme, self.progress, len(self.stages), self.stages[self.progress.level]
        self.session.observer.note(f"Level {count - progress.level} of {count}: {stage.label}")
        remaining = self.settings.max_iterations - progress.iterations
        last = progress.iterations + (math.ceil(remaining / 3) if progress.level else remaining)
        tolerance = level_tolerance(self.settings.tolerance, progress.level)
        try:
            objective = self._objectives.own(ReducedCost(scheme, self.precision))
            self.search = search = self.kind(self.session, objective, self.control, tolerance, last, pairs)
            progress.history[-1:], search.accepted = [search.state.cost], self._accept
            search.use_price(self.price)
            least = 0.1 if search.is_plain else 0.01  # The blind step at a plain level's end does the rest.
            reduction = float(np.clip(100 * self.settings.tolerance, least, 1))
            status = search.descend(reduction) if progress.earlier and progress.level else ""
            if not progress.earlier and not self.is_warm:
                status = search.explore(self.is_fresh)
            return status if progress.level else self._finish(search, reduction)
        except BreakdownError:
            if progress.level == 0:
                raise
            self.search = None  # The finer levels will meet the fault again, if it is not this grid's own.
            return "stalled"

    def _finish(self, search: Search, reduction: float) -> str:
        status, response = search.settle(reduction)
        if search.first_memory(self.scheme) == FEWEST_PAIRS:
            search.lbfgs.pairs.clear()  # On so large a grid, the sweeps below need their room.
        if self._idle_beats(search.state) and not search.is_spent:
            search.move(search.objective.forward(self.scheme.no_control))
            status, response = search.settle(reduction)
        self.responded, self.response = response is not None, response if self.problem.game else None
        if response:
            search.fill_vacuum(response)
            self.progress.history[-1] = search.state.cost
        if status == "converged":
            status, self.is_dragged = search.mend_substeps(reduction)
        if self.is_dragged:
            self.minima = {}  # The coarser levels' substeps were too few as well.
        if search.state.adjoint is None and status == "converged":
            search.objective.backward(search.state)
        return status

    def _idle_beats(self, best: Path) -> bool:
        """Whether no control at all is allowed, and cheaper."""
        finest = self.session.finest
        if self.idle is None and self.kind is Minimum:
            with suppress(BreakdownError):
                self.idle = finest.forward(finest.no_control)
        return self.idle is not None and finest.allows_no_control and self.idle.cost < best.cost

    def _refine(self) -> Pairs:
        """Go one level up. The pairs come too: the stiff directions of J are smooth, and stay the same."""
        progress, search, pairs = self.progress, self.search, []
        level, fine = self._build(progress.level - 1)
        with fine.building() if level else nullcontext(), self.scheme.transfer_to(fine) as transfer:
            if search:
                control = search.lbfgs.proposal() if search.can_step_blindly else self.control
                control = fine.within_bounds(transfer(control))
            else:
                control = fine.initial_control()
            while search and len(search.lbfgs.pairs) > search.first_memory(fine):
                search.lbfgs.pairs.popleft()
            while search and search.lbfgs.pairs:
                change, response = search.lbfgs.pairs.popleft()
                pairs.append((transfer(change), transfer(response)))
            self.price = search.price_on(fine) if search else None
        if search:
            self.precision = search.precision_for(level_tolerance(self.settings.tolerance, level))
        if search and search.gap <= 10 * search.enough:
            self.minima[self.stages[progress.level].label] = search.costs
        progress.earlier = [*progress.earlier, progress.history] if search else []
        self.control, self.is_fresh, progress.history = control, search is None, []
        self._enter(level, fine)
        return (pairs.pop(0) for _ in range(len(pairs)))  # So that the search holds the only references.

    def _unfinished(self, status: str, hint: str) -> Outcome:
        """Save the state first, and then give the best control on the problem's own grid."""
        scheme, finest, control = self.scheme, self.session.finest, self.control
        self._offer(urgent=True)
        if scheme is not finest:
            self.search, self.progress.history = None, []
            control = carried(control, scheme, finest)
        elif self.search and (state := self.search.state).tolerance > TIGHT:
            self.search.lbfgs.move(finest.sweep(state.control, state.schedule))
            self.progress.history[-1:] = [self.search.state.cost]
        return self._outcome(self.search.state if self.search else finest.forward(control), status, hint)

    def _outcome(self, best: Path, status: str, hint: str | None) -> Outcome:
        error, search, finest = None, self.search, self.session.finest
        if search and math.isfinite(search.gap) and (self.kind is Minimum or search.gap <= search.gainful):
            aside = partial(minimum_on, search, self.is_dragged)
            solver = aside if status in ("converged", "stalled") else lambda *_: None
            estimate = Estimate(self.session, self.stages, search.costs, self.minima, solver)
            error = estimate.bar(search.substep_error, search.error + search.offset)
        if self._idle_beats(best) and self.idle:
            best = self.idle
            self.progress.history.append(best.cost)
        objective = search.objective if search and best is search.state else ReducedCost(finest, self.precision)
        if best.adjoint is None:
            objective.backward(best)
        if self.problem.game:
            residual = search.lbfgs.residual if search and math.isfinite(search.gap) else 0.0
            return Outcome(best, status, error, hint, None, exploitability(objective, best, self.response, residual))
        is_global = status == "converged" and finest.system.is_convex and self.responded
        return Outcome(best, status, error, hint, "global" if is_global else "local", None, self.idle)
