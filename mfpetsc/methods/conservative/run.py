"""Search the conservative scheme, from the coarsest level to the finest."""

import math
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from mfpetsc.driver.bars import ErrorBar
from mfpetsc.driver.controls import load_control
from mfpetsc.driver.session import Outcome, Session
from mfpetsc.equations.conservative import Conservative
from mfpetsc.equations.flow import Flow
from mfpetsc.equations.fokker_planck import TIGHT
from mfpetsc.equations.hjb import Response
from mfpetsc.equations.shooting import carried_guess
from mfpetsc.errors import BreakdownError, InputError, Interrupted
from mfpetsc.formulations.bridge import Bridge, carried_multiplier
from mfpetsc.formulations.cost import residual_of
from mfpetsc.formulations.formulation import Formulation, Start
from mfpetsc.formulations.game import Game
from mfpetsc.formulations.market import initial_doubts
from mfpetsc.formulations.planner import Planner
from mfpetsc.formulations.queueing import Queueing, has_queues
from mfpetsc.formulations.search import Search
from mfpetsc.formulations.stiff_target import StiffTarget, has_stiff_target
from mfpetsc.methods.conservative.estimate import Estimate
from mfpetsc.methods.conservative.finish import (
    Mended,
    can_suffice,
    fill_vacuum,
    inherit_adjoint,
    last_step,
    mend_substeps,
    with_halved_substeps,
)
from mfpetsc.methods.conservative.inheritance import Known
from mfpetsc.methods.conservative.levels import COMPARED, level_tolerance, plan_levels
from mfpetsc.methods.conservative.other_grids import FOR_OUTPUTS, NEAR, carried, minimum_on, wants_only_cost
from mfpetsc.methods.conservative.richardson import largest
from mfpetsc.methods.conservative.samples import Sample
from mfpetsc.parallel.petsc import Owner
from mfpetsc.results.archive import Archive
from mfpetsc.results.record import MULTIPLIER
from mfpetsc.space.transfer import in_time

Earlier = tuple[Conservative, Outcome] | Archive
_COARSE_SHARE = 1 / 3
"""Of the iterations that are left, a coarse level may take this share."""
_REDUCTION = 100
"""A level cuts its first gap by so many tolerances, so that its control is better than the last one's."""
_LEAST_REDUCTION, _LEAST_PLAIN_REDUCTION = 0.01, (1.0, 0.1)
"""A plain search's last step does the rest: on the problem's own grid, which sweeps that step, and on the others."""
_NEARLY_SOLVED = 10
"""A coarse level serves the error bar if its gap is within this multiple of what is allowed."""
_FEW_PAIRS = 2
"""On a grid so large that a search keeps no more, the last sweeps need their room."""
_NEXT_CHANGE = 1 / 8
"""J's change to the next level, as a share of that from the last: a quarter at second order, and a margin."""


def formulate(session: Session[Conservative]) -> Formulation:
    if has_queues(session.finest):
        return Queueing(session)
    players = Game(session) if session.specification.game else Planner(session)
    return Bridge(session, players) if session.specification.has_final else players


def run_conservative(
    session: Session[Conservative], checkpoint: Archive | None, earlier: Earlier | None = None
) -> Outcome:
    """From a checkpoint, from a solution on another grid, or afresh."""
    with _Run(session) as run:
        run.begin(checkpoint, earlier)
        return run.solve()


