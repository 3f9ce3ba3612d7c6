"""What a run takes against what it foresaw, and a simulation's fields in files."""

import re
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from support import cli, everything, sets, simulate, summary, task, the_error, write_problem

import mfpetsc
from mfpetsc.errors import ComputationError
from mfpetsc.geometry.survey import survey
from mfpetsc.methods.conservative.levels import plan_levels
from mfpetsc.parallel.team import Team
from mfpetsc.problem.definition.scope import Scope
from mfpetsc.space.spool import allocate

SHEET = {
    "domain": {"bounds": [[-1, 1], [-1, 1]], "points": [161, 161]},
    "time": {"horizon": 0.1, "steps": 60},
    "model": {"sigma": 0.2, "drift": ["-y", "x"], "initial": "exp(-8 * (x^2 + (y - 0.3)^2))"},
    "cost": {"running": "(x - 0.5)^2 * rho", "gamma": 1},
}


def peak(verb, overrides, env=None):
    cli(verb, write_problem(SHEET), *sets(overrides), "--out", "out", "--force", "--no-plots", env=env)
    return summary("out")["peak_memory_mb"] * 2**20


def foreseen(verb, overrides):
    """The figures in the refusal, in bytes."""
    refusal = cli(verb, write_problem(SHEET), *sets(overrides), env={"SLURM_MEM_PER_NODE": "1"}, status=2)
    return [float(amount) * 1e6 for amount in re.findall(r"([\d.]+) MB", the_error(refusal))[:-1]]


def test_run_that_is_granted_the_least_it_asks_for_takes_about_that():
    least = foreseen("run", {})[-1]
    assert 0.7 < peak("run", {}, {"SLURM_MEM_PER_NODE": str(least / 2**20)}) / least < 1.3


def test_simulation_takes_what_it_foresaw_however_many_steps_it_has():
    short, long = (peak("simulate", {"time.steps": steps, "control.initial": [0.1, 0]}) for steps in (30, 300))
    assert long < 1.2 * short
    assert 0.7 < long / foreseen("simulate", {"time.steps": 300})[0] < 1.3
    assert not [path for path in Path("out").iterdir() if "tmp" in path.name]


@pytest.mark.parametrize("ranks", [None, 2])
def test_simulation_through_files_equals_the_one_in_memory(ranks):
    tables = everything(2) | {"time": {"horizon": 0.7, "steps": 70}, "control": {"initial": ["sin(3 * t) * y", "x"]}}
    settings = {"domain.points": [91, 81], "solver.distribute": "all", "solver.levels": 2}
    cli("simulate", write_problem(tables), *sets(settings), "--out", "out", "--no-plots", ranks=ranks)
    stored, held = mfpetsc.read("out"), simulate(tables, settings)
    assert stored.cost == pytest.approx(held.cost, rel=1e-7)
    assert np.abs(stored.density - held.density).max() < 1e-6
    assert np.abs(stored.control - held.control).max() < 1e-12


def test_field_stays_in_memory_if_the_folder_takes_no_file():
    assert isinstance(allocate((3, 10**6), Path("missing"), Team()), np.ndarray)


def test_failed_read_of_a_field_is_an_error_and_not_zeros(monkeypatch):
    team = Team()
    field = allocate((3, 10**6), Path(), team)
    field[-1] = np.arange(10**6)
    assert not isinstance(field, np.ndarray) and field[2, 5] == 5
    monkeypatch.setattr("os.preadv", lambda *_: 0)
    field[2]
    with pytest.raises(ComputationError, match="temporary file"):
        team.check()


WALLS = "abs(x + 0.6 * y) < 0.002 or (abs(hypot(x + 0.5, y + 0.5) - 0.2) < 0.02)"
"""A slanted wall across the whole box, and a closed ring."""


@pytest.mark.parametrize("obstacle", [WALLS, "POLYGON ((0 0, 0.5 0.1, 0.2 0.6, 0 0))"], ids=["expression", "polygon"])
def test_geometry_takes_a_small_part_of_the_520_bytes_that_a_point_needs(obstacle):
    overrides = {"domain.points": [1025, 1025], "domain.obstacle": obstacle}
    problem = task(SHEET, overrides).specification
    survey(task(SHEET, {"domain.obstacle": obstacle}).specification)  # What is imported must not count.
    tracemalloc.start()
    geometry = survey(problem)
    stages = plan_levels(geometry, Scope(problem), (1, 1), is_searching=False)
    kept, most = np.array(tracemalloc.get_traced_memory()) / problem.mesh.size
    tracemalloc.stop()
    assert len(stages) == 3
    assert kept < 16 and most < 40


def test_rooms_maps_and_a_control_from_another_grid_are_the_same_on_any_ranks():
    """The grid is large enough for the ranks to share the probing."""
    tables = SHEET | {
        "exits": [{"region": "hypot(x - 0.7, y - 0.7) < 0.1", "beta": 1}],
        "time": {"horizon": 0.01, "steps": 2},
    }
    settings = {"domain.obstacle": WALLS, "model.initial": 1, "solver.levels": 1, "solver.distribute": "all"}
    given = {"domain.points": [31, 27], "control.initial": ["sin(3 * x + y)", "x * y"]}
    cli("simulate", write_problem(tables), *sets(settings | given), "--out", "given", "--no-plots")
    settings["domain.points"] = [301, 281]
    for ranks in (1, 4):
        said = cli(
            "simulate", "problem.toml", *sets(settings), "--control", "given", "--out", ranks, "--no-plots", ranks=ranks
        )
        assert re.search(r"49\.\d% of the mass is walled off", said)
    one, several = (mfpetsc.read(name).to_xarray() for name in "14")
    for name in ("volume", "solid", "exit", "control"):
        assert np.array_equal(one[name], several[name])
    assert np.abs(one.density - several.density).max() < 1e-6
