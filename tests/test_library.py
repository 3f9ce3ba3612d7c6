import gc
from pathlib import Path

import numpy as np
import pytest
from support import SMALL, finish, optimise, session, solve, start

import mfpetsc
from mfpetsc.driver.observer import Observer


def resident_megabytes():
    return int(Path("/proc/self/statm").read_text().split()[1]) * 4096 / 2**20


def test_import_prints_nothing_and_loads_no_mpi():
    code = "import sys, mfpetsc; mfpetsc.load('crowd'); assert 'mpi4py' not in sys.modules"
    assert finish(start("-c", code, "--help", "-log_view")) == ""


def test_solve_leaves_the_scripts_arguments_alone():
    Path("script.py").write_text(f"import mfpetsc; mfpetsc.solve(mfpetsc.load('crowd', {SMALL}))")
    assert finish(start("script.py", "-log_view", "-mfn_max_it", "1")) == ""


def test_callables_give_the_answer_of_expressions():
    def tables(interaction, selectivity, initial, running):
        return mfpetsc.Problem(
            domain={"bounds": (-1, 1), "points": np.int64(61)},
            time={"horizon": 1, "steps": 12},
            parameters={"reach": 0.3},
            model={"sigma": 0.3, "interaction": interaction, "selectivity": selectivity, "initial": initial},
            cost={"running": running, "gamma": 0.5},
            solver={"tolerance": 1e-7},
        )

    typed = solve(tables("r < reach", "exp(-rho)", "exp(-20 * x^2)", "(x - t)^2 * rho + rho^2"))
    coded = solve(
        tables(
            lambda r, reach: r < reach,
            lambda rho: np.exp(-rho),
            lambda x: np.exp(-20 * x**2),
            lambda t, x, rho: (x - t) ** 2 * rho + rho**2,
        )
    )
    assert coded.status == "converged"
    assert coded.cost == pytest.approx(typed.cost, rel=1e-6)
    coded.save("out", plots=False)
    assert np.array_equal(mfpetsc.read("out").control, coded.control)


def test_callable_with_an_unknown_argument_is_bad_input():
    with pytest.raises(mfpetsc.InputError, match=r"cost.running.*Did you mean 'rho'"):
        mfpetsc.load("crowd", {"cost.running": lambda x, rh: x * rh})


def test_run_that_does_not_converge_warns():
    with pytest.warns(UserWarning, match="max_iterations"):
        mfpetsc.solve(mfpetsc.load("crowd", SMALL | {"solver.max_iterations": 1}))


@pytest.mark.exhaustive
def test_memory_stays_flat_over_100_solves():
    sizes = []
    for call in range(100):
        case = ("hegselmann-krause", "sznajd")[call % 2]
        solve(
            case,
            {
                "domain.points": 1500,
                "time.steps": 2,
                "time.horizon": 0.1,
                "solver.tolerance": 0.1,
                "solver.levels": 2,
            },
        )
        sizes.append(resident_megabytes())
    assert min(sizes[-10:]) - max(sizes[10:20]) < 3


def test_no_petsc_object_is_left_to_the_garbage_collector():
    from petsc4py import PETSc

    gc.collect()
    gc.disable()
    try:
        for overrides in ({"solver.method": "paper", "solver.max_iterations": 1}, {"solver.tolerance": 0.1}):
            solve("hegselmann-krause", {"time.steps": 8, "time.horizon": 1} | overrides)
        assert [thing for thing in gc.get_objects() if isinstance(thing, PETSc.Object) and thing.handle] == []
    finally:
        gc.enable()


@pytest.mark.exhaustive
def test_memory_stays_flat_over_200_iterations():
    class Meter(Observer):
        def iteration(self, number, cost, gap):
            sizes.append(resident_megabytes())

    sizes = []
    overrides = {
        "domain.points": 500,
        "time.steps": 8,
        "model.interaction": 0,
        "model.sigma": 0.05,
        "cost.terminal": 0,
        "time.horizon": 1,
        "solver.levels": 1,
        "solver.tolerance": 1e-14,
        "solver.max_iterations": 200,
    }
    with session("mass-transfer", overrides, Meter()) as opened:
        while len(sizes) <= 200:
            opened.progress.iterations = 0
            optimise(opened)
    assert min(sizes[-20:]) - max(sizes[50:70]) < 2
