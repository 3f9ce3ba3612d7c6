"""Run the agents through a stored result, and write agents.json."""

import math
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.driver.method import Task
from mfpetsc.driver.observer import Observer
from mfpetsc.errors import InputError
from mfpetsc.methods import METHODS
from mfpetsc.parallel.memory import available_per_rank, format_bytes, peak_megabytes
from mfpetsc.parallel.team import Team
from mfpetsc.problem.definition.files import read_definition
from mfpetsc.problem.definition.schema import Specification
from mfpetsc.results.archive import Archive, open_result
from mfpetsc.results.files import write_json
from mfpetsc.results.folder import Folder
from mfpetsc.results.record import NET_CONTROL, STEP_CONTROL, stored_name
from mfpetsc.results.studies import AgentsReport
from mfpetsc.results.summary import Summary
from mfpetsc.studies.agents.dynamics import Dynamics
from mfpetsc.studies.agents.herd import Herd

_DRAWN = 1500
"""The most agents in a figure."""
_BINS = (40, 12, 6)
_AT_REST = (2, 40)
"""The agents of a stationary result are followed for so many of its time scales, in so many steps."""


def _problem_of(archive: Archive) -> Task:
    path = archive.path.with_name("problem.toml")
    if any("<callable" in value for value in archive.notes.fingerprint.values()):
        raise InputError(f"{path} cannot be run: the problem had Python callables. Give it as expressions")
    problem = read_definition(path, {}, METHODS)
    if problem.fingerprint != archive.notes.fingerprint:
        raise InputError(f"{path} has changed since the result was computed. Restore it, or run it again")
    return problem


def _over_time(archive: Archive) -> tuple[Specification, float]:
    """The problem that the agents live through, and the factor that makes their costs the result's."""
    problem = replace(_problem_of(archive).specification, mesh=archive.mesh)
    if not problem.is_stationary:
        return replace(problem, times=archive.times), 1.0
    times = np.linspace(0, _AT_REST[0] * problem.horizon, _AT_REST[1] + 1)
    states = tuple(replace(own, initial=archive.notes.progress.numbers[own.name][0]) for own in problem.states)
    lived = replace(problem, times=times, states=states, discount=0.0, is_stationary=False)
    return lived, 1 / (times[-1] * (problem.discount or 1))


def _control(archive: Archive, dynamics: Dynamics, step: int) -> Array:
    """The control during a step, at the grid points, shaped (population, control, *mesh)."""
    controls, level, step = [], dynamics.level, step * (not archive.summary.stationary)
    for group in dynamics.problem.groups:
        if (name := stored_name(NET_CONTROL, group)) in archive:
            controls.append(np.moveaxis(archive.slice(name, step), -1, 0).astype(float))
            continue
        name = stored_name(STEP_CONTROL, group)
        values = np.moveaxis(archive.slice(name, step), -1, 0)
        if archive.shape(name)[0] == len(archive.times):
            controls.append((values + np.moveaxis(archive.slice(name, step + 1), -1, 0)) / 2)
        else:
            controls.append(level.grid.edges_to_points(values, level.cells.open))
    padded = np.zeros((len(controls), dynamics.problem.components, *level.grid.shape))
    for entries, own in zip(padded, controls, strict=True):
        entries[: len(own)] = own
    return padded


def _densities(archive: Archive, problem: Specification, k: int) -> Array:
    k *= not archive.summary.stationary
    return np.array([archive.slice(stored_name("density", group), k) for group in problem.groups])


