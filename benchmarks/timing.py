"""Time whole commands, and the baselines that they are measured against."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mfpetsc.parallel.environment import OPEN_MPI_PERMISSIONS, limit_threads

limit_threads()
ENVIRONMENT = os.environ | OPEN_MPI_PERMISSIONS
PROBLEMS = Path(__file__).resolve().parent / "problems"
_TOML = (",", "=")


@dataclass(frozen=True)
class Command:
    """`source` is a folder with another version. Unless it is `whole`, a simulation is one sweep, with no error bar."""

    verb: str
    problem: str
    overrides: Mapping[str, Any]
    ranks: int | None = None
    options: tuple[str, ...] = ("--no-plots",)
    source: Path | None = None
    whole: bool = False


@dataclass(frozen=True)
class Run:
    """`seconds` includes the start-up and the writing of the result."""

    seconds: float
    summary: dict[str, Any]
    output: str

    @property
    def megabytes(self) -> float:
        return self.summary["peak_memory_mb"]


def execute(command: Command) -> Run:
    with tempfile.TemporaryDirectory() as folder:
        words = ["mpiexec", "-n", str(command.ranks)] if command.ranks else []
        words += [
            sys.executable,
            "-m",
            "mfpetsc",
            command.verb,
            command.problem,
            "--out",
            folder,
            *command.options,
        ]
        words += [f"--set={key}={json.dumps(value, separators=_TOML)}" for key, value in command.overrides.items()]
        words += ["--set=solver.levels=1"] * (command.verb == "simulate" and not command.whole)
        environment = ENVIRONMENT | ({"PYTHONPATH": str(command.source)} if command.source else {})
        start = time.perf_counter()
        done = subprocess.run(
            words, env=environment, cwd=Path(folder).parent, capture_output=True, text=True, timeout=3600
        )
        seconds = time.perf_counter() - start
        if done.returncode not in (0, 3):
            raise RuntimeError(done.stderr)
        return Run(seconds, json.loads(Path(folder, "summary.json").read_text()), done.stdout)


@contextmanager
def unpacked(commit: str, compiled: bool = False) -> Iterator[Path]:
    """A commit of this repository, in a temporary folder. It may have its loops `compiled`."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "-C", PROBLEMS.parents[1], "archive", commit], capture_output=True, check=True)
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        if compiled:
            install = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", "built", "."]
            subprocess.run(install, cwd=folder, check=True, capture_output=True)
            (library,) = Path(folder, "built/mfpetsc/loops").glob("*.so")
            library.rename(Path(folder, "mfpetsc/loops", library.name))
        subprocess.run([sys.executable, "-m", "compileall", "-q", f"{folder}/mfpetsc"], check=True)
        yield Path(folder)


def alternate(repeats: int, *sides: Command | Callable[[], float]) -> list[Run]:
    """Each side's median run. The sides take turns, so that a busy spell of the machine hits all alike."""
    rounds = [[execute(s) if isinstance(s, Command) else Run(s(), {}, "") for s in sides] for _ in range(repeats)]
    return [sorted(runs, key=lambda run: run.seconds)[len(runs) // 2] for runs in zip(*rounds, strict=True)]


def seconds_of(work: Callable[[], object], repeats: int = 1) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


@contextmanager
def scheme_of(problem: str, overrides: Mapping[str, Any]) -> Iterator[Any]:
    """The problem's scheme, in this process and on one rank, as a run sets it up."""
    import numpy as np

    import mfpetsc
    from mfpetsc.parallel import petsc
    from mfpetsc.parallel.environment import start_mpi

    world = start_mpi().COMM_WORLD
    petsc.start(world)
    from mfpetsc.api.problem import task_of
    from mfpetsc.driver.observer import Observer
    from mfpetsc.driver.session import Session
    from mfpetsc.parallel.team import Team

    task = task_of(mfpetsc.load(problem, overrides))
    with np.errstate(all="ignore"), Session(task, task.method.scheme(), Team(world), Observer()) as session:
        yield session.finest


def scipy_actions(problem: str, overrides: Mapping[str, Any], count: int, sample: int) -> Callable[[], float]:
    """A timer for `count` actions by expm_multiply, scaled up from `sample`, on the scheme's own matrix.

    It does no assembly and no output, and starts from the initial density.
    """
    from scipy import sparse
    from scipy.sparse.linalg import expm_multiply

    with scheme_of(problem, overrides) as scheme:
        initial = scheme.level.initial
        (stepper,), (model,), (pieces,) = scheme.steppers, scheme.models, scheme.within(0, initial)
        stepper.load(model.hamiltonian(*pieces), scheme.no_control[0, 0], scheme.steps[0])
        stepper.generator.load(scheme.steps[0])
        size, masses = scheme.grid.size, (initial * scheme.cells.volume).ravel()
        matrix = sparse.csr_matrix(stepper.generator.matrix.getValuesCSR()[::-1])[:size, :size].T.tocsr()

    def sweep() -> None:
        vector = masses
        for _ in range(sample):
            vector = expm_multiply(matrix, vector)

    return lambda: seconds_of(sweep) * count / sample


def logged_events(output: str, stage: str) -> dict[str, list[float]]:
    """From the report of -log_view: each event's calls, seconds, messages, their length, and reductions."""
    lines = output.split(f": {stage}\n\n")[1].split("\n\n")[0].split("\n---")[0].splitlines()
    return {cells[0]: [float(cells[i]) for i in (1, 3, 7, 8, 9)] for cells in map(str.split, lines)}
