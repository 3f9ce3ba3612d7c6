"""What each release stored still opens, replays, drives agents and resumes. Never write these files again.

In format 1, `conservative`, `paper` and `obstacles` are from af4851a, three iterations into a run. The others are
from 1575f38. Those, and the folders of format 2, hold a converged result and an early checkpoint.
"""

import json
import os
import shutil
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import pytest
from support import ROOT, cli, problem, sets, solve, summary

import mfpetsc

DATA = ROOT / "tests/data"
CONVERGED = [f"format-{number}/{name}" for number in (1, 2) for name in ("game", "bridge", "room")]
RESULTS = ["format-1/conservative", "format-1/paper", *CONVERGED]
MORE = {"solver.max_iterations": 500}


def datasets(path):
    found = {}
    with h5py.File(path) as file:
        file.visititems(lambda name, item: found.update({name: item[()]}) if isinstance(item, h5py.Dataset) else None)
    return found


@pytest.mark.parametrize("name", RESULTS)
def test_result_opens_whole_and_can_be_saved_again(name):
    stored = mfpetsc.read(DATA / name)
    assert stored.cost == summary(DATA / name)["cost"]
    stored.save("again", plots=False)
    before, after = datasets(DATA / name / "solution.h5"), datasets("again/solution.h5")
    for key in before.keys() - {"solver/notes"}:
        assert key.startswith(("solver/checksums", "solver/views")) or np.array_equal(
            before[key], after[key], equal_nan=True
        ), key
    replays = (
        solve(problem_of(name), job=partial(mfpetsc.simulate, control=own)).cost
        for own in (stored, mfpetsc.read("again"))
    )
    assert next(replays) == next(replays)


def problem_of(name, overrides=None):
    return mfpetsc.load(DATA / name / "problem.toml", overrides or {})


@pytest.mark.parametrize("name", CONVERGED)
@pytest.mark.parametrize("steps", [None, 16], ids=["own grid", "other grid"])
def test_control_replays_within_the_error_bar(name, steps):
    stored, options = summary(DATA / name), sets({"time.steps": steps} if steps else {})
    output = cli(
        "simulate", DATA / name / "problem.toml", "--control", DATA / name, "--out", "out", "--no-plots", *options
    )
    assert "was cut" not in output
    assert summary("out")["cost"] == pytest.approx(stored["cost"], abs=2 * stored["cost_error"])
    assert summary("out")["mass_final"] == pytest.approx(stored["mass_final"], rel=0.03)


@pytest.mark.parametrize("name", RESULTS[:1] + CONVERGED)
def test_result_drives_agents(name):
    shutil.copytree(DATA / name, "out")
    cli("agents", "out", "--count", 20000, "--no-plots")
    report = json.loads(Path("out/agents.json").read_text())
    assert report["cost"] == pytest.approx(summary("out")["cost"], rel=0.04 if name in CONVERGED else 0.25)


@pytest.mark.parametrize("name", CONVERGED)
def test_checkpoint_resumes_to_the_same_answer(name):
    os.mkdir("out")
    shutil.copy(DATA / name / "checkpoint.h5", "out")
    assert "Resuming after iteration" in cli(
        "run", DATA / name / "problem.toml", "--out", "out", "--resume", "--no-plots"
    )
    stored = summary(DATA / name)
    assert summary("out")["cost"] == pytest.approx(solve(problem_of(name)).cost, abs=stored["cost_error"] / 4)
    assert summary("out")["cost"] == pytest.approx(stored["cost"], abs=2 * stored["cost_error"])


@pytest.mark.parametrize("name", CONVERGED)
def test_converged_result_resumes_to_a_tighter_tolerance(name):
    shutil.copytree(DATA / name, "out", ignore=shutil.ignore_patterns("checkpoint.h5"))
    cli(
        "run", DATA / name / "problem.toml", "--out", "out", "--resume", "--no-plots", *sets({"solver.tolerance": 1e-5})
    )
    stored = summary(DATA / name)
    assert (summary("out")["format"], summary("out")["tolerance"]) == (2, 1e-5)
    assert summary("out")["cost"] == pytest.approx(stored["cost"], abs=2 * stored["cost_error"])


@pytest.mark.parametrize("method", ["conservative", "paper"])
def test_unfinished_run_of_the_first_release_resumes(method):
    shutil.copytree(DATA / "format-1" / method, "out")
    stored = mfpetsc.read("out")
    initial = 0.9 * np.exp(-100 * (stored.x + 0.4) ** 2) + 0.65 * np.exp(-150 * stored.x**2)
    assert stored.density[0] == pytest.approx(initial)
    fresh = solve(problem("out/problem.toml", MORE))
    assert "after iteration 3" in cli("run", "out/problem.toml", "--out", "out", "--resume", "--no-plots", *sets(MORE))
    if method == "paper":
        assert summary("out")["cost"] == pytest.approx(fresh.cost, rel=2e-4)
    # Two searches may end with different substeps. So their controls are compared on steps that need none.
    fine = problem("out/problem.toml", {"time.steps": 320})
    resumed, expected = (mfpetsc.simulate(fine, control=own).cost for own in (mfpetsc.read("out"), fresh))
    assert resumed == pytest.approx(expected, rel=2e-4)


def test_checkpoint_of_a_coarse_level_with_obstacles_resumes():
    shutil.copytree(DATA / "format-1/obstacles", "out")
    os.rename("out/problem.toml", "room.toml")
    assert "after iteration 3" in cli("run", "room.toml", "--out", "out", "--resume", "--no-plots", *sets(MORE))
    assert summary("out")["cost"] == pytest.approx(solve(problem("room.toml", MORE)).cost, rel=5e-3)
