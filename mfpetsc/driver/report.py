"""Turn the outcome of a run into a record, with its summary and its warnings."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.driver.controls import as_series
from mfpetsc.driver.method import Method
from mfpetsc.driver.session import Outcome, Session
from mfpetsc.errors import BreakdownError
from mfpetsc.geometry.survey import Geometry
from mfpetsc.parallel.memory import peak_megabytes
from mfpetsc.parallel.petsc import versions
from mfpetsc.results.record import STEP_CONTROL, Record, Series
from mfpetsc.results.summary import Summary
from mfpetsc.schemes.base import Scheme

_Scheme = TypeVar("_Scheme", bound=Scheme)


def _maps(geometry: Geometry) -> dict[str, Array]:
    maps = {} if geometry.fill is None else {"solid": (~geometry.fill).astype(np.int8)}
    if geometry.doors:
        maps["exit"] = np.zeros(geometry.mesh.shape, np.int16)
        for door in geometry.doors:
            maps["exit"][geometry.side(door)][geometry.taken(door)] = door.exit + 1
    return maps


def make_record(method: Method[_Scheme], session: Session[_Scheme], outcome: Outcome, ranks: int) -> Record:
    """Collective. The record's slices need the session's scheme, so write it before that is destroyed."""
    scheme, team, best = session.finest, session.team, outcome.trajectory
    for doubt in method.doubts(scheme, outcome):
        session.warn(doubt)
    count, idle = len(scheme.times), best.control is scheme.no_control
    series = {
        "density": Series(count, best.density.__getitem__),
        "adjoint": Series(count, None if best.adjoint is None else best.adjoint.__getitem__, fill=np.nan),
        "control": Series(
            count,
            None if idle else lambda k: np.moveaxis(scheme.control_at_points(best.control, k), 0, -1),
            True,
        ),
        STEP_CONTROL: as_series(scheme, best.control),
    }
    uncontrolled: float | None = best.cost
    if not idle:
        try:
            free = outcome.idle or scheme.forward(scheme.no_control)
            uncontrolled, series["density_uncontrolled"] = free.cost, Series(count, free.density.__getitem__)
        except BreakdownError as error:  # That must not cost the user the controlled result.
            uncontrolled = None
            session.warn(f"the sweep without control failed: {error}")
    lowest = min(float(values[scheme.cells.free].min(initial=np.inf)) for values in best.density)
    notes = session.notes()
    summary = Summary(
        name=session.problem.name,
        method=method.name,
        tolerance=session.problem.tolerance,
        status=outcome.status,
        optimality=outcome.optimality,
        hint=outcome.hint,
        warnings=session.warnings,
        cost=best.cost,
        cost_uncontrolled=uncontrolled,
        cost_history=session.progress.history or [best.cost],
        level_histories=[*session.progress.earlier, session.progress.history or [best.cost]],
        cost_error=outcome.cost_error,
        iterations=session.progress.iterations,
        sweeps=session.progress.sweeps,
        mass_initial=scheme.level.mass,
        mass_final=scheme.level.integrate(best.density[-1]),
        mass_exited=best.exited.tolist(),
        density_min=-team.max(-lowest),
        density_max=team.max(float(best.density.max())),
        ranks=ranks,
        ranks_used=team.size,
        seconds=notes.progress.seconds,
        peak_memory_mb=team.max(peak_megabytes()),
        versions=versions(),
    )
    notes, maps = replace(notes, summary=summary), _maps(session.geometry)
    return Record(scheme.grid.mesh, scheme.times, scheme.grid.box, series, notes, maps, session.problem.files)
