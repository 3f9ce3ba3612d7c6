"""Runs that end in a result folder. Collective over a team."""

from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.driver.accuracy import is_met, on_grid_of, refine, working_session
from mfpetsc.driver.controls import load_control
from mfpetsc.driver.method import Method, Task
from mfpetsc.driver.observer import Observer
from mfpetsc.driver.output import Output
from mfpetsc.driver.report import make_record
from mfpetsc.driver.saving import Checkpoints, check_disk, prove_writable, rescue
from mfpetsc.driver.session import Outcome, Session
from mfpetsc.equations.scheme import Scheme
from mfpetsc.errors import ComputationError, InputError, Interrupted
from mfpetsc.parallel.petsc import Owner
from mfpetsc.parallel.team import Team
from mfpetsc.results.archive import Archive, open_result, read_summary
from mfpetsc.results.checkpoint import ensure_same_problem
from mfpetsc.results.folder import CHECKPOINT, Folder
from mfpetsc.results.summary import Summary

_Scheme = TypeVar("_Scheme", bound=Scheme)


class _Lost(ComputationError):
    """A result could be written nowhere."""


def _open(stack: ExitStack, team: Team, opener: Callable[[], Archive]) -> Archive:
    archive = None
    with team.locally():
        archive = stack.enter_context(opener())
    team.check()
    assert archive is not None
    return archive


def _stored(stack: ExitStack, folder: Folder, problem: Task, force: bool) -> Archive | None:
    """The checkpoint of this problem, or else its result. With `force`, only a checkpoint that fits."""
    try:
        if folder.has(CHECKPOINT):
            archive = _open(stack, folder.team, lambda: Archive(folder.path / CHECKPOINT))
        elif folder.has("summary.json") and not force:
            archive = _open(stack, folder.team, lambda: open_result(folder.path))
        else:
            return None
        ensure_same_problem(archive, problem.fingerprint)
    except InputError:
        if force:
            return None
        raise
    return archive


def run(problem: Task, team: Team, observer: Observer, output: Output, resume: bool = False) -> Summary:
    """With `resume`, go on from what is stored, unless that has converged to this tolerance already."""
    method = problem.method
    with ExitStack() as stack:
        folder = stack.enter_context(Folder(output.folder, team))
        checkpoint = _stored(stack, folder, problem, output.force) if resume else None
        if checkpoint and (done := checkpoint.notes.summary):
            if done.status == "converged" and is_met(problem, checkpoint):
                observer.note(f"{folder.path} holds the converged result already; --force computes it again.")
                if not folder.has("overview.pdf"):
                    _draw(folder, output)
                return done
            if not method.resumes_from_result or done.status == "simulated":
                checkpoint = None  # Such a result lacks what the search needs to go on.
        advice = "Go on with --resume, replace" if folder.has(CHECKPOINT) else "Replace"
        folder.ensure_replaceable(
            list(problem.files),
            output.force or bool(checkpoint),
            f"{advice} it with --force, or choose another --out",
        )
        save, progress = (
            Checkpoints(folder, output.checkpoint_interval, observer),
            checkpoint.notes.progress if checkpoint else None,
        )
        problem, sessions = on_grid_of(problem, checkpoint) if checkpoint else problem, stack.enter_context(Owner())
        session = sessions.own(Session(problem, method.scheme(), team, observer, save=save, progress=progress))
        admit = partial(check_disk, folder=folder)
        admit(session)
        prove_writable(session, folder)
        session, before = working_session(method, session, sessions), session.progress.iterations
        readings = len(session.progress.readings)
        if checkpoint:
            observer.note(f"Resuming after iteration {before}.")
        outcome = method.optimise(session, checkpoint)
        session, outcome = refine(method, session, outcome, method.improve, sessions, admit)
        # Once the error bar has begun, the iterations only find the same answer again.
        has_moved = len(session.progress.readings) != readings or (
            not readings and session.progress.iterations > before
        )
        if outcome.status == "interrupted" and not has_moved:
            hint = f"{outcome.hint}. This run made no progress, so give the next more time"
            outcome = replace(outcome, hint=hint, made_progress=False)
        if outcome.status == "interrupted" and team.on_root(lambda: _has_converged(folder.path)):
            raise Interrupted(f"{outcome.hint}. Until then, {folder.path} keeps its earlier, converged result")
        try:
            return _publish(method, session, outcome, folder, output)
        except _Lost as lost:
            if outcome.status == "converged":  # A checkpoint is smaller, and may still fit.
                arrays = {session.finest.control_name: outcome.trajectory.control}
                session.offer_checkpoint(session.finest, arrays, urgent=True)
            kept = f". {folder.path / CHECKPOINT} keeps the work: go on with --resume" * save.is_current
            raise ComputationError(f"{lost}{kept}") from None


