"""The sweeps of the default method, against closed forms and conservation laws."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from scipy.optimize import brentq
from support import KERNELS, everything, session, simulate, task

from mfpetsc import InputError
from mfpetsc.driver.observer import Observer
from mfpetsc.equations.fokker_planck import Precision, sweep
from mfpetsc.equations.local_error import LARGEST_ERROR, local_errors, measure
from mfpetsc.equations.waves import smooth_control
from mfpetsc.parallel.team import Team
from mfpetsc.studies.taylor import taylor_test


def free_run(model, points=201, horizon=1.0, steps=10, **tables):
    """x and the uncontrolled trajectory on [0, 1]."""
    base = {
        "domain": {"bounds": [0, 1], "points": points},
        "time": {"horizon": horizon, "steps": steps},
        "model": model,
        "cost": {"gamma": 1},
    }
    with session(base, tables) as opened:
        path = opened.finest.forward(opened.finest.no_control)
        return opened.finest.grid.positions[0], replace(path, density=path.density[:, 0], exited=path.exited[0])


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_gradient_agrees_with_central_differences(dimension, kernel):
    with np.errstate(all="ignore"):
        test = taylor_test(task(everything(dimension, kernel)), Team(MPI.COMM_WORLD), Observer())
    assert test.error < 1e-6
    assert float(test.rows[2][2]) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("route", ["krylov", "shift-invert", "dense"])
def test_gradient_is_exact_by_every_route_on_a_stiff_grid(route):
    overrides = {"solver.exponential": route, "domain.points": 150}
    with np.errstate(all="ignore"):
        assert taylor_test(task(everything(1), overrides), Team(MPI.COMM_WORLD), Observer()).error < 1e-6


@settings(max_examples=40)
@given(
    dimension=st.sampled_from([1, 1, 2]),
    sigma=st.sampled_from([1e-4, 1e-2, 0.1, 1.0]),
    speed=st.sampled_from([0.3, 3.0, 30.0]),
    points=st.sampled_from([23, 400]),
    route=st.sampled_from(["auto", "krylov", "shift-invert"]),
    initial=st.sampled_from(["abs(x + 0.3) < 0.2", "exp(-40 * x^2)"]),
    seed=st.integers(0, 1000),
)
def test_mass_is_conserved_and_stays_positive_far_past_the_cfl_limit(
    dimension, sigma, speed, points, route, initial, seed
):
    overrides = {"model.sigma": sigma, "model.initial": initial, "solver.exponential": route}
    with session(everything(dimension), overrides | ({"domain.points": points} if dimension == 1 else {})) as opened:
        scheme = opened.finest
        moved = scheme.forward(speed * smooth_control(scheme, seed))
        assert scheme.level.integrate(moved.density[-1]) + moved.exited.sum() == pytest.approx(
            scheme.level.mass, rel=1e-7
        )
        assert moved.density.min() >= -1e-7 * moved.density.max()


def test_absorbing_exits_give_the_dirichlet_decay():
    exits = [{"where": "x == 0", "beta": "inf"}, {"where": "x == 1", "beta": "inf"}]
    x, run = free_run({"sigma": 0.5, "initial": "sin(pi * x)"}, exits=exits)
    decay = np.exp(-0.125 * np.pi**2)
    assert run.density[-1] == pytest.approx(decay * np.sin(np.pi * x), abs=2e-5)
    assert run.exited == pytest.approx([(1 - decay) / np.pi] * 2, rel=1e-4)


def test_exit_with_a_rate_gives_the_robin_decay():
    k = brentq(lambda k: 0.125 * k * np.tan(k) - 0.7, 0, 1.57)
    x, run = free_run({"sigma": 0.5, "initial": f"cos({k} * x)"}, exits=[{"where": "x == 1", "beta": 0.7}])
    assert run.density[-1] == pytest.approx(np.exp(-0.125 * k**2) * np.cos(k * x), abs=1e-5)


def test_variable_noise_has_itos_equilibrium():
    x, run = free_run({"sigma": "1 + x", "initial": 1}, horizon=20)
    assert run.density[-1] == pytest.approx(2 / (1 + x) ** 2, rel=1e-4)


def test_noise_may_vanish_at_the_boundary():
    """The Wright–Fisher diffusion with mutation settles at a beta distribution."""
    x, run = free_run({"sigma": "sqrt(x * (1 - x))", "drift": "1.5 * (1 - 2 * x)", "initial": 1}, horizon=20)
    assert run.density[-1] == pytest.approx(30 * x**2 * (1 - x) ** 2, abs=2e-3)


def test_periodic_wave_travels_and_decays_with_coefficients_that_change_in_time():
    model = {"sigma": "0.3 * sqrt(t)", "drift": "2 * t", "initial": "1 + sin(2 * pi * x)"}
    x, run = free_run(model, points=800, steps=40, **{"domain.periodic": True})
    assert run.density[-1] == pytest.approx(1 + np.exp(-0.09 * np.pi**2) * np.sin(2 * np.pi * (x - 1)), abs=2e-3)


def test_initial_density_with_a_jump_has_its_exact_mass():
    with session("crowd", {"model.initial": "0.8 * (x < -0.513)", "domain.points": 41}) as opened:
        assert opened.finest.level.mass == pytest.approx(0.8 * 0.487, rel=1e-3)


@pytest.mark.parametrize(
    ("initial", "message"),
    [("x", "negative at x = -1"), ("x > 2", "zero at every"), ("1 / (x + 1)", "not finite at x = -1")],
)
def test_impossible_initial_density_is_bad_input(initial, message):
    with (
        pytest.raises(InputError, match=f"model.initial.*{message}"),
        session("crowd", {"model.initial": initial}),
    ):
        pass


def test_problem_that_cannot_fit_is_refused_before_allocating():
    overrides = {"domain.points": [1200, 1200, 1200], "time.steps": 10000}
    with pytest.raises(InputError, match=r"needs about [\d,.]+ TB of memory"), session("swarm-3d", overrides):
        pass


@pytest.mark.parametrize("case", ["sznajd", "crowd", "hegselmann-krause"])
def test_screening_finds_every_local_error_that_matters(case):
    with session(case, {"domain.points": 81, "time.steps": 60}) as opened:
        scheme = opened.finest
        path = sweep(scheme, smooth_control(scheme, 0), scheme.schedule, Precision())
        screened, measured = local_errors(scheme, path), measure(scheme, path, np.arange(60))[0]
    matters = measured > LARGEST_ERROR / 8
    assert screened[matters] == pytest.approx(measured[matters]) and screened.max() == pytest.approx(measured.max())


def test_local_error_under_a_control_that_acts_in_one_step_is_found():
    """The narrow bump has the largest misses, and the control acts elsewhere and later."""
    tables = {
        "domain": {"bounds": [-1, 1], "points": 401},
        "time": {"horizon": 1, "steps": 40},
        "model": {
            "sigma": 0.25,
            "selectivity": "exp(-3 * rho^2)",
            "initial": "0.9 * exp(-((x + 0.3) / 0.2)^2) + 0.9 * exp(-((x - 0.7) / 0.03)^2)",
        },
        "control": {"initial": "20 * (0.25 < t < 0.275) * exp(-((x + 0.35) / 0.1)^2)"},
        "cost": {"running": "rho^3", "terminal": "x^2 * rho", "gamma": 0.01},
    }
    found, fine = simulate(tables), simulate(tables, {"time.steps": 800, "solver.levels": 1})
    assert abs(found.cost - fine.cost) < found.cost_error
    assert found.density.max() == pytest.approx(fine.density.max(), rel=0.02)
