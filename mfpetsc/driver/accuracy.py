"""Solve again on finer grids, until the error bar is within `solver.accuracy`. Collective."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from mfpetsc.driver.bars import allowed, shortfall
from mfpetsc.driver.method import Method, Task
from mfpetsc.driver.session import Outcome, Session
from mfpetsc.equations.measures import scalars
from mfpetsc.equations.scheme import Scheme
from mfpetsc.errors import BreakdownError, InputError, Interrupted
from mfpetsc.parallel.petsc import Owner
from mfpetsc.problem import limits
from mfpetsc.problem.definition.figures import COST, FIELDS
from mfpetsc.problem.definition.schema import Specification
from mfpetsc.results.archive import Archive

_Scheme = TypeVar("_Scheme", bound=Scheme)
Attempt = Callable[[Session[_Scheme], _Scheme, Outcome], Outcome]
"""Solves in a new session, given an earlier grid's scheme and outcome."""
_PATIENCE = 3
"""Rounds within which the relative error must fall by a third."""
_OF_SQUARE, _TIGHTEST = 0.5, 1e-7


def is_met(problem: Task, archive: Archive) -> bool:
    """Whether a stored result is as accurate as the problem asks. No default tolerance undoes a refinement."""
    own, done = problem.specification, archive.summary
    is_refined = archive.mesh.size > own.mesh.size or (not own.is_stationary and len(archive.times) > len(own.times))
    if done.tolerance > problem.tolerance and (not is_refined or "tolerance" in problem.tables.get("solver", {})):
        return False
    for name, accuracy in own.solver.accuracy.items():
        value, error = done.figure(name)
        if error is None or error > allowed(name, accuracy, value or 0.0):
            return False
    return True


def on_grid_of(problem: Task, archive: Archive) -> Task:
    """The problem on the grid that an earlier run had refined it to."""
    if not problem.specification.solver.accuracy or archive.notes.progress.level:
        return problem
    times = problem.specification.times if problem.specification.is_stationary else archive.times
    return replace(problem, specification=replace(problem.specification, mesh=archive.mesh, times=times))


def working_session(method: Method[_Scheme], session: Session[_Scheme], owner: Owner) -> Session[_Scheme]:
    """The session itself, or one on a finer mesh whose results are shown on this one's."""
    problem = session.specification
    if problem.solver.accuracy or problem.solver.levels == 1 or (mesh := method.inner_mesh(session)) is None:
        return session
    session.observer.note(f"model.drift is fast against a step, so the solver works on {mesh.label} inside.")
    inner = owner.own(session.on(replace(problem, mesh=mesh), session.progress))
    inner.shown_on = session.finest
    return inner


def refine(
    method: Method[_Scheme],
    session: Session[_Scheme],
    outcome: Outcome,
    attempt: Attempt[_Scheme],
    owner: Owner,
    admit: Callable[[Session[_Scheme]], None] = lambda _: None,
) -> tuple[Session[_Scheme], Outcome]:
    """The best outcome, with its session. New ones go to `owner`. `admit` may refuse one by an `InputError`."""
    accuracy, reached = session.specification.solver.accuracy, list[float]()
    while accuracy and outcome.status in ("converged", "simulated"):
        cost, label = outcome.trajectory.cost, session.geometry.mesh.label
        label += f" and {session.specification.steps} steps" * (not session.specification.is_stationary)
        if outcome.error is None:
            return session, replace(
                outcome, status="stalled", hint="solver.accuracy needs an error bar, and none was found"
            )
        name, multiple = shortfall(accuracy, cost, outcome.error)
        if multiple <= 1:
            _warn_of_unreached(session, outcome)
            break
        reached.append(multiple)
        bar, key = outcome.error.of(name), "solver.accuracy" + f".{name}" * (name != COST)
        said = f"reached an accuracy of {multiple * accuracy[name]:.2g}, not {key} = {accuracy[name]:g}, on {label}"
        if len(reached) > _PATIENCE and min(reached[-_PATIENCE:]) > 2 / 3 * reached[-1 - _PATIENCE]:
            is_zero = name not in FIELDS and multiple * accuracy[name] > 0.5
            why = f"{'J' if name == COST else name} cannot be told from zero"
            why = why if is_zero else "finer grids have stopped gaining"
            return session, replace(outcome, status="stalled", hint=f"{said}: {why}")
        session.observer.note(f"J = {cost:.6g} ± {outcome.error.total:.1e} on {label}. Refining for {name}.")
        try:
            problem = method.finer(session.finest, replace(outcome, error=bar), bar.total / multiple)
            problem, done = _for_figures(problem), session.notes().progress
            progress = replace(done, level=0, history=[], earlier=[*done.earlier, done.history])
            finer = owner.own(session.on(_within_limits(problem), progress))
            admit(finer)
            better = attempt(finer, session.finest, outcome)
        except Interrupted as stop:
            return session, replace(outcome, status="interrupted", hint=f"{said}: {stop}")
        except (InputError, BreakdownError) as error:
            return session, replace(outcome, status="stalled", hint=f"{said}. The next grid failed: {error}")
        if better.status != outcome.status:
            session.progress.iterations, session.progress.sweeps = finer.progress.iterations, finer.progress.sweeps
            return session, replace(outcome, status=better.status, hint=f"{said}. On the next grid: {better.hint}")
        session.destroy()
        session, outcome = finer, better
    return session, outcome


def _warn_of_unreached(session: Session[_Scheme], outcome: Outcome) -> None:
    asked = [name for name in session.specification.solver.accuracy if name != COST]
    values = scalars(session.finest, outcome.trajectory) if asked else {}
    for name in (name for name in asked if math.isnan(values.get(name, 0.0))):
        session.warn(f"solver.accuracy asks for {name}, which is not reached within the horizon. Raise time.horizon")


def _for_figures(problem: Specification) -> Specification:
    """J is flat at its minimum and no other figure is, so their error from the search is like the gap's root."""
    asked = [own for name, own in problem.solver.accuracy.items() if name != COST]
    tolerance = min([problem.solver.tolerance, *(max(_OF_SQUARE * own**2, _TIGHTEST) for own in asked)])
    return replace(problem, solver=replace(problem.solver, tolerance=tolerance))


def _within_limits(problem: Specification) -> Specification:
    mesh = problem.mesh
    if mesh.size > limits.GRID_POINTS or max(mesh.points) > limits.AXIS_POINTS or problem.steps > limits.STEPS:
        raise InputError(f"{mesh.label} and {problem.steps} steps are beyond the limits")
    return problem
