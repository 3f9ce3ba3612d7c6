import csv
import json
import os
import pty
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support import (
    ENVIRONMENT,
    SMALL,
    cli,
    finish,
    linear_quadratic,
    script,
    sets,
    solve,
    start,
    summary,
    the_error,
    write_problem,
)

import mfpetsc

QUICK = ("crowd", *sets(SMALL), "--no-plots")


def test_case_written_by_init_runs_and_leaves_the_whole_result_folder():
    assert all(name in cli("cases") for name in ("sznajd", "crowd", "evacuation-2d", "swarm-3d"))
    cli("init", "crowd")
    assert "--force" in the_error(cli("init", "crowd", status=2))
    output = cli("run", "crowd.toml", *sets(SMALL))
    assert "±" in output and "\r" not in output and "\033" not in output
    assert sorted(os.listdir("results/crowd")) == [
        "overview.pdf",
        "overview.png",
        "problem.toml",
        "solution.h5",
        "summary.json",
    ]
    keys = "format status cost cost_uncontrolled cost_history cost_error iterations sweeps"
    keys += (
        " mass_initial mass_final mass_exited density_min density_max ranks ranks_used seconds peak_memory_mb versions"
    )
    assert set(keys.split()) <= set(summary("results/crowd"))


def test_terminal_gets_a_live_line():
    screen, terminal = pty.openpty()
    subprocess.run(
        [sys.executable, "-m", "mfpetsc", "run", *QUICK],
        stdout=terminal,
        env=ENVIRONMENT,
        check=True,
        timeout=60,
    )
    assert b"\r\033[K  iteration" in os.read(screen, 1 << 16)


def test_stored_problem_runs_again_from_a_moved_folder_with_its_data():
    Path("données brutes").mkdir()
    Path("données brutes/start.csv").write_text("x;value\n-1;0\n0;0,8\n1;0\n")
    overrides = {"fields.start.file": "start.csv", "model.initial": "start"}
    cli("init", "crowd", "--out", "données brutes/$a_{b} <&>.toml")
    cli("run", "données brutes/$a_{b} <&>.toml", *sets(SMALL | overrides))
    (folder,) = Path("results").iterdir()
    assert folder.name == "_a__b_ ___"
    shutil.rmtree("données brutes")
    folder.rename("déplacé ici")
    cli("run", "déplacé ici/problem.toml", "--out", "again", "--no-plots")
    assert summary("again")["mass_initial"] == pytest.approx(0.8)
    assert summary("again")["cost"] == summary("déplacé ici")["cost"]


def test_simulating_a_stored_control_gives_its_cost():
    cli("run", *QUICK, "--out", "best")
    cli("simulate", *QUICK, "--control", "best", "--out", "same")
    cli(
        "simulate",
        *QUICK,
        "--control",
        "best",
        "--out",
        "finer",
        *sets({"domain.points": 161, "time.steps": 30}),
    )
    cli("simulate", "crowd", *sets(SMALL), "--out", "free")
    best = summary("best")
    assert summary("same")["status"] == "simulated"
    assert summary("same")["cost"] == pytest.approx(best["cost"], rel=1e-8)
    assert summary("finer")["cost"] == pytest.approx(best["cost"], rel=0.02)
    assert summary("free")["cost"] == pytest.approx(best["cost_uncontrolled"], rel=1e-8)
    assert "cut to control.bounds" in cli("simulate", *QUICK, "--control", "best", "--set", "control.bounds=[0, 1e-9]")
    assert summary("results/crowd")["cost"] == pytest.approx(best["cost_uncontrolled"], rel=1e-6)
    assert "would replace" in cli("simulate", *QUICK, "--control", "best", "--out", "best", "--force", status=2)
    assert "is for the domain" in cli("simulate", "sznajd", "--control", "best", status=2)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["rnu"], "Did you mean 'run'"),
        (["run", "snazjd"], "Did you mean 'sznajd'"),
        (["run", "--froce"], "Did you mean '--force'"),
        (["run", "-force"], "Did you mean '--force'"),
        (["run", "-mnf_ncv", "5"], "not PETSc's"),
        (["run", "--set", "cost.gamma"], "KEY=VALUE"),
        (["run", "--set", "model.initial=x"], "negative"),
        (["run", "--time-limit", "soon"], "H:MM:SS"),
        (["check", "crowd", "--set", "solver.method=paper"], "paper"),
        (["run", "-mfn_type", "foo"], "foo"),
        (["run", "-mfn_ncv", "abc"], "abc"),
        (["run", "-options_file", "absent"], "PETSc refused"),
        (["run", "--set", "cost.running=log(x) * rho"], "not finite"),
        (["plot", "."], "not a result"),
    ],
)
def test_bad_command_gets_status_2_and_leaves_nothing(words, message):
    assert message in the_error(cli(*words, status=2))
    assert not os.listdir()


def test_petsc_options_reach_the_solvers_and_a_misspelt_one_is_reported():
    tiny = sets({"time.steps": 2, "solver.max_iterations": 1})
    output = cli("run", "-log_view", *QUICK, *tiny, "-mfn_ncv", "11", "-mfn_view", "-mfn_nvc", "4", status=3)
    assert "(ncv): 11" in output
    assert "-mfn_nvc had no effect" in output and output.count("had no effect") == 1
    assert all(f": {stage}" in output for stage in ("forward", "backward", "update"))


