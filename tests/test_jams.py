"""A velocity that depends on the density: the flux is monotone, and its derivative is right."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import session, simulate, solve

from mfpetsc.model.term import Frozen
from mfpetsc.studies.taylor import examine

LAWS = {
    "linear": {"model.selectivity": "1 - rho"},
    "traffic": {"model.drift": "1 - rho"},
    "leftward": {"model.drift": "rho^2 - 1"},
    "turning": {"model.drift": "cos(9 * t) * (1 - rho)"},
    "lane drop": {"model.drift": "1 - rho / (1 + 0.3 * sin(2 * pi * x))", "model.selectivity": "exp(-2 * rho)"},
    "weidmann": {"model.selectivity": "1 - exp(-0.35 * (1 / rho - 1))"},
    "foresight": {"model.drift": "(1 - rho) * (1 - 0.5 * near)", "integrals.near": "exp(-r^2 / 0.02)"},
    "moving jam": {"model.drift": "1 - rho * (1 + t)"},
    "no peak": {"model.selectivity": "1 / (1 + 3 * rho)"},
}


def road(points=60, steps=10, sigma=0.0, horizon=0.3):
    return {
        "domain": {"bounds": [0, 1], "points": points, "periodic": True},
        "time": {"horizon": horizon, "steps": steps},
        "model": {"sigma": sigma, "initial": "0.05 + 0.9 * exp(-50 * (x - 0.5)^2)"},
        "cost": {"running": "cos(2 * pi * x) * rho", "terminal": "rho^2", "gamma": 0.3},
    }


@pytest.mark.parametrize("sigma", [0.03, 0.12])
@pytest.mark.parametrize("law", LAWS)
def test_gradient_through_a_jam_is_that_of_the_cost(law, sigma):
    with session(road(sigma=sigma), LAWS[law]) as opened:
        assert examine(opened.problem.method, opened.finest).error < 3e-5


def inflow(chain, speed, density):
    """The rate at which each cell's density rises."""
    hamiltonian = chain.models[0].hamiltonian(Frozen(0.0, 0.0, chain.couplings(density[None])[0]))
    rates = np.empty((2, 1, len(density)))
    hamiltonian.rates(np.full(chain.control_shape[2:], speed), *rates)
    forward, backward = rates[:, 0] * density
    return np.roll(forward, 1) + np.roll(backward, -1) - forward - backward


@settings(max_examples=20)
@given(st.sampled_from(["linear", "traffic", "leftward", "no peak"]), st.floats(-5, 5), st.integers(0, 1000))
def test_without_noise_more_density_in_one_cell_never_drains_another(law, speed, seed):
    speed *= "model.selectivity" in LAWS[law]
    with session(road(12), LAWS[law], optimising=False) as opened:
        density = np.random.default_rng(seed).uniform(0, 0.999, 12)
        for cell, nudge in enumerate(1e-6 * np.eye(12)):
            change = inflow(opened.finest, speed, density + nudge) - inflow(opened.finest, speed, density)
            assert np.delete(change, cell).min() > -1e-7


@settings(max_examples=30)
@given(st.sampled_from(["linear", "traffic", "leftward"]), st.floats(0, 1), st.floats(-20, 20), st.integers(0, 1000))
def test_with_any_noise_a_full_cell_takes_no_more(law, sigma, speed, seed):
    speed *= "model.selectivity" in LAWS[law]
    with session(road(12, sigma=sigma), LAWS[law], optimising=False) as opened:
        density = np.random.default_rng(seed).uniform(0, 1.5, 12).clip(max=1)
        assert (inflow(opened.finest, speed, density)[density == 1] < 3e-3).all()


@pytest.mark.parametrize("sigma", [0, 0.03, 0.1])
@pytest.mark.parametrize("steps", [5, 60])
def test_bump_of_traffic_never_grows(sigma, steps):
    found = simulate(road(200, steps, sigma, horizon=1), LAWS["traffic"])
    assert found.density.max() <= 0.953
    assert found.density.min() >= 0.0495


def test_queue_leaves_a_green_light_at_the_peak_flow():
    """The fan of the Riemann problem passes ¼ through the line."""
    tables = road(401, 20) | {"domain": {"bounds": [-1, 1], "points": 400}}
    found = simulate(tables, LAWS["traffic"] | {"model.initial": "x < 0"})
    assert np.trapz(found.density[-1] * (found.x > 0), found.x) == pytest.approx(0.3 / 4, rel=0.005)


def test_lane_drop_passes_the_capacity_of_its_narrow_part():
    tables = road(steps=40, horizon=1) | {"domain": {"bounds": [-2, 2], "points": 400}}
    found = simulate(tables, {"model.drift": "1 - rho / where(x < 0, 1, 0.5)", "model.initial": "0.5 * (x < 0)"})
    assert np.trapz(found.density[-1] * (found.x > 0), found.x) == pytest.approx(0.5 / 4, rel=0.04)
    assert found.density[-1, 180] == pytest.approx((1 + 0.5**0.5) / 2, rel=0.005)


@pytest.mark.parametrize("sigma", [0, 0.1])
def test_planner_cannot_pack_mass_beyond_the_jam_density(sigma):
    tables = {
        "domain": {"bounds": [-1, 1], "points": 41},
        "time": {"horizon": 1, "steps": 10},
        "model": {"sigma": sigma, "selectivity": "1 - rho", "initial": "0.8 * exp(-x^2 / 0.3)"},
        "cost": {"running": "x^2 * rho", "terminal": "3 * x^2 * rho", "gamma": 0.05},
    }
    assert 0.9 < solve(tables).density.max() <= 1.01
