import json
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from support import PAPER_CASES, SMALL, cli, everything, linear_quadratic, solve

from mfpetsc.driver.observer import Observer
from mfpetsc.parallel.team import Team
from mfpetsc.studies.agents import drive_agents


def drive(count, seed=0):
    with np.errstate(all="ignore"):
        return asdict(drive_agents(Path("out"), count, seed, Team(MPI.COMM_WORLD), Observer(), plots=False))


@pytest.mark.slow
@pytest.mark.parametrize("case", PAPER_CASES)
def test_agents_pay_the_mean_field_cost(case):
    solution = solve(case, {"domain.points": 401, "time.steps": 100, "solver.tolerance": 1e-3})
    solution.save("out", plots=False)
    report = drive(50000)
    assert report["cost"] == pytest.approx(solution.cost, rel=0.02)
    assert report["exited_fraction"] == pytest.approx(report["exited_fraction_mean_field"], abs=0.005)


@pytest.mark.parametrize("points", [[161], [81, 71]], ids=str)
def test_agents_pay_the_linear_quadratic_minimum(points):
    tables, minimum = linear_quadratic(points, 20)
    solve(tables).save("out", plots=False)
    assert drive(50000)["cost"] == pytest.approx(minimum, rel=0.02)


@pytest.mark.slow
def test_agents_leave_the_room_as_the_density_does():
    """At a shorter horizon, so that some are still inside."""
    solution = solve("evacuation-2d", {"time.horizon": 1.8, "time.steps": 36, "solver.tolerance": 1e-2})
    solution.save("out", plots=False)
    report = drive(30000)
    assert 0.2 < report["exited_fraction_mean_field"] < 0.9
    assert report["exited_fraction"] == pytest.approx(report["exited_fraction_mean_field"], abs=0.015)
    assert report["cost"] == pytest.approx(solution.cost, rel=0.02)


@pytest.mark.parametrize(("dimension", "points"), [(1, [101]), (3, [31, 24, 15])])
def test_agents_follow_every_feature_of_the_model(dimension, points):
    grid = {"domain.points": points, "time.horizon": 0.7, "time.steps": 12, "solver.tolerance": 1e-2}
    solution = solve(everything(dimension), grid)
    solution.save("out", plots=False)
    report = drive(40000)
    assert report["cost"] == pytest.approx(solution.cost, rel=0.03)
    assert report["exited_fraction"] == pytest.approx(report["exited_fraction_mean_field"], abs=0.01)


def test_no_agent_crosses_a_thin_wall():
    solve(
        everything(2),
        {
            "domain.obstacle": "abs(x - 0.6 + 0.2 * y) < 0.01",
            "exits": [{"where": "x == 1", "beta": "inf"}],
            "model.initial": "x < 0.2",
            "solver.tolerance": 0.1,
        },
    ).save("out", plots=False)
    assert drive(5000)["exited_fraction"] == 0


def test_distance_falls_like_the_root_of_the_count_and_the_error_is_the_spread():
    solve(linear_quadratic([201], 10)[0]).save("out", plots=False)
    reports = [drive(250, seed) for seed in range(30)]
    small, large = (
        np.mean([r["density_distance"] for r in reports]),
        np.mean([drive(16000, seed)["density_distance"] for seed in range(4)]),
    )
    assert np.log(small / large) / np.log(64) == pytest.approx(0.5, abs=0.05)
    assert np.std([r["cost"] for r in reports]) == pytest.approx(reports[0]["cost_standard_error"], rel=0.4)


def test_agents_are_seeded_whatever_the_ranks():
    solve("crowd", SMALL).save("out", plots=False)
    cli("agents", "out", "--count", 2000, "--seed", 7, ranks=3)
    report = json.loads(Path("out/agents.json").read_text())
    assert report["count"] == 2000 and Path("out/agents.png").exists()
    assert report["cost"] == pytest.approx(drive(2000, 7)["cost"], rel=1e-9)
    assert report["cost"] != pytest.approx(drive(2000, 8)["cost"], rel=1e-6)
