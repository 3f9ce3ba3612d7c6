"""Turn the outcome of a run into a record, with its summary and its warnings."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.driver.controls import as_series
from mfpetsc.driver.figures import figures_of
from mfpetsc.driver.maps import maps_of
from mfpetsc.driver.method import Method
from mfpetsc.driver.session import Outcome, Session
from mfpetsc.equations.scheme import BOOKS, BORN, DIED, ENTERED, SWITCHED, Scheme, Trajectory
from mfpetsc.errors import BreakdownError
from mfpetsc.model.figures import final_distance, mass
from mfpetsc.parallel.memory import peak_megabytes
from mfpetsc.parallel.petsc import versions
from mfpetsc.problem.definition.schema import POSITION, Population
from mfpetsc.results.record import NET_CONTROL, Record, Series, stored_name
from mfpetsc.results.summary import PopulationSummary, Summary
from mfpetsc.space.transfer import gather_masses, transfer_points

_Scheme = TypeVar("_Scheme", bound=Scheme)


def _shown(trajectory: Trajectory, own: Scheme, other: Scheme) -> Trajectory:
    """A trajectory on the coarser mesh of another scheme, with the same steps and the same share of mass left."""
    if other is own:
        return trajectory
    control, adjoint = other.no_control, trajectory.adjoint
    if trajectory.control is not own.no_control:
        with own.transfer_to(other) as transfer:
            control = transfer(np.asarray(trajectory.control))
    if adjoint is not None:
        adjoint = transfer_points(adjoint, own.grid, own.cells.free, other.grid)
    level, scale = other.level, 1 + (other.level.masses / own.level.masses - 1) * (not own.problem.is_open)
    masses = gather_masses(np.asarray(trajectory.density) * own.cells.volume, own.grid, other.grid, level.holding)
    density = level.by_population(scale) * masses * level.per_volume
    density[0] = level.initial * level.holding
    exchanged = None if trajectory.exchanged is None else scale[:, None] * trajectory.exchanged
    shown = Trajectory(control, density, trajectory.costs, scale[:, None] * trajectory.exited, adjoint)
    return replace(shown, states=trajectory.states, prices=trajectory.prices, exchanged=exchanged)


def _fields(scheme: Scheme, best: Trajectory, left: Trajectory | None, free: Array) -> dict[str, Series]:
    """Each population's and, if there are several, the sum of their densities."""
    count, shown, adjoint = len(scheme.shown_times), scheme.cells.shown, best.adjoint
    idle, factors = best.control is scheme.no_control, [scheme.level.discount(time) for time in scheme.times]
    net = np.broadcast_to(0.0, (scheme.control_shape[0], *scheme.net_shape[1:]))
    if not idle:
        net = scheme.net_control(best)
    densities = {"density": best.density} | ({"density_uncontrolled": left.density} if left else {})

    def of(p: int) -> dict[str, Series]:
        controls = scheme.problem.populations[p].controls
        is_shown = np.array([free | (own.depends_on != POSITION) for own in controls])

        def control(k: int) -> Array:
            return np.moveaxis(scheme.control_at_node(best, net, k)[p][: len(controls)] * is_shown, 0, -1)

        return {name: Series(count, partial(lambda v, k: shown(v[k, p]), v)) for name, v in densities.items()} | {
            "adjoint": Series(
                count, None if adjoint is None else lambda k: adjoint[k, p] * free / factors[k], fill=np.nan
            ),
            "control": Series(count, None if idle else control, len(controls)),
        }

    series = {name: Series(count, partial(lambda v, k: shown(v[k].sum(axis=0)), v)) for name, v in densities.items()}
    for p, group in enumerate(scheme.problem.groups):
        series |= {stored_name(name, group): field for name, field in of(p).items()}
    if net.shape != scheme.control_shape:
        series |= as_series(scheme, NET_CONTROL, net)
    return series | as_series(scheme, scheme.control_name, best.control)


def _range(scheme: Scheme, densities: Iterable[Array], free: Array) -> tuple[float, float]:
    ranges = [(-v[free].min(initial=np.inf), v.max()) for v in map(scheme.cells.shown, densities)]
    lowest, highest = scheme.team.max(np.max(ranges, axis=0)).tolist()
    return -lowest, highest


def _named_controls(population: Population) -> dict[str, str] | None:
    found = {own.label: own.depends_on for own in population.controls}
    return found if population.controls.is_named or set(found.values()) != {POSITION} else None