def test_options_of_newtons_systems_reach_them():
    grid = ("--set", "domain.points=60", "--set", "time.steps=12")
    assert "newton_ solve converged" in cli("run", "mass-transfer", *grid, "--no-plots", "-newton_ksp_converged_reason")


def test_other_mfn_type_gives_the_same_cost():
    cli("run", *QUICK, "-mfn_type", "expokit")
    assert summary("results/crowd")["cost"] == pytest.approx(solve("crowd", SMALL).cost, rel=1e-5)


def test_check_passes_a_smooth_problem_and_fails_a_cost_full_of_kinks():
    assert "Passed" in cli("check", *QUICK)
    assert "jump" in the_error(
        cli(
            "check",
            *QUICK,
            "--set",
            "cost.running=rho + abs(sin(1e5 * rho))",
            status=1,
        )
    )


@pytest.mark.parametrize(("refine", "points", "steps"), [("time", 201, 6), ("space", 31, 10), ("both", 31, 6)])
def test_converge_observes_second_order(refine, points, steps):
    cli("converge", write_problem(linear_quadratic([points], steps)[0]), "--in", refine, "--out", "study")
    orders = json.loads(Path("study/converge.json").read_text())["rows"][1]["orders"]
    assert min(orders.values()) >= 1.8
    assert Path("study/converge.png").exists()


def test_sweep_survives_failures_and_skips_what_is_done():
    values = ["rho", "2*rho", "-log(1-t)*rho", "=rho/../x"]
    words = ("sweep", "crowd", *sets(SMALL), "--over", f"cost.running={','.join(values)}", "--out", "out")
    cli(*words, "--no-plots", ranks=2, status=1)
    rows = list(csv.DictReader(Path("out/sweep.csv").read_text().splitlines()))
    assert [row["status"] for row in rows] == ["converged", "converged", "failed", "failed"]
    assert [row["cost.running"] for row in rows[2:]] == ["'" + value for value in values[2:]]
    assert float(rows[1]["cost"]) == pytest.approx(solve("crowd", SMALL | {"cost.running": "2 * rho"}).cost)
    written = Path("out", rows[0]["folder"], "solution.h5").stat().st_mtime_ns
    cli(*words, status=1)
    assert Path("out", rows[0]["folder"], "solution.h5").stat().st_mtime_ns == written
    assert Path("out/sweep.png").exists()
    assert "different problem" in the_error(cli(*words, "--set", "cost.gamma=2", status=2))
    assert Path("out/sweep.csv").read_text().count(",converged,") == 2


def test_sweep_gives_each_run_a_group_of_ranks():
    over = ("--over", "cost.gamma=1,2", "--set", "solver.distribute=all")
    cli("sweep", *QUICK, *over, "--out", "out", ranks=4)
    assert [summary(f"out/cost.gamma={gamma}")["ranks_used"] for gamma in (1, 2)] == [2, 2]


def without(*modules):
    """An environment in which these modules cannot be imported."""
    Path("blocked").mkdir()
    for module in modules:
        Path(f"blocked/{module}.py").write_text(f"raise ImportError('no {module} here')")
    return {"PYTHONPATH": str(Path("blocked").absolute())}


def test_help_doctor_read_and_plot_work_without_petsc_or_mpi():
    solve("crowd", SMALL).save("out", plots=False)
    env = without("petsc4py", "slepc4py", "mpi4py")
    assert "simulate" in cli("--help", env=env)
    assert cli("--version", env=env).split() == ["mfpetsc", mfpetsc.__version__]
    assert "make setup" in cli("doctor", env=env, status=1)
    assert "make setup" in the_error(cli("run", env=env, status=1))
    cli("plot", "out", "--animate", env=env)
    script("import mfpetsc; mfpetsc.read('out').save('copy')", env=env)
    assert Path("out/animation.gif").exists() and summary("copy")["cost"] == summary("out")["cost"]


def test_doctor_finds_nothing_wrong_here():
    assert "No fault found" in cli("doctor")


def test_launcher_of_another_mpi_is_caught_before_two_runs_share_a_folder():
    foreign = {"PMI_SIZE": "2", "PMI_RANK": "0"}
    assert "another MPI" in the_error(cli("run", *QUICK, env=foreign, status=1))
    assert "another MPI" in cli("doctor", env=foreign, status=1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("import slepc4py; slepc4py.__version__ = '3.7.0'", "do not match"),
        ("from petsc4py import PETSc; PETSc.ScalarType = complex", "real build"),
    ],
)
def test_unfit_petsc_is_named_with_its_remedy(change, message):
    prelude = "from mfpetsc.parallel.environment import *; find_distribution_packages(); start_mpi()"
    for command in ("run", "doctor"):
        code = f"{prelude}; {change}; from mfpetsc.cli.main import main; raise SystemExit(main(['{command}']))"
        assert message in finish(start("-c", code), status=1)
