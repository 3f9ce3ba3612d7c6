"""What the tests share: starting the program, small problems, and closed forms."""

import json
import os
import re
import signal
import subprocess
import sys
import time
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import tomli_w
from mpi4py import MPI
from scipy.integrate import solve_ivp

import mfpetsc
from mfpetsc.api.problem import task_of
from mfpetsc.driver.observer import Observer
from mfpetsc.driver.session import Session
from mfpetsc.parallel.environment import OPEN_MPI_PERMISSIONS
from mfpetsc.parallel.team import Team

ROOT = Path(__file__).parents[1]
PAPER = json.loads((ROOT / "tests/data/paper.json").read_text())
PAPER_CASES = ("sznajd", "hegselmann-krause", "crowd", "mass-transfer")
MINIMA = dict(zip(PAPER_CASES, (0.4571, 0.2606, 0.2288, 0.0862), strict=True))
"""Of the continuous problems, extrapolated from an independent NumPy prototype of the method."""
SMALL = {"domain.points": 81, "time.steps": 20}
ENVIRONMENT = {k: v for k, v in os.environ.items() if k != "MFPETSC_DEBUG"} | OPEN_MPI_PERMISSIONS
# Tests may run side by side, so a waiting rank must give up its core.
ENVIRONMENT |= {"OMPI_MCA_mpi_yield_when_idle": "1", "OMPI_MCA_hwloc_base_binding_policy": "none"}


def start(*words, ranks=None, env=None, **options):
    """Start Python with these arguments, under mpiexec if `ranks` is given."""
    command = [*(["mpiexec", "-n", str(ranks)] if ranks else []), sys.executable, *map(str, words)]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(command, env=ENVIRONMENT | (env or {}), text=True, **pipes, **options)


def finish(process, status=0, timeout=240):
    """Wait, check the exit status, and return all that was printed."""
    try:
        output = "".join(process.communicate(timeout=timeout))
    except subprocess.TimeoutExpired:
        process.send_signal(signal.SIGTERM)
        try:
            process.wait(10)
        finally:
            process.kill()
        raise
    assert process.returncode == status, output
    assert "Traceback" not in output, output
    return output


def wait_for(condition, process):
    deadline = time.monotonic() + 60
    while not condition():
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.01)


def cli(*words, status=0, timeout=240, **options):
    return finish(start("-m", "mfpetsc", *words, **options), status, timeout)


def script(source, status=0, **options):
    Path("script.py").write_text(source)
    return finish(start("script.py", **options), status)


def code_of_the_architecture():
    """The names that the Python of docs/architecture.md defines."""
    names = {}
    for block in re.findall(r"```python\n(.*?)```", (ROOT / "docs/architecture.md").read_text(), re.DOTALL):
        exec(block, names)
    return names


def sets(overrides):
    """The --set options for a dictionary of overrides."""
    return [word for key, value in overrides.items() for word in ("--set", f"{key}={json.dumps(value)}")]


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_text())


def the_error(output):
    """The one error message in a program's output."""
    (line,) = [line for line in output.splitlines() if "mfpetsc: error:" in line]
    return line


def write_problem(tables, path="problem.toml"):
    Path(path).write_text(tomli_w.dumps(tables), "utf-8")
    return path


def problem(source, overrides=None):
    """A built-in case by name, or a dictionary of tables."""
    return mfpetsc.load(source if isinstance(source, str) else write_problem(source), overrides)


