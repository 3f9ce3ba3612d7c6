"""Turn the outcome of a run into a record, with its summary and its warnings."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from mfpetsc.arrays import Array, along
from mfpetsc.driver.controls import as_series
from mfpetsc.driver.method import Method
from mfpetsc.driver.session import Outcome, Session
from mfpetsc.errors import BreakdownError
from mfpetsc.geometry.survey import Geometry
from mfpetsc.parallel.memory import peak_megabytes
from mfpetsc.parallel.petsc import versions
from mfpetsc.results.record import STEP_CONTROL, Record, Series
from mfpetsc.results.summary import Summary
from mfpetsc.schemes.base import Scheme, Trajectory
from mfpetsc.space.transfer import gather_masses, transfer_points

_Scheme = TypeVar("_Scheme", bound=Scheme)


def _thin_walls(geometry: Geometry, free: Array) -> Array:
    """Bit a is set where a wall parts a free point from the next free one along axis a."""
    walls, mesh = np.zeros(free.shape, np.int8), geometry.mesh
    for axis in range(mesh.dimension):
        parted = free & np.roll(free, -1, -1 - axis) & (geometry.areas(mesh.whole, axis) == 0)
        parted[along(axis, -1)] &= mesh.periodic[axis]
        walls |= parted.astype(np.int8) << axis
    return walls


def _maps(geometry: Geometry) -> dict[str, Array]:
    maps = {}
    if geometry.cuts:
        volumes = geometry.shown_volumes()
        maps = {"solid": (volumes == 0).astype(np.int8), "volume": volumes, "wall": _thin_walls(geometry, volumes > 0)}
    if geometry.doors:
        maps["exit"] = np.zeros(geometry.mesh.shape, np.int16)
        for door in geometry.doors:
            maps["exit"][geometry.side(door)][geometry.taken(door)] = door.exit + 1
    return maps


def _shown(trajectory: Trajectory, own: Scheme, other: Scheme) -> Trajectory:
    """A trajectory on the coarser mesh of another scheme, with the same steps and the same share of mass left."""
    if other is own:
        return trajectory
    control, adjoint = other.no_control, trajectory.adjoint
    if trajectory.control is not own.no_control:
        with own.transfer_to(other) as transfer:
            control = transfer(trajectory.control)
    if adjoint is not None:
        adjoint = np.array([transfer_points(values, own.grid, own.cells.free, other.grid) for values in adjoint])
    scale = other.level.mass / own.level.mass
    masses = gather_masses(trajectory.density * own.cells.volume, own.grid, other.grid, other.cells.holding)
    density = scale * masses * other.cells.per_volume
    density[0] = other.level.initial * other.cells.holding
    return Trajectory(control, density, trajectory.cost, scale * trajectory.exited, adjoint)


def make_record(method: Method[_Scheme], session: Session[_Scheme], outcome: Outcome, ranks: int) -> Record:
    """Collective. The record's slices need the session's scheme, so write it before that is destroyed."""
    own, scheme, team = session.finest, session.shown_on, session.team
    for doubt in method.doubts(own, outcome):
        session.warn(doubt)
    best = _shown(outcome.trajectory, own, scheme)
    count, idle = len(scheme.times), best.control is scheme.no_control
    maps, shown, adjoint = _maps(scheme.level.geometry), scheme.cells.shown, best.adjoint
    free = scheme.cells.free if "solid" not in maps else maps["solid"][scheme.grid.box] == 0
    series = {
        "density": Series(count, lambda k: shown(best.density[k])),
        "adjoint": Series(count, None if adjoint is None else lambda k: adjoint[k] * free, fill=np.nan),
        "control": Series(
            count,
            None if idle else lambda k: np.moveaxis(scheme.control_at_points(best, k) * free, 0, -1),
            True,
        ),
        STEP_CONTROL: as_series(scheme, best.control),
    }
    uncontrolled: float | None = best.cost
    if not idle:
        try:
            left = _shown(outcome.idle or own.forward(own.no_control), own, scheme)
            uncontrolled, series["density_uncontrolled"] = left.cost, Series(count, lambda k: shown(left.density[k]))
        except BreakdownError as error:  # That must not cost the user the controlled result.
            uncontrolled = None
            session.warn(f"the sweep without control failed: {error}")
    ranges = [(-v[free].min(initial=np.inf), v.max()) for v in map(shown, best.density)]
    lowest, highest = team.max(np.max(ranges, axis=0)).tolist()
    notes, bar = session.notes(), outcome.error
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
        cost_error=bar.total if bar else None,
        cost_error_space=bar.space if bar else None,
        cost_error_time=bar.time if bar else None,
        points=list(scheme.grid.mesh.points),
        steps=len(scheme.steps),
        iterations=session.progress.iterations,
        sweeps=session.progress.sweeps,
        mass_initial=scheme.level.mass,
        mass_final=scheme.level.integrate(best.density[-1]),
        mass_exited=best.exited.tolist(),
        density_min=-lowest,
        density_max=highest,
        ranks=ranks,
        ranks_used=team.size,
        seconds=notes.progress.seconds,
        peak_memory_mb=team.max(peak_megabytes()),
        versions=versions(),
    )
    notes = replace(notes, summary=summary)
    return Record(scheme.grid.mesh, scheme.times, scheme.grid.box, series, notes, maps, session.problem.files)
