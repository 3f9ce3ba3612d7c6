"""Solve on finer and finer grids, and measure the errors of J, of ρ(T) and of ψ(0)."""

import math
from dataclasses import asdict, dataclass, replace

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.driver.method import Task
from mfpetsc.driver.observer import Observer, Relay
from mfpetsc.driver.output import Output
from mfpetsc.driver.ranks import working_ranks
from mfpetsc.driver.session import Session
from mfpetsc.errors import InputError, Interrupted
from mfpetsc.parallel.team import Comm, Team, subteam
from mfpetsc.results.files import write_json
from mfpetsc.results.folder import Folder
from mfpetsc.results.studies import Convergence, GridErrors

QUANTITIES = ("cost", "density", "adjoint")


@dataclass(frozen=True)
class Plan:
    """`sizes` are the runs' relative spacings. With a `reference` size, the last run only serves to reach it."""

    problems: list[Task]
    sizes: list[float]
    reference: float | None = None


def _tightened(problem: Task) -> dict[str, object]:
    return {**problem.method.tightened(problem.specification.solver)}


def by_halving(problem: Task, refine: str, levels: int) -> Plan:
    """The problem's own grid is the coarsest, and its points are points of all the others."""
    specification, problems = problem.specification, []
    refine = "space" if specification.is_stationary else refine
    for factor in (2**level for level in range(levels)):
        overrides, steps = _tightened(problem), specification.steps
        if refine != "time":
            mesh = specification.mesh
            overrides["domain.points"] = mesh.with_intervals([factor * n for n in mesh.intervals]).points
        if refine != "space" and ("nodes" in problem.tables["time"] or specification.has_final):
            overrides["time.nodes"] = np.interp(
                np.arange(factor * steps + 1) / factor, np.arange(steps + 1), specification.times
            )
        elif refine != "space":
            overrides["time.steps"] = factor * steps
        problems.append(problem.vary(overrides))
    return Plan(problems, [0.5**level for level in range(levels)])


def through_steps(problem: Task, steps: list[int], reference: int | None) -> Plan:
    """A run with twice the most steps lets the reference be extrapolated, where computing it would take long."""
    if len(steps) < 2 or steps != sorted(set(steps)) or (reference or math.inf) <= steps[-1]:
        raise InputError("--steps needs two or more increasing counts, all below --reference-steps")
    counts = [*steps, 2 * steps[-1]]
    problems = [problem.vary(_tightened(problem) | {"time.steps": count}) for count in counts]
    return Plan(problems, [1 / count for count in counts], 1 / reference if reference else 0.0)


def _solve(problem: Task, coarsest: Task, comm: Comm, observer: Observer) -> dict[str, Array]:
    """The quantities, at the coarsest grid's points, on every rank."""
    specification, found = problem.specification, None
    problem = replace(problem, specification=replace(specification, solver=replace(specification.solver, accuracy={})))
    observer.note(f"Solving with {specification.label}")
    with subteam(comm, 0 if comm.rank in working_ranks(specification, comm) else None) as team:
        if team:
            with Session(problem, problem.method.scheme(), team, Relay(observer)) as session:
                outcome = problem.method.optimise(session, None)
                if outcome.status == "interrupted":
                    raise Interrupted("the study was stopped before its end")
                if outcome.status == "max_iterations" and problem.tolerance:
                    observer.warn("this run reached solver.max_iterations, which may spoil the orders")
                best, gather = outcome.trajectory, session.finest.grid.gather
                assert best.adjoint is not None
                pairs = zip(specification.mesh.intervals, coarsest.specification.mesh.intervals, strict=True)
                shared = tuple(slice(None, None, fine // coarse) for fine, coarse in pairs)[::-1]
                density, times = best.density[-1], specification.times
                if specification.has_final:  # That is given, so take it halfway.
                    place = float(np.interp(times[-1] / 2, times, np.arange(len(times))))
                    density = (1 - place % 1) * best.density[int(place)] + place % 1 * best.density[int(place) + 1]
                fields = (np.array([gather(own)[shared] for own in values]) for values in (density, best.adjoint[0]))
                found = dict(zip(QUANTITIES, (np.array(best.cost), *fields), strict=True))
    return comm.bcast(found)


def _errors(plan: Plan, values: list[Array]) -> list[float | None]:
    if plan.reference is None:
        references: list[Array | None] = [*values[1:], None]
    else:  # value(h) = limit + a hᵖ + b hᵖ⁺¹, through the first run and the last two.
        order = plan.problems[0].method.order
        basis = [[1, h**order, h ** (order + 1)] for h in np.array([*plan.sizes, plan.reference]) / plan.sizes[0]]
        weights = np.linalg.solve(np.transpose([basis[0], basis[-3], basis[-2]]), basis[-1])
        references = [np.tensordot(weights, [values[0], *values[-2:]], 1)] * (len(values) - 1)
    return [
        None if reference is None else float(np.abs(value - reference).max() / (np.abs(reference).max() or 1))
        for value, reference in zip(values, references, strict=False)
    ]


def study(plan: Plan, comm: Comm, observer: Observer, output: Output) -> Convergence:
    """Run the plan, and write converge.json and its figure. Collective."""
    with Folder(output.folder, Team(comm)) as folder:
        folder.ensure_own_figures("converge.json")
        if folder.has("converge.json") and not output.force:
            raise InputError(f"{folder.path} already holds a study. Replace it with --force, or choose another --out")
        runs = [_solve(problem, plan.problems[0], comm, observer) for problem in plan.problems]
        errors = {name: _errors(plan, [run[name] for run in runs]) for name in QUANTITIES}

        def order(name: str, k: int) -> float | None:
            coarse, fine = errors[name][k - 1] if k else None, errors[name][k]
            return math.log(coarse / fine) / math.log(plan.sizes[k - 1] / plan.sizes[k]) if coarse and fine else None

        rows = [
            GridErrors(
                points=list(problem.specification.mesh.points),
                steps=problem.specification.steps * (not problem.specification.is_stationary),
                cost=float(runs[k]["cost"]),
                errors={name: errors[name][k] for name in QUANTITIES},
                orders={name: order(name, k) for name in QUANTITIES},
            )
            for k, problem in enumerate(plan.problems[: len(errors["cost"])])
        ]
        count = f"{1 / plan.reference:.0f} steps" if plan.reference else "the limit"
        reference = "the next finer grid" if plan.reference is None else f"the extrapolation to {count}"
        result = Convergence(name=plan.problems[0].name, reference=reference, rows=rows)

        def write() -> None:
            write_json(folder.path / "converge.json", asdict(result))
            if output.plots:
                from mfpetsc.figures.studies import draw_convergence

                draw_convergence(result, plan.problems[0].method.order, folder.path)

        folder.team.on_root(write)
    return result
