"""The Hamiltonian of one step, against scans, differences and closed forms."""

from contextlib import contextmanager

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm
from scipy.signal import find_peaks
from support import everything, linear_quadratic, session, simulate, solve

from mfpetsc.model.hamiltonian import Hamiltonian
from mfpetsc.model.term import Coefficients

RANDOM = {"seed": st.integers(0, 1000), "noise": st.sampled_from([0, 0.02, 1]), "dimension": st.sampled_from([1, 2])}


@contextmanager
def drawn(dimension, noise, seed):
    """A chain with exits and cut cells, with random coefficients, a random control and a random ψ."""
    with session(everything(dimension)) as opened:
        chain, random = opened.finest, np.random.default_rng(seed)
        coefficients = Coefficients(random.normal(size=(3 * dimension + 4, *chain.grid.shape)))
        coefficients.diffusion[...] = noise * (0.5 + random.random(coefficients.diffusion.shape))
        coefficients.loss[...] = np.abs(coefficients.loss)
        hamiltonian = Hamiltonian(chain.level.populations[0], coefficients)
        control = random.normal(size=chain.control_shape[2:])
        yield chain, hamiltonian, control, 0.1 * random.normal(size=chain.grid.shape)


def value_of(hamiltonian, control, rises):
    rates = np.empty((2, *rises[:, 0].shape))
    effort, _ = hamiltonian.rates(control, *rates)
    assert rates.min() >= 0 and effort.min() >= -1e-12
    return (rates[0] * rises[:, 0] - rates[1] * rises[:, 1]).sum(axis=0) + effort


@settings(max_examples=12)
@given(**RANDOM)
def test_no_move_on_a_fine_scan_beats_the_minimiser(dimension, noise, seed):
    with drawn(dimension, noise, seed) as (chain, hamiltonian, _, psi):
        rises = chain.rises(psi)
        best = hamiltonian.minimiser(rises)
        least = value_of(hamiltonian, best, rises)
        for move in range(len(best)):
            for change in np.outer([1, -1], np.geomspace(1e-3, 30, 25)).ravel():
                other = best.copy()
                other[move] += change
                assert (value_of(hamiltonian, other, rises) >= least - 1e-10).all()


@settings(max_examples=12)
@given(**RANDOM)
def test_derivative_in_a_move_is_the_curvature_times_the_way_to_the_minimiser(dimension, noise, seed):
    with drawn(dimension, noise, seed) as (chain, hamiltonian, control, psi):
        rises = chain.rises(psi)
        slopes = hamiltonian.curvature(control, np.ones(psi.shape)) * (control - hamiltonian.minimiser(rises))
        for slope, step in zip(slopes, 1e-7 * np.eye(len(control)), strict=True):
            step = step.reshape(-1, *[1] * dimension)
            rise = value_of(hamiltonian, control + step, rises) - value_of(hamiltonian, control - step, rises)
            assert slope == pytest.approx(rise / 2e-7, rel=1e-4, abs=1e-5)


@pytest.mark.parametrize("name", ["velocity", "selectivity", "diffusion", "loss", "cost"])
def test_sensitivity_to_each_coefficient_is_that_of_the_dense_exponential(name):
    length = 0.05
    with drawn(1, 0.02, 0) as (chain, hamiltonian, control, psi):
        stepper, holding, size = chain.steppers[0], chain.level.holding[0], chain.grid.size
        masses, psi = chain.level.initial[0] * holding, psi * holding
        change = Coefficients.zeros(chain.grid.shape)
        getattr(change, name)[...] = np.cos(np.arange(size))

        def cost(step):
            changed = Coefficients(hamiltonian.coefficients.planes + step * change.planes)
            stepper.load(Hamiltonian(chain.level.populations[0], changed), control, length)
            own, matrix = stepper.generator, np.zeros((size + 1, size + 1))
            matrix[:-1, :-1] = np.diag(own.diagonal) + np.diag(own.ahead[0, :-1], 1) + np.diag(own.behind[0, 1:], -1)
            matrix[:-1, -1] = own.source
            return masses @ (expm(length * matrix) @ np.append(psi, 1))[:-1]

        expected = (cost(1e-6) - cost(-1e-6)) / 2e-6
        stepper.load(hamiltonian, control, length)
        moments = stepper.pull_back(psi, lambda: masses, None, 1e-11)[1]
        found = hamiltonian.sensitivity(control, moments)
    assert np.vdot(found.planes, change.planes) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("sigma", [0, 0.1, 0.2, 1])
