"""A fault on any rank ends all of them, with one message, and costs no work."""

import os
import random
import resource
import signal
import time
from pathlib import Path

import pytest
from support import SMALL, cli, finish, script, sets, solve, start, summary, the_error, wait_for

import mfpetsc

QUICK = ("crowd", *sets(SMALL), "--no-plots", "--out", "out")
MODES = pytest.mark.parametrize("mode", ["all", "auto"])
LONG = {"domain.points": 101, "time.steps": 30, "solver.tolerance": 1e-5}
LONG_RUN = ("run", "mass-transfer", *sets(LONG), "--no-plots", "--out", "out")


def failure(*words, status=1, mode="all", **options):
    return the_error(cli(*words, "--set", f"solver.distribute={mode}", ranks=3, status=status, timeout=60, **options))


@MODES
@pytest.mark.parametrize(
    ("key", "text"),
    [
        ("model.drift", "log(1 - (x > 0.9) * (t > 2.5))"),
        ("cost.running", "rho * sqrt(1 - 2 * (x > 0.9) * (t > 2.5))"),
    ],
)
def test_value_that_is_not_finite_late_and_on_one_rank(key, text, mode):
    message = failure("run", *QUICK, *sets({key: text}), mode=mode)
    assert key in message and "not finite at x = 0.9" in message and "t = 2." in message
    assert not Path("out").exists()


@MODES
@pytest.mark.parametrize("method", ["conservative", "paper"])
def test_action_that_does_not_converge(method, mode):
    assert "did not converge" in failure("run", *QUICK, "--set", f"solver.method={method}", "-mfn_max_it", 1, mode=mode)


@MODES
def test_folder_that_cannot_be_written_is_found_before_computing(mode):
    Path("file").touch()
    assert "cannot write to file/out" in failure("run", "crowd", "--out", "file/out", status=2, mode=mode)


@MODES
def test_full_disk_keeps_the_old_result(mode):
    """A limit on the size of files stands in for the disk. It is set once MPI has its shared memory."""
    cli("run", *QUICK)
    before = {path.name: path.read_bytes() for path in Path("out").iterdir()}
    words = ["run", *QUICK, "--force", *sets({"solver.distribute": mode, "domain.points": 400})]
    source = f"""
import resource
from mpi4py import MPI
from mfpetsc.cli.main import main
resource.setrlimit({resource.RLIMIT_FSIZE}, (100_000, 100_000))
raise SystemExit(main({words!r}))
"""
    assert "File too large" in the_error(script(source, ranks=2, status=1))
    assert {path.name: path.read_bytes() for path in Path("out").iterdir()} == before


@MODES
def test_exception_in_a_callable_is_raised_on_every_rank(mode):
    source = f"""
import mfpetsc
def drift(t, x):
    if t > 2 and x.max() > 0.9:
        raise KeyError("oops")
    return 0 * x
problem = mfpetsc.load("crowd", {{**{SMALL}, "model.drift": drift, "solver.distribute": "{mode}"}})
try:
    mfpetsc.solve(problem)
except mfpetsc.ComputationError as error:
    print(error, flush=True)
"""
    assert script(source, ranks=3).count("model.drift = <callable drift> raised KeyError: 'oops'") == 3


def test_unforeseen_error_on_one_rank_aborts_the_job():
    source = f"""
from mpi4py import MPI
import mfpetsc.loops
from mfpetsc.cli.main import main
if MPI.COMM_WORLD.rank == 1:
    mfpetsc.loops.jump_rates = None
raise SystemExit(main({["run", *QUICK, "--set", "solver.distribute=all"]!r}))
"""
    assert "unexpected TypeError" in the_error(script(source, ranks=3, status=1))


@pytest.fixture(scope="module")
def uninterrupted():
    return solve("mass-transfer", LONG).cost


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT, signal.SIGUSR1])
def test_signal_saves_a_result_and_keeps_other_runs_out(number):
    process = start("-m", "mfpetsc", *LONG_RUN, "--set", "domain.points=4000", "--checkpoint-interval", 0)
    try:
        wait_for(Path("out/checkpoint.h5").exists, process)
        assert "another run" in the_error(cli(*LONG_RUN, "--force", status=2))
    finally:
        process.send_signal(number)
    assert number.name in finish(process, status=3)
    result = mfpetsc.read("out")
    assert result.status == "interrupted" and result.cost < result.cost_uncontrolled


def test_run_stopped_under_mpiexec_resumes_on_another_rank_count(uninterrupted):
    process = start("-m", "mfpetsc", *LONG_RUN, "--set", "solver.distribute=all", "--checkpoint-interval", 0, ranks=2)
    try:
        wait_for(Path("out/checkpoint.h5").exists, process)
    finally:
        process.send_signal(signal.SIGUSR1)
    finish(process, status=3)
    assert "--resume" in the_error(cli(*LONG_RUN, status=2))
    assert "cost.gamma is 0.1 there and 0.2 here" in the_error(
        cli(*LONG_RUN, "--resume", "--set", "cost.gamma=0.2", status=2)
    )
    assert "Resuming" in cli(*LONG_RUN, "--resume")
    assert summary("out")["cost"] == pytest.approx(uninterrupted, rel=2e-5)
    assert not Path("out/checkpoint.h5").exists()