def _books(scheme: Scheme, best: Trajectory) -> tuple[Array, Array, Array]:
    """By population: the initial mass, the final one, and what was exchanged."""
    final = mass(scheme.couplings)(scheme.horizon, best.density[-1])
    exchanged = np.zeros((len(final), len(BOOKS))) if best.exchanged is None else best.exchanged
    return final if scheme.problem.is_stationary else scheme.level.initial_masses, final, exchanged


def _shares(
    scheme: Scheme, best: Trajectory, left: Trajectory | None, distances: Array, free: Array
) -> dict[str, PopulationSummary]:
    shares, (initial, remaining, exchanged) = {}, _books(scheme, best)
    for p, population in enumerate(scheme.level.populations):
        lowest, highest = _range(scheme, (density[p] for density in best.density), free)
        shares[population.definition.name] = PopulationSummary(
            cost=float(best.costs[p]),
            cost_uncontrolled=float(left.costs[p]) if left else None,
            mass_initial=float(initial[p]),
            mass_final=float(remaining[p]),
            mass_exited=best.exited[p].tolist(),
            density_min=lowest,
            density_max=highest,
            final_distance=None if population.final is None else float(distances[p]),
            controls=_named_controls(population.definition),
            mass_born=float(exchanged[p, BORN]),
            mass_entered=float(exchanged[p, ENTERED]),
            mass_died=float(exchanged[p, DIED]),
            mass_switched=float(exchanged[p, SWITCHED]),
        )
    return shares


def make_record(method: Method[_Scheme], session: Session[_Scheme], outcome: Outcome, ranks: int) -> Record:
    """Collective. The record's slices need the session's scheme, so write it before that is destroyed."""
    own, scheme, team = session.finest, session.shown_on, session.team
    for doubt in method.doubts(own, outcome):
        session.warn(doubt)
    best, maps = _shown(outcome.trajectory, own, scheme), maps_of(scheme.level.geometry, scheme.problem)
    free = scheme.cells.free if "solid" not in maps else maps["solid"][scheme.grid.box] == 0
    left: Trajectory | None = best
    if not own.has_uncontrolled:
        left = None
    elif best.control is not scheme.no_control:
        try:
            left = _shown(outcome.idle or session.uncontrolled(), own, scheme)
        except BreakdownError as error:  # That must not cost the user the controlled result.
            left = None
            session.warn(f"the sweep without control failed: {error}")
    series = _fields(scheme, best, None if left is best else left, free)
    lowest, highest = _range(scheme, (density.sum(axis=0) for density in best.density), free)
    distances = final_distance(own.couplings)(own.horizon, outcome.trajectory.density[-1])
    is_named = bool(own.problem.populations[0].name)
    session.keep_prices(best.prices)
    notes, bar, (initial, final, exchanged) = session.notes(), outcome.error, _books(scheme, best)
    entries, curves = figures_of(own, outcome.trajectory, bar)
    summary = Summary(
        name=session.problem.name,
        method=method.name,
        tolerance=session.problem.tolerance,
        status=outcome.status,
        optimality=outcome.optimality,
        exploitability=outcome.exploitability,
        final_distance=float(distances.max()) if own.problem.has_final else None,
        hint=outcome.hint,
        warnings=session.warnings,
        cost=best.cost,
        cost_uncontrolled=left.cost if left else None,
        cost_history=session.progress.history or [best.cost],
        level_histories=[*session.progress.earlier, session.progress.history or [best.cost]],
        cost_error=bar.total if bar else None,
        cost_error_space=bar.space if bar else None,
        cost_error_time=bar.time if bar else None,
        points=list(scheme.grid.mesh.points),
        steps=len(scheme.shown_times) - 1,
        iterations=session.progress.iterations,
        sweeps=session.progress.sweeps,
        mass_initial=float(initial.sum()),
        mass_final=float(final.sum()),
        mass_born=float(exchanged[:, BORN].sum()),
        mass_entered=float(exchanged[:, ENTERED].sum()),
        mass_died=float(exchanged[:, DIED].sum()),
        mass_exited=best.exited.sum(axis=0).tolist(),
        density_min=lowest,
        density_max=highest,
        populations=_shares(scheme, best, left, distances, free) if is_named else None,
        controls=_named_controls(own.problem.populations[0]) if len(own.problem.populations) == 1 else None,
        stationary=own.problem.is_stationary,
        made_progress=outcome.made_progress,
        **entries,
        ranks=ranks,
        ranks_used=team.size,
        seconds=notes.progress.seconds,
        peak_memory_mb=team.max(peak_megabytes()),
        versions=versions(),
    )
    notes = replace(notes, summary=summary)
    files = session.problem.files
    return Record(scheme.grid.mesh, scheme.shown_times, scheme.grid.box, series, notes, maps, files, curves)