def solve(source, overrides=None, job=mfpetsc.solve):
    """Solve without raising the warnings, which stay in the summary."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return job(source if isinstance(source, mfpetsc.Problem) else problem(source, overrides))


def simulate(source, overrides=None):
    return solve(source, overrides, mfpetsc.simulate)


def task(source, overrides=None):
    """The same problem, as the solver sees it."""
    return task_of(problem(source, overrides))


@contextmanager
def session(source, overrides=None, observer=None, scheme=None, **options):
    with np.errstate(all="ignore"):
        definition = task(source, overrides)
        scheme = scheme or definition.method.scheme()
        with Session(definition, scheme, Team(MPI.COMM_WORLD), observer or Observer(), **options) as opened:
            yield opened


def optimise(opened):
    return opened.problem.method.optimise(opened, None)


def linear_quadratic(points, steps):
    """A problem with a closed-form minimum, on unequal axes, and that minimum.

    With p = a and e = |x − target|²ρ, the variance and the mean of each axis obey Riccati equations.
    """
    a, gamma, sigma, horizon, variance = 0.5, 0.8, 0.45, 1.0, 0.09
    means, targets, widths = (0.3, -0.2, 0.1), (-0.2, 0.1, 0.0), (2.2, 2.0, 1.9)
    axes = "xyz"[: len(points)]

    def riccati(_, y):
        return [1 - 2 * a * y[0] - y[0] ** 2 / gamma, y[0], 1 - y[2] ** 2 / gamma]

    k, integral, ell = solve_ivp(riccati, (0, horizon), [0, 0, 0], rtol=1e-12, atol=1e-14).y[:, -1]
    offsets = np.subtract(means, targets)[: len(axes)]
    minimum = (len(axes) * (k * variance + sigma**2 * integral) + ell * (offsets**2).sum()) / 2

    def distance(centre):
        return " + ".join(f"({axis} - {value})^2" for axis, value in zip(axes, centre, strict=False))

    tables = {
        "domain": {"bounds": [[-w, w] for w in widths[: len(axes)]], "points": list(points)},
        "time": {"horizon": horizon, "steps": steps},
        "model": {
            "sigma": sigma,
            "interaction": a,
            "initial": f"exp(-({distance(means)}) / {2 * variance})",
            "normalize": True,
        },
        "cost": {"running": f"({distance(targets)}) * rho", "gamma": gamma},
    }
    return tables, minimum


KERNELS = {
    "rank": "x^2 - 1 + 0.3 * xo",
    "convolution": "(1.5 - x) * exp(-r / 0.3) * (2 + xo)",
    "separable": "(1.5 - x) * (exp(-r^2 / 0.1) - exp(-r^2)) * (2 + xo)",
    "short range": "(r < 0.15 + 0.05 * x) * 5",
    "dense": "exp(-r * (2 + x)) * (xo > x / 2)",
}


def crowds(dimension, game=False):
    """`everything`, for two populations that feel each other. The second has no exit, and a final density."""
    tables, axes = everything(dimension), "xyz"[:dimension]
    model, cost = tables.pop("model"), tables.pop("cost")
    tables["exits"] = [door | {"populations": ["a"]} for door in tables["exits"]]
    first = {
        "model": model | {"selectivity": [f"1 / (1 + rho + {k} * near + rho_b)" for k in range(1, 1 + dimension)]},
        "cost": cost | {"running": "rho * (1 + rho + (x - mean)^2 + rho_b + sqrt(near))"},
    }
    second = {
        "model": {
            "sigma": [0.5, 0, 0.3][:dimension],
            "drift": [f"0.3 * (rho_a - {axis} * near)" for axis in axes],
            "selectivity": "1 / (1 + 0.3 * rho + rho_a)",
            "initial": "0.1 + exp(-4 * (x - 0.5)^2)",
            "final": "0.2 + exp(-3 * x^2)",
        },
        "cost": {"running": "rho * near * t", "terminal": "rho * mean^2", "gamma": 0.7},
    }
    integrals = {"mean": "xo", "near": {"kernel": "exp(-r^2 / 0.1) * (1.5 + xo)", "of": "a"}}
    return tables | {"integrals": integrals, "cost": {"game": game}, "populations": {"a": first, "b": second}}


def everything(dimension, kernel="rank"):
    """A small problem with every feature switched on."""
    axes = "xyz"[:dimension]
    squares = " + ".join(f"({axis} + 0.3)^2" for axis in axes)
    tables = {
        "domain": {
            "bounds": [[-1, 1], [-0.8, 0.8], [-0.6, 0.6]][:dimension],
            "points": [[41], [19, 14], [13, 9, 7]][dimension - 1],
            "periodic": [False, dimension == 3, False][:dimension],
        },
        "exits": [
            {"where": "x == -1" + " and y < 0.2" * (dimension > 1), "beta": 2},
            {"where": "x == 1", "beta": "inf"},
        ],
        "time": {"nodes": [0, 0.05, 0.15, 0.2, 0.4, 0.7]},
        "fields": {"target": {"value": "exp(-5 * (x - 0.3)^2)", "normalize": True}},
        "model": {
            "sigma": "0.35 + 0.1 * x * cos(t)",
            "interaction": KERNELS[kernel],
            "drift": ["0.3 * sin(t + x)", "0.2", "-z"][:dimension],
            "selectivity": "(1 + 0.2 * t * x) / (1 + rho)",
            "initial": f"0.05 + exp(-6 * ({squares}))",
        },
        "cost": {
            "running": "(1 + t * x^2) * rho + (rho - target)^2",
            "terminal": "rho * log(1 + rho) + x * rho",
            "gamma": 0.4,
        },
    }
    if dimension > 1:
        tables["domain"]["obstacle"] = "abs(x - 0.3) < 0.15 and y > 0"
    return tables