@pytest.mark.exhaustive
def test_run_killed_at_random_moments_ends_at_the_same_cost(uninterrupted):
    words = (
        "-m",
        "mfpetsc",
        *LONG_RUN,
        "--set",
        "solver.distribute=all",
        "--resume",
        "--checkpoint-interval",
        0,
    )
    chance, staged = random.Random(0), Path("out/.mfpetsc-staging/checkpoint.h5")
    for attempt in range(6):
        process = start(*words, ranks=2)
        try:
            wait_for(staged.exists, process)
            if attempt % 2:  # Otherwise the kill falls within the writing of a checkpoint.
                time.sleep(chance.uniform(0.1, 0.5))
            os.kill(
                int(chance.choice(Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split())),
                signal.SIGKILL,
            )
            process.communicate(timeout=60)
        finally:
            process.kill()
        staged.unlink(missing_ok=True)
    assert "Resuming" in finish(start(*words))
    assert summary("out")["cost"] == pytest.approx(uninterrupted, rel=2e-5)


def test_paper_method_resumes_exactly():
    paper = {"solver.method": "paper", "time.steps": 120}
    words = ("run", *QUICK, *sets(paper), "--resume")
    cli(*words, "--time-limit", 0, status=3)
    cli(*words, "--set", "solver.max_iterations=5", "--set", "solver.distribute=all", ranks=2, status=3)
    cli(*words)
    assert summary("out")["cost_history"] == pytest.approx(solve("crowd", SMALL | paper).cost_history, rel=1e-7)
    assert "already" in cli(*words)


@pytest.mark.parametrize(
    "damage",
    [lambda data: data[: len(data) // 2], lambda data: data.replace(data[-4000:-3992], b"damaged!")],
    ids=["cut", "overwritten"],
)
def test_damaged_checkpoint_is_refused_on_every_rank(damage):
    cli("run", *QUICK, "--set", "solver.max_iterations=2", "--set", "solver.levels=1", status=3)
    Path("out/checkpoint.h5").write_bytes(damage(Path("out/checkpoint.h5").read_bytes()))
    assert "checkpoint.h5 is damaged" in failure("run", *QUICK, "--resume", "--set", "solver.levels=1", status=2)
    cli("run", *QUICK, "--force")


def test_closed_log_does_not_end_the_run():
    with start("-m", "mfpetsc", "run", *QUICK) as process:
        process.stdout.close()
        assert process.wait(60) == 0
    assert summary("out")["status"] == "converged"


def test_force_replaces_only_our_files():
    cli("run", *QUICK)
    assert "--force" in the_error(cli("run", *QUICK, status=2))
    for name in ("notes.txt", "agents.json"):
        Path("out", name).write_text("mine")
    cli("run", *QUICK, "--force")
    assert Path("out/notes.txt").read_text() == "mine" and not Path("out/agents.json").exists()
    cli("init", "crowd", "--out", "problem.toml")
    assert "not written by mfpetsc" in the_error(cli("run", "problem.toml", "--out", ".", "--force", status=2))


@pytest.mark.parametrize("words", [("converge",), ("sweep", "--over", "cost.gamma=1")], ids=lambda words: words[0])
def test_study_does_not_overwrite_the_users_figure(words):
    Path("out").mkdir()
    Path(f"out/{words[0]}.png").write_text("mine")
    assert "not written by mfpetsc" in the_error(cli(*words, *QUICK, "--force", status=2))


def test_copy_of_a_stored_problem_stays_the_users():
    cli("run", *QUICK)
    Path("problem.toml").write_text(Path("out/problem.toml").read_text() + "# my notes")
    assert "not written by mfpetsc" in the_error(cli("simulate", "problem.toml", "--out", ".", "--force", status=2))


def test_interrupted_forced_run_keeps_the_converged_result():
    cli("run", *QUICK)
    before = summary("out")
    cli("run", *QUICK, "--force", "--set", "cost.gamma=3", "--time-limit", 0, status=3)
    assert summary("out") == before
    cli("run", *QUICK, "--force", "--resume", "--set", "cost.gamma=2")
    assert summary("out")["cost"] == pytest.approx(solve("crowd", SMALL | {"cost.gamma": 2}).cost)


def test_resuming_with_a_tighter_tolerance_goes_on_from_the_result():
    cli("run", *QUICK, "--set", "solver.tolerance=0.3")
    assert "Resuming" in cli("run", *QUICK, "--resume")
    assert summary("out")["cost"] == pytest.approx(solve("crowd", SMALL).cost, rel=2e-4)