def _distance(difference: Array) -> float:
    """The L¹ norm over fixed bins. Over single cells it would measure the grid and not the agents."""
    bins = _BINS[difference.ndim - 1]
    for axis, count in enumerate(difference.shape):
        difference = np.add.reduceat(difference, np.unique(np.arange(bins) * count // bins), axis)
    return float(np.abs(difference).sum())


def _sample(herd: Herd) -> Array:
    """The positions of this rank's share of the drawn agents, with NaN for those that have left."""
    parts = [np.zeros((herd.mesh.dimension, 0))]
    for batch in herd.agents.batches:
        count = min(-(-batch.size * _DRAWN // herd.agents.count), batch.size)
        present = np.searchsorted(batch.inside, count)
        parts.append(np.full((len(batch.positions), count), np.nan))
        parts[-1][:, batch.inside[:present]] = batch.positions[:, :present]
    return np.concatenate(parts, axis=1)


def _disagreements(report: AgentsReport, summary: Summary, dimension: int) -> Iterator[str]:
    """Beyond the noise of the sample and the error bar, with a little room for the agents' own time steps."""
    remedy = "Raise domain.points and time.steps, or --count if the agents interact strongly"
    bar = 0.02 * abs(summary.cost) if summary.cost_error is None else summary.cost_error
    allowed = 4 * report.cost_standard_error + 2 * bar + abs(report.cost_bias) + 0.005 * abs(summary.cost)
    if abs(report.cost - summary.cost) > allowed + 1e-9 * summary.mass_initial:
        yield (
            f"the agents and the density disagree: their costs are {report.cost:.4g} and {summary.cost:.4g}, "
            f"and their errors explain a difference of {allowed:.2g}. {remedy}"
        )
    share = min(max(report.exited_fraction_mean_field, 0), 1)
    if (
        abs(report.exited_fraction - share)
        > 4 * math.sqrt((share * (1 - share) + 1 / report.count) / report.count) + 0.03
    ):
        yield f"the agents and the density disagree: {report.exited_fraction:.1%} and {share:.1%} leave. {remedy}"
    if (
        report.density_distance
        > 2 * math.sqrt(_BINS[dimension - 1] ** dimension * max(len(summary.groups), 1) / report.count) + 0.1
    ):
        yield f"the agents and the density disagree on where {report.density_distance / 2:.0%} of the mass is. {remedy}"


def drive_agents(result: Path, count: int, seed: int, team: Team, observer: Observer, plots: bool) -> AgentsReport:
    """Collective."""
    with ExitStack() as stack:
        archive = stack.enter_context(open_result(result))
        summary, (problem, factor) = archive.summary, _over_time(archive)
        times = problem.times
        need = count / team.size * 8 * (3 + problem.mesh.dimension + 2 * 2**problem.mesh.dimension)
        if need > (available := available_per_rank(team)):
            raise InputError(
                f"--count {count} needs {format_bytes(need)} per rank, and {format_bytes(available)} is available"
            )
        stack.enter_context(Folder(result, team))
        start = _densities(archive, problem, 0) if summary.stationary else None
        dynamics = stack.enter_context(Dynamics(problem, count, seed, team, start))
        herds, level, distances = dynamics.herds, dynamics.level, []
        samples, density = [[_sample(herd)] for herd in herds], _densities(archive, problem, 0)
        volumes = archive.maps.get("volume", level.cells.volume)
        with team.watching(observer.stop_reason):
            for k in range(problem.steps):
                before, density = density, _densities(archive, problem, k + 1)
                middle, control = (times[k] + times[k + 1]) / 2, _control(archive, dynamics, k)
                prices = {own.name: float(np.interp(middle, *archive.numbers[own.name])) for own in problem.prices}
                dynamics.advance(times[k], times[k + 1], control, prices, (before + density) / 2)
                distances.append(sum(map(_distance, dynamics.masses - density * volumes)))
                for sample, herd in zip(samples, herds, strict=True):
                    sample.append(_sample(herd))
                observer.step("agents", k + 1, len(times) - 1)
        dynamics.finish()
        costs, (left, present) = factor * dynamics.costs, dynamics.exited_masses
        exited = (left / np.where(present > 0, present, present.sum())).round(12)
        span = times[-1] if summary.stationary else 1.0
        whole = summary.mass_initial + span * (summary.mass_born + summary.mass_entered)
        report = AgentsReport(
            count=count,
            seed=seed,
            cost=float(costs.sum()),
            cost_standard_error=factor * dynamics.standard_error,
            cost_bias=factor * float(dynamics.bias.sum()),
            cost_mean_field=summary.cost,
            exited_fraction=round(float(left.sum() / present.sum()), 12),
            exited_fraction_mean_field=span * sum(summary.mass_exited) / whole,
            density_distance=float(np.average(distances, weights=np.diff(times)) / sum(herd.mass for herd in herds)),
            populations={
                name: {"cost": float(costs[p]), "cost_mean_field": own.cost, "exited_fraction": float(exited[p])}
                for p, (name, own) in enumerate((summary.populations or {}).items())
            }
            or None,
            peak_memory_mb=team.max(peak_megabytes()),
        )
        report = replace(report, warnings=list(_disagreements(report, summary, problem.mesh.dimension)))
        for message in report.warnings:
            observer.warn(message)
        paths = [team.gather(np.array(sample)) for sample in samples]

        def write() -> None:
            write_json(result / "agents.json", asdict(report))
            if plots:
                from mfpetsc.figures.agents import draw_agents

                draw_agents(archive, times, [np.concatenate(own, axis=2) for own in paths], dynamics.masses, report)

        team.on_root(write)
    return report
