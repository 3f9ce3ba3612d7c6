"""Solve on finer and finer grids, and measure the errors of J, of ρ(T) and of ψ(0)."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array
from ..driver.jobs import Output
from ..driver.methods import optimise
from ..driver.observer import Observer, Relay
from ..driver.ranks import working_ranks
from ..driver.session import SCHEMES, Session
from ..errors import InputError, Interrupted
from ..parallel.team import Team, subteam
from ..problem.definition import Problem, vary
from ..results.folder import Folder, write_json
from ..results.record import FORMAT

QUANTITIES = ("cost", "density", "adjoint")
_TOLERANCE = 1e-8
"""The optimiser's own error must be far below the differences between grids."""


@dataclass(frozen=True)
class Plan:
    """`sizes` are the runs' relative spacings. With a `reference` size, the last run only serves to reach it."""

    problems: list[Problem]
    sizes: list[float]
    reference: float | None = None


def _tightened(problem: Problem) -> dict[str, Any]:
    solver = problem._specification.solver
    if solver.method == "paper":
        return {}
    return {
        "solver.tolerance": min(solver.tolerance, _TOLERANCE),
        "solver.max_iterations": 4 * solver.max_iterations,
    }


def by_halving(problem: Problem, refine: str, levels: int) -> Plan:
    """The problem's own grid is the coarsest, and its points are points of all the others."""
    specification, problems = problem._specification, []
    for factor in (2**level for level in range(levels)):
        overrides, steps = _tightened(problem), specification.steps
        if refine != "time":
            mesh = specification.mesh
            overrides["domain.points"] = mesh.with_intervals([factor * n for n in mesh.intervals]).points
        if refine != "space" and "nodes" in problem._tables["time"]:
            overrides["time.nodes"] = np.interp(
                np.arange(factor * steps + 1) / factor, np.arange(steps + 1), specification.times
            )
        elif refine != "space":
            overrides["time.steps"] = factor * steps
        problems.append(vary(problem, overrides))
    return Plan(problems, [0.5**level for level in range(levels)])


def through_steps(problem: Problem, steps: list[int], reference: int | None) -> Plan:
    """A run with twice the most steps lets the reference be extrapolated, where computing it would take long."""
    if len(steps) < 2 or steps != sorted(set(steps)) or (reference or math.inf) <= steps[-1]:
        raise InputError("--steps needs two or more increasing counts, all below --reference-steps")
    counts = [*steps, 2 * steps[-1]]
    problems = [vary(problem, _tightened(problem) | {"time.steps": count}) for count in counts]
    return Plan(problems, [1 / count for count in counts], 1 / reference if reference else 0.0)


def _solve(problem: Problem, coarsest: Problem, comm: Any, observer: Observer) -> dict[str, Array]:
    """The quantities, at the coarsest grid's points, on every rank."""
    specification, found = problem._specification, None
    observer.note(f"Solving with {specification.mesh.label} and {specification.steps} steps")
    with subteam(comm, 0 if comm.rank in working_ranks(specification, comm) else None) as team:
        if team:
            with Session(problem, team, Relay(observer)) as session:
                outcome = optimise(session)
                if outcome.status == "interrupted":
                    raise Interrupted("the study was stopped before its end")
                if outcome.status == "max_iterations" and specification.solver.paper.tolerance:
                    observer.warn("this run reached solver.max_iterations, which may spoil the orders")
                best, gather = outcome.trajectory, session.finest.grid.gather
                assert best.adjoint is not None
                pairs = zip(specification.mesh.intervals, coarsest._specification.mesh.intervals, strict=True)
                shared = tuple(slice(None, None, fine // coarse) for fine, coarse in pairs)[::-1]
                fields = (gather(best.density[-1])[shared], gather(best.adjoint[0])[shared])
                found = dict(zip(QUANTITIES, (np.array(best.cost), *fields), strict=True))
    return comm.bcast(found)


def _errors(plan: Plan, values: list[Array]) -> list[float | None]:
    if plan.reference is None:
        references: list[Any] = [*values[1:], None]
    else:  # value(h) = limit + a hᵖ + b hᵖ⁺¹, through the first run and the last two.
        order = SCHEMES[plan.problems[0]._specification.solver.method].order
        basis = [[1, h**order, h ** (order + 1)] for h in np.array([*plan.sizes, plan.reference]) / plan.sizes[0]]
        weights = np.linalg.solve(np.transpose([basis[0], basis[-3], basis[-2]]), basis[-1])
        references = [np.tensordot(weights, [values[0], *values[-2:]], 1)] * (len(values) - 1)
    return [
        None if reference is None else float(np.abs(value - reference).max() / (np.abs(reference).max() or 1))
        for value, reference in zip(values, references, strict=False)
    ]


def study(plan: Plan, comm: Any, observer: Observer, output: Output) -> dict[str, Any]:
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
            {
                "points": list(problem._specification.mesh.points),
                "steps": problem._specification.steps,
                "cost": float(runs[k]["cost"]),
                "errors": {name: errors[name][k] for name in QUANTITIES},
                "orders": {name: order(name, k) for name in QUANTITIES},
            }
            for k, problem in enumerate(plan.problems[: len(errors["cost"])])
        ]
        count = f"{1 / plan.reference:.0f} steps" if plan.reference else "the limit"
        reference = "the next finer grid" if plan.reference is None else f"the extrapolation to {count}"
        result = {"format": FORMAT, "name": plan.problems[0].name, "reference": reference, "rows": rows}

        def write() -> None:
            write_json(folder.path / "converge.json", result)
            if output.plots:
                from ..figures.studies import draw_convergence

                draw_convergence(result, SCHEMES[plan.problems[0]._specification.solver.method].order, folder.path)

        folder.team.on_root(write)
    return result