class _Run(Owner):
    """`stages` come finest first. `start` always has the best control of `scheme`, the level at work."""

    def __init__(self, session: Session[Conservative]) -> None:
        super().__init__()
        self.session = session
        self.progress = session.progress
        self.settings = session.specification.solver
        self.formulation = formulate(session)
        self.stages = plan_levels(session.geometry, session.setting.scope, session.setting.layout)
        self.scheme = session.finest
        self.scheme.ensure_minimum()
        for doubt in initial_doubts(self.scheme):
            session.warn(doubt)
        self.start = Start(self.scheme.no_control, self.formulation.precision(self.settings.tolerance))
        self.is_fresh = self.is_warm = False
        self.search: Search | None = None
        self.idle: Flow | None = None
        self.response: Response | None = None
        self.mended: Mended | None = None
        self.known: Known | None = None
        self.minima: dict[int, tuple[Sample, float]] = {}
        """By coarse level, its solution and how far its search may have left its costs off."""
        self._coarse = self.own(Owner())

    def _build(self, level: int) -> tuple[int, Conservative]:
        """That level, or the next finer one that can be built: a coarse point may fall on a singularity."""
        for index in range(level, 0, -1):
            with suppress(InputError):
                return index, self.session.build(self.stages[index].geometry, self.stages[index].times)
        return 0, self.session.finest

    def _enter(self, level: int, scheme: Conservative) -> None:
        self.search = None
        self._coarse.destroy()
        self.progress.level = level
        self.scheme = self._coarse.own(scheme) if level else scheme

    def begin(self, checkpoint: Archive | None, earlier: Earlier | None) -> None:
        """A bridge's control is of no use without its multiplier, which only a coarse level can find anew."""
        stages, is_bridge, multiplier = self.stages, self.session.specification.has_final, None
        prices, guess, stored = None, None, earlier if isinstance(earlier, Archive) else checkpoint
        fitting = [k for k, stage in enumerate(stages) if checkpoint and stage.is_on(checkpoint.mesh, checkpoint.times)]
        if isinstance(earlier, Archive):  # The user's start chooses the valley, so no other is tried.
            if is_bridge:
                self._enter(*self._build(len(stages) - 1))
            control = self.scheme.within_bounds(load_control(earlier, self.scheme))
            self.is_warm = not is_bridge and earlier.summary.status != "simulated"
        elif earlier:
            source, flow = earlier[0], cast(Flow, earlier[1].trajectory)
            self.known = Known.of(source, flow, earlier[1].error, self.scheme)
            control = carried(flow.control, source, self.scheme)
            guess = flow.guess and carried_guess(flow.guess, source, self.scheme)
            prices = None if flow.prices is None else in_time(flow.prices, source.times, self.scheme.times)
            if is_bridge and flow.adjoint is not None:
                system = source.system
                terminal = system.marginal(system.terminal, source.horizon, flow.density[-1], flow.nodes.final)
                multiplier = carried_multiplier(flow.adjoint[-1] - terminal, flow, source, self.scheme)
        elif checkpoint and (not is_bridge or (fitting and MULTIPLIER in checkpoint)):
            self._enter(*self._build(fitting[0] if fitting else min(self.progress.level, len(stages) - 1)))
            control = self.scheme.within_bounds(load_control(checkpoint, self.scheme))
            if fitting and MULTIPLIER in checkpoint:
                multiplier = checkpoint.blocks(MULTIPLIER, box=self.scheme.grid.box, team=self.scheme.team)
        else:
            self.progress.history, self.progress.earlier = [], []
            self._enter(*self._build(len(stages) - 1))
            control, self.is_fresh = self.scheme.initial_control(), True
        if self.formulation.lowers_cost and has_stiff_target(self.scheme, control):
            self.formulation = StiffTarget(self.session)
            multiplier = np.zeros(self.scheme.level.initial.shape) if multiplier is None else multiplier
        prices = self.scheme.prices_from(stored.numbers) if stored else prices
        self.start = Start(control, self.formulation.precision(self.settings.tolerance), multiplier, guess, prices)

    def solve(self) -> Outcome:
        session, progress = self.session, self.progress
        try:
            with session.team.watching(session.observer.stop_reason):
                status = self._solve_level()
                while progress.level > 0 and progress.iterations < self.settings.max_iterations:
                    self._refine()
                    status = self._solve_level()
                if status == "converged" and progress.level == 0:
                    assert self.search
                    return self._outcome(self.search.flow, status, None)
        except Interrupted as stop:
            return self._unfinished("interrupted", f"{stop}; go on with --resume")
        if status == "max_iterations" or progress.level > 0:
            hint = "raise solver.max_iterations and --resume, or loosen solver.tolerance"
            return self._unfinished("max_iterations", self.formulation.unfinished + hint)
        assert self.search is not None
        hint = self.search.complaint or self.formulation.complaint(self.search)
        return self._unfinished(status, self.scheme.runaway(self.search.flow) or hint)

    def _record(self, flow: Flow, is_iteration: bool) -> None:
        kept = self.search.kept if self.search else flow
        self.start = replace(self.start, control=kept.control, guess=None, prices=kept.prices)
        history = self.progress.history
        history[len(history) - (not is_iteration) :] = [flow.cost]
        self._offer(urgent=False)

    def _offer(self, urgent: bool) -> None:
        multiplier = self.formulation.multiplier(self.search, self.scheme) if self.search else self.start.multiplier
        self.session.keep_prices(self.start.prices)
        fields = None if multiplier is None else {MULTIPLIER: multiplier}
        self.session.offer_checkpoint(self.scheme, {self.scheme.control_name: self.start.control}, urgent, fields)

    def _solve_level(self) -> str:
        progress, formulation, count = self.progress, self.formulation, len(self.stages)
        self.session.observer.note(f"Level {count - progress.level} of {count}: {self.stages[progress.level].label}")
        remaining = self.settings.max_iterations - progress.iterations
        last = progress.iterations + (math.ceil(remaining * _COARSE_SHARE) if progress.level else remaining)
        tolerance = level_tolerance(self.settings.tolerance, progress.level)
        least = _LEAST_PLAIN_REDUCTION[bool(progress.level)] if formulation.is_plain else _LEAST_REDUCTION
        reduction = float(np.clip(_REDUCTION * self.settings.tolerance, least, 1))
        if self.scheme.problem.outputs and not progress.level:
            reduction = FOR_OUTPUTS
        try:
            self.search = search = formulation.search(self.scheme, self.start, tolerance, last)
            progress.history[-1:] = [search.flow.cost]
            search.on_move = self._record
            if not progress.earlier and not self.is_warm:
                status = formulation.explore(search, self.is_fresh)
            else:
                formulation.enter(search)
                if progress.level == 1 and 2 in self.minima and wants_only_cost(self.scheme.problem):
                    coarser = self.minima[2][0].costs
                    search.slack = lambda costs: _NEXT_CHANGE * NEAR * largest(costs - coarser)
                status = search.descend(reduction) if progress.level else ""
            status = status if progress.level else self._finish(search, reduction)
            self.scheme.ensure_minimum(search.flow)
            return status
        except BreakdownError:
            if progress.level == 0:
                raise
            self.search = None  # The finer levels will meet the fault again, if it is not this grid's own.
            return "stalled"

    def _finish(self, search: Search, reduction: float) -> str:
        status, self.response = self.formulation.settle(search, reduction)
        search.state = replace(search.state, pairs=search.state.pairs * (search.memory > _FEW_PAIRS))
        if self._idle_beats(search.flow) and not search.is_spent:
            objective, idle = search.objective.resolved(search.objective.evaluate(self.scheme.no_control))
            search.move(idle, objective, counts=True)
            status, self.response = self.formulation.settle(search, reduction)
        settled = replace(search.flow)
        if self.response:
            fill_vacuum(search, self.response, last_step(search) if self.formulation.is_plain else None)
        if status == "converged":
            self.mended = mend_substeps(search, reduction)
            status = self.mended.status
            if self.mended.has_descended:
                self.minima = {}  # The coarser levels' substeps were too few as well.
        if search.flow.adjoint is None and status == "converged":
            assert self.mended
            is_alike = self.formulation.is_plain or np.array_equal(search.flow.schedule.counts, settled.schedule.counts)
            # A game's ψ is what its agents pay, to rounding.
            is_alike &= not (self.scheme.system.is_game or self.mended.has_descended or search.leaps.has_served)
            if self.response and is_alike:
                inherit_adjoint(search.flow, settled, self.response)
            else:
                search.objective.plain_gradient(search.flow)
        return status

    def _idle_beats(self, best: Flow) -> bool:
        """Whether no control at all is allowed, and cheaper."""
        finest = self.session.finest
        if self.idle is None and self.formulation.lowers_cost and finest.has_uncontrolled:
            with suppress(BreakdownError):
                self.idle = cast(Flow, self.session.uncontrolled())
        return self.idle is not None and finest.allows_no_control and self.idle.cost < best.cost

    def _refine(self) -> None:
        """Go one level up."""
        progress, search = self.progress, self.search
        level, fine = self._build(progress.level - 1)
        with fine.building() if level else nullcontext():
            start = self._carry(search, fine, level) if search else Start(fine.initial_control(), self.start.precision)
        allowed = max(search.enough, search.allows(search.flow)) if search else 0.0
        if search and progress.level < COMPARED and search.gap <= _NEARLY_SOLVED * allowed:
            is_loose = search.goal.tolerance > self.settings.tolerance or search.gap > search.enough
            self.minima[progress.level] = Sample.of(self.scheme, search.flow, search.costs), search.error * is_loose
        progress.earlier = [*progress.earlier, progress.history] if search else []
        progress.history = []
        self.start = start
        self.is_fresh = search is None
        self._enter(level, fine)

    def _carry(self, search: Search, fine: Conservative, level: int) -> Start:
        stepped = last_step(search) if self.formulation.is_plain else None
        control = carried(search.flow.control if stepped is None else stepped, self.scheme, fine)
        precision = self.formulation.precision(level_tolerance(self.settings.tolerance, level), search)
        return self.formulation.start_from(search, fine, control, precision)

    def _unfinished(self, status: str, hint: str) -> Outcome:
        """Save the state first, and then give the best control on the problem's own grid."""
        finest, search = self.session.finest, self.search
        if search:
            search.retreat()
            self.start = replace(self.start, control=search.flow.control, prices=search.flow.prices)
        control, prices = self.start.control, self.start.prices
        self._offer(urgent=True)
        if self.scheme is not finest:
            self.search, self.progress.history = None, []
            control = carried(control, self.scheme, finest)
            prices = None if prices is None else in_time(prices, self.scheme.times, finest.times)
        elif search and search.flow.tolerance > TIGHT:
            search.state = search.state.moved(search.objective.evaluate_exactly(search.flow.control))
            self.progress.history[-1:] = [search.flow.cost]
        return self._outcome(self.search.flow if self.search else finest.forward(control, prices=prices), status, hint)

    def _error_bar(self, search: Search, status: str) -> ErrorBar | None:
        is_near = status == "converged" or search.gap <= search.gainful
        if search.complaint or not math.isfinite(search.gap) or not (self.formulation.lowers_cost or is_near):
            return None
        mended = self.mended or Mended(status, search.costs)
        aside = partial(minimum_on, self.formulation, search, mended.has_descended)
        solver = aside if status in ("converged", "stalled") else lambda *_: None
        offset = float(np.abs(search.costs - search.flow.costs).sum())
        readings, unsought = self.progress.readings, self.formulation.unsought(search)
        errors = mended.error, search.error + offset
        bar = self.known.bar_of(self.scheme, search.flow, *errors) if self.known else None
        may_halve = status == "converged" and self.formulation.is_plain
        if not bar or not can_suffice(search, bar.widened(unsought), may_halve):
            solved = {
                self.stages[level].label: sample
                for level, (sample, error) in self.minima.items()
                if error <= NEAR * largest(sample.costs - mended.costs) and not self.scheme.problem.outputs
            }
            offer = partial(self._offer, False)
            bar = Estimate(self.session, self.stages, search.flow, mended.costs, solved, solver, offer).bar(*errors)
        self.progress.readings = readings if status == "interrupted" else {}  # Only a settled flow's may serve again.
        if bar and may_halve and bar.orders:
            bar = with_halved_substeps(search, bar)  # Only an estimate that has met no detail has left no doubt unsaid.
        return bar and bar.widened(unsought)

    def _outcome(self, best: Flow, status: str, hint: str | None) -> Outcome:
        search = self.search
        self.session.finest.jacobians.release()
        error = self._error_bar(search, status) if search else None
        best = search.flow if search and status == "converged" else best
        if self._idle_beats(best) and self.idle:
            best = self.idle
            self.progress.history.append(best.cost)
        if search and best is search.flow:
            objective, best.guess = search.objective, search.leaps.found
        else:
            start = replace(self.start, multiplier=None, prices=best.prices)
            objective = self.formulation.objective(self.session.finest, start)
        residual = search.residual if search and best.adjoint is not None else math.inf
        if best.adjoint is None or not math.isfinite(residual):
            residual = residual_of(objective, best)
        outcome = Outcome(best, status, error, hint, idle=self.idle)
        return self.formulation.certify(outcome, objective, self.response, residual)
