"""Turn the outcome of a run into a record, with its summary and its warnings."""

from typing import Any

import numpy as np

from .. import __version__
from ..arrays import Array
from ..errors import BreakdownError
from ..parallel.diagnosis import mpi_library
from ..parallel.environment import start_mpi
from ..parallel.memory import peak_megabytes
from ..problem.definition import export
from ..problem.geometry import Geometry
from ..results.record import FORMAT, STEP_CONTROL, Record, Series
from ..schemes.conservative import Conservative
from .controls import as_series
from .session import Outcome, Session


def versions() -> dict[str, str]:
    from petsc4py import PETSc
    from slepc4py import SLEPc

    petsc, slepc = (".".join(map(str, library.Sys.getVersion())) for library in (PETSc, SLEPc))
    return {"mfpetsc": __version__, "petsc": petsc, "slepc": slepc, "mpi": mpi_library(start_mpi())}


def _warn_if_unresolved(session: Session, outcome: Outcome) -> None:
    scheme, trajectory = session.finest, outcome.trajectory
    if not isinstance(scheme, Conservative):
        return
    if (peclet := scheme.peclet_number(trajectory)) > 2:
        session.warn(
            f"the grid does not resolve the diffusion (cell Péclet number {peclet:.3g}), so it smears the density "
            "more than sigma does. Raise domain.points"
        )
    density = trajectory.density
    changes = [np.vdot(np.abs(density[k + 1] - density[k]), scheme.cells.volume) for k in range(len(density) - 1)]
    if (moved := session.team.sum(np.array(changes)).max() / (2 * scheme.mass)) > 0.4:
        session.warn(
            f"the time steps do not resolve the motion: {moved:.0%} of the mass moves in one. "
            "Raise time.steps, or time.grading if it happens at the start"
        )
    if scheme.jam_density and (peak := session.team.max(density.max())) > 1.1 * scheme.jam_density:
        session.warn(
            f"the density reaches {peak:.3g}, and model.selectivity changes sign at {scheme.jam_density:.3g}. "
            "Raise time.steps, and write max(..., 0) if the control should not act backwards"
        )
    if outcome.status == "converged" and (outcome.cost_error or 0) > 0.05 * abs(trajectory.cost):
        session.warn(
            "the cost changes much from one level to the next. Raise domain.points and time.steps to resolve it"
        )


def _maps(geometry: Geometry) -> dict[str, Array]:
    maps = {} if geometry.fill is None else {"solid": (~geometry.fill).astype(np.int8)}
    if geometry.doors:
        maps["exit"] = np.zeros(geometry.mesh.shape, np.int16)
        for door in geometry.doors:
            maps["exit"][geometry.side(door)][door.cover >= min(0.5, door.cover.max())] = door.exit + 1
    return maps


def make_record(session: Session, outcome: Outcome, ranks: int) -> Record:
    """Collective. The record's slices need the session's scheme, so write it before that is destroyed."""
    scheme, team, best = session.finest, session.team, outcome.trajectory
    _warn_if_unresolved(session, outcome)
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
        scheme.trace_bytes = 0
        try:
            free = scheme.forward(scheme.no_control)
            uncontrolled, series["density_uncontrolled"] = free.cost, Series(count, free.density.__getitem__)
        except BreakdownError as error:  # That must not cost the user the controlled result.
            uncontrolled = None
            session.warn(f"the sweep without control failed: {error}")
    lowest = min(float(values[scheme.cells.free].min(initial=np.inf)) for values in best.density)
    summary: dict[str, Any] = {
        "format": FORMAT,
        "name": session.problem.name,
        "method": session.specification.solver.method,
        "tolerance": session.specification.solver.active_tolerance,
        "status": outcome.status,
        "hint": outcome.hint,
        "warnings": session.warnings,
        "cost": best.cost,
        "cost_uncontrolled": uncontrolled,
        "cost_history": session.progress.history or [best.cost],
        "level_histories": [*session.progress.earlier, session.progress.history or [best.cost]],
        "cost_error": outcome.cost_error,
        "iterations": session.progress.iterations,
        "sweeps": session.progress.sweeps,
        "mass_initial": scheme.mass,
        "mass_final": scheme.integrate(best.density[-1]),
        "mass_exited": best.exited.tolist(),
        "density_min": -team.max(-lowest),
        "density_max": team.max(float(best.density.max())),
        "ranks": ranks,
        "ranks_used": team.size,
        "seconds": session.seconds,
        "peak_memory_mb": team.max(peak_megabytes()),
        "versions": versions(),
    }
    notes = {"summary": summary, "fingerprint": session.fingerprint, "progress": session.progress_notes()}
    files = export(session.problem)
    return Record(scheme.grid.mesh, scheme.times, scheme.grid.box, series, notes, _maps(session.geometry), files)