def _has_converged(folder: Path) -> bool:
    with suppress(InputError):
        return read_summary(folder).get("status") == "converged"
    return False


def simulate(problem: Task, team: Team, observer: Observer, output: Output, control: Path | None) -> Summary:
    """One forward sweep, under the control of the result folder `control` or else under `control.initial`."""
    if control and control.resolve() == output.folder.resolve():
        raise InputError(f"the simulation would replace {control}, where its control is from. Choose another --out")
    with ExitStack() as stack:
        source = control and _open(stack, team, lambda: open_result(control))
        folder = stack.enter_context(Folder(output.folder, team))
        folder.ensure_replaceable(list(problem.files), output.force, "Replace it with --force, or choose another --out")
        method, sessions, admit = (
            problem.method,
            stack.enter_context(Owner()),
            partial(check_disk, folder=folder),
        )
        session = sessions.own(
            Session(
                problem, method.scheme(), team, observer, optimising=False, replaying=source or None, folder=folder.path
            )
        )
        admit(session)
        prove_writable(session, folder)
        session = working_session(method, session, sessions)

        session, outcome = simulation(method, session, source or None, sessions, admit)
        return _publish(method, session, outcome, folder, output)


def simulation(
    method: Method[Scheme],
    session: Session[Scheme],
    source: Archive | None,
    owner: Owner,
    admit: Callable[[Session[Scheme]], None] = lambda _: None,
) -> tuple[Session[Scheme], Outcome]:
    """Under the control of `source`, or else `control.initial`. The rest is as for `refine`."""

    def attempt(present: Session[Scheme], *_: object) -> Outcome:
        with present.team.watching(present.observer.stop_reason):
            return method.simulate(present, partial(_given_control, present, source))

    return refine(method, session, attempt(session), attempt, owner, admit)


def _given_control(session: Session[Scheme], source: Archive | None, scheme: Scheme) -> Array:
    values = load_control(source, scheme) if source else scheme.initial_control()
    for own in scheme.problem.populations if values is not scheme.no_control else ():
        if not (own.gamma is not None or (own.running.is_zero and own.terminal.is_zero)):
            session.warn(f"the cost leaves out the effort of the control, because {own.key('cost.gamma')} is not given")
    if source and scheme.bounds is not None:
        is_cut, has_limit = False, any(own.controls.limit < np.inf for own in scheme.problem.populations)
        for k, given in enumerate(values):
            # A stored control has single precision, and may pass a bound by its rounding.
            is_within = np.isclose(bounded := scheme.within_bounds(given), given, rtol=1e-6, atol=0)
            is_cut |= bool((~is_within & scheme.movable).any())
            values[k] = np.where(is_within, given, bounded)
        if scheme is session.finest and session.team.max(float(is_cut)):
            session.warn(f"the control in {source.path} was cut to control.bounds" + " and control.limit" * has_limit)
    return values


def _publish(
    method: Method[_Scheme], session: Session[_Scheme], outcome: Outcome, folder: Folder, output: Output
) -> Summary:
    record = make_record(method, session, outcome, output.ranks)
    try:
        folder.publish(record, keep_checkpoint=not record.summary.is_finished)
    except ComputationError as error:
        if refuge := rescue(record, folder):
            raise ComputationError(f"{error}. The result is in {refuge} instead") from None
        raise _Lost(f"{error}. No other folder took the result either") from None
    _draw(folder, output)
    return record.summary


def _draw(folder: Folder, output: Output) -> None:
    def draw() -> None:
        from mfpetsc.figures.overview import draw_overview

        draw_overview(folder.path)

    if output.plots:
        folder.team.on_root(draw)