@pytest.mark.parametrize("drift", [0, -0.5, 2])
def test_given_control_has_its_own_velocity_and_effort_at_any_peclet_number(sigma, drift):
    tables = {
        "domain": {"bounds": [-9, 9], "points": 361},
        "time": {"horizon": 1, "steps": 2},
        "model": {"sigma": sigma, "drift": drift, "selectivity": 0.5, "initial": "exp(-4 * x^2)", "normalize": True},
        "control": {"initial": 1.4},
        "cost": {"running": "rho", "gamma": 3},
    }
    found = simulate(tables, {"solver.levels": 1})
    assert np.average(found.x, weights=found.density[-1]) == pytest.approx(drift + 0.7, abs=1e-7)
    assert found.cost == pytest.approx((1 + 3 * 1.4**2) / 2, rel=1e-7)
    assert found.control == pytest.approx(1.4)


def test_mass_that_is_pushed_into_a_wall_pays_for_it():
    tables = {
        "domain": {"bounds": [0, 1], "points": 21},
        "time": {"horizon": 20, "steps": 4},
        "model": {"sigma": 0, "initial": 1},
        "control": {"initial": 2},
        "cost": {"running": "rho", "gamma": 1},
    }
    assert simulate(tables).cost == pytest.approx(20 * (1 + 4) / 2, rel=1e-3)


def test_mass_on_a_ridge_leaves_to_both_sides():
    """Each agent runs from the middle at the speed 1, and gains ½."""
    tables = {
        "domain": {"bounds": [-2, 2], "points": 201},
        "time": {"horizon": 1, "steps": 10},
        "model": {"sigma": 0, "initial": "exp(-x^2 / 0.002)", "normalize": True},
        "cost": {"terminal": "-2 * abs(x) * rho", "gamma": 1},
    }
    found = solve(tables)
    assert found.status == "converged"
    assert found.cost == pytest.approx(-0.5 - np.average(abs(found.x), weights=found.density[0]), rel=0.01)
    assert found.density[-1] == pytest.approx(found.density[-1, ::-1], abs=1e-3)


def test_quadratic_value_function_has_no_error_of_space():
    """Release 1575f38 is 6e-4 off."""
    costs = []
    for steps in (25, 50):
        tables, minimum = linear_quadratic([161], steps)
        costs.append(solve(tables, {"solver.tolerance": 1e-8, "solver.levels": 1}).cost)
    assert (4 * costs[1] - costs[0]) / 3 == pytest.approx(minimum, rel=3e-6)


@pytest.mark.parametrize(("points", "hill"), [(41, 20), (48, 16), (57, 26)])
def test_crowd_that_passes_a_hill_makes_no_stripes(points, hill):
    tables = {
        "domain": {"bounds": [[-5, 5], [-5, 5]], "points": [points, 41]},
        "time": {"horizon": 1, "steps": 12},
        "model": {"sigma": 0.05, "initial": "exp(-(x^2 + (y - 3)^2))", "normalize": True},
        "cost": {
            "running": f"{hill} * exp(-x^2 / 2 - y^2) * rho",
            "terminal": "10 * (log(rho + 1e-9) + x^2 + (y + 3)^2) * rho",
            "gamma": 1,
        },
    }
    for across in solve(tables).density.sum(axis=1):
        assert len(find_peaks(across, height=0.05 * across.max(), prominence=0.003 * across.max())[0]) <= 2
