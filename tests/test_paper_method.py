import json
from pathlib import Path

import numpy as np
import pytest
from support import PAPER, PAPER_CASES, SMALL, cli, sets, solve

PAPER_METHOD = {"solver.method": "paper"}


@pytest.mark.slow
@pytest.mark.parametrize("case", PAPER_CASES)
def test_cost_history_is_the_papers(case):
    solution = solve(case, PAPER_METHOD)
    assert solution.status == "converged"
    tolerance = 1e-3 if case == "hegselmann-krause" else 1e-4
    assert solution.cost_history == pytest.approx(PAPER["cost_history"][case], rel=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "horizon", "iterations", "reference"),
    [pytest.param(*case, marks=pytest.mark.exhaustive) for case in (("sznajd", 4, 30, 40000), ("crowd", 2, 20, 5000))],
)
def test_order_study_is_the_papers(case, horizon, iterations, reference):
    settings = PAPER_METHOD | {
        "domain.points": 200,
        "time.horizon": horizon,
        "solver.max_iterations": iterations,
        "solver.paper.first_step": 0.1,
        "solver.paper.step_range": [0.1, 0.1],
        "solver.paper.tolerance": 0,
    }
    steps = ",".join(map(str, PAPER["order_study"]["steps"]))
    cli(
        "converge",
        case,
        *sets(settings),
        "--steps",
        steps,
        "--reference-steps",
        reference,
        "--out",
        "study",
        timeout=600,
    )
    rows = json.loads(Path("study/converge.json").read_text())["rows"]
    for name, expected in PAPER["order_study"][case].items():
        assert [row["errors"][name] for row in rows] == pytest.approx(expected, rel=0.06)
        assert [row["orders"][name] for row in rows[1:]] == pytest.approx([1] * 4, abs=0.15)


@pytest.mark.parametrize("case", ["sznajd", "hegselmann-krause", "crowd"])
def test_routes_give_the_same_descent(case):
    settings = PAPER_METHOD | SMALL | {"solver.max_iterations": 2, "time.horizon": 1}
    histories = [
        solve(case, settings | {"solver.exponential": route}).cost_history
        for route in ("dense", "krylov", "shift-invert")
    ]
    assert histories[1] == pytest.approx(histories[0], rel=1e-8)
    assert histories[2] == pytest.approx(histories[0], rel=1e-8)


def test_uneven_steps_solve_the_heat_equation_exactly_in_time():
    heat = {
        "model.interaction": 0,
        "model.initial": "1 + cos(pi * x)",
        "model.normalize": False,
        "cost.running": 0,
    }
    solution = solve("sznajd", PAPER_METHOD | heat | {"domain.points": 401, "time.nodes": [0, 0.1, 3, 3.5, 8]})
    expected = 1 + np.exp(-0.01 * np.pi**2 * solution.t[:, None]) * np.cos(np.pi * solution.x)
    assert solution.density == pytest.approx(expected, abs=1e-5)
