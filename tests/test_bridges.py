"""Final densities, against the Schrödinger bridge between Gaussians."""

import closed_forms
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import cli, problem, sets, solve, summary, write_problem

import mfpetsc

SMALL = closed_forms.bridge([81], 16)[0]


def test_cost_falls_at_second_order_within_few_iterations():
    errors = []
    for factor in (1, 4):
        tables, cost = closed_forms.bridge([50 * factor + 1], 10 * factor)
        found = solve(tables)
        assert found.status == "converged" and found.summary["iterations"] <= 30
        assert found.summary["final_distance"] <= 5e-4
        assert abs(found.cost - cost) < found.cost_error
        # The default tolerance leaves more error than the finer grid does.
        errors.append(abs(solve(tables, {"solver.tolerance": 1e-6}).cost - cost))
    assert errors[0] / errors[1] > 4**1.8


@settings(max_examples=4)
@given(sigma=st.floats(0.2, 1), shift=st.floats(-1.5, 1.5), variance=st.floats(0.04, 0.2), gamma=st.floats(0.1, 5))
def test_error_bar_holds_between_any_two_gaussians(sigma, shift, variance, gamma):
    tables, cost = closed_forms.bridge([131], 20, sigma, shift, (0.09, variance), gamma)
    found = solve(tables)
    assert found.status == "converged"
    assert found.cost == pytest.approx(cost, abs=2 * found.cost_error)


def test_without_noise_it_is_optimal_transport():
    found = solve(closed_forms.bridge([201], 20, sigma=0)[0])
    assert found.status == "converged"
    assert found.cost == pytest.approx((1.5**2 + 0.1**2) / 2, abs=2 * found.cost_error)
    assert found.cost_error < 0.01


def test_bridge_in_the_plane_costs_the_sum_of_its_axes():
    tables, cost = closed_forms.bridge([41, 33], 10, sigma=0.7)
    found = solve(tables)
    assert found.cost == pytest.approx(cost, abs=found.cost_error)


def test_converged_bridge_has_an_error_bar_also_if_its_last_step_uses_up_the_gap():
    bump = "exp(-(x + 1.5)^2 / 0.1)"
    model = {"sigma": 0.22, "initial": bump, "final": f"{bump} + 0.004 * exp(-(x - 1.8)^2 / 0.1)", "normalize": True}
    tables = {"domain": {"bounds": [-3, 3], "points": 201}, "time": {"horizon": 1, "steps": 40}, "model": model}
    found = solve(tables, {"cost.gamma": 1})
    assert found.status == "converged" and found.cost_error < 0.02 * found.cost


def test_attraction_does_not_move_the_mean_and_the_final_density_is_scaled_to_the_mass():
    found = solve(SMALL, {"model.interaction": 0.5, "model.normalize": False})
    assert found.summary["mass_final"] == pytest.approx(0.3 * np.sqrt(2 * np.pi), rel=1e-5)
    assert found.density @ found.x / found.density.sum(axis=1) == pytest.approx(1.5 * found.t - 0.75, abs=0.01)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"domain.obstacle": "abs(x) < 0.1"}, "a wall parts it"),
        ({"domain.obstacle": "x > -0.4", "model.final": "exp(-20 * (x - 1)^2)"}, "inside an obstacle"),
        ({"model.final": "exp(-10 * (x - 4)^2)"}, "beyond domain.bounds"),
        ({"exits": [{"where": "x == 2.8", "beta": 1}]}, "through the exits"),
    ],
)
def test_final_density_that_cannot_be_reached_is_refused_with_the_cause(settings, cause):
    with pytest.raises(mfpetsc.InputError, match=f"model.final.*cannot be reached.*{cause}"):
        mfpetsc.solve(problem(SMALL, settings))


def test_control_that_is_too_weak_stalls_and_names_its_bounds():
    found = solve(SMALL, {"control.bounds": [-0.5, 0.5]})
    assert found.status == "stalled" and found.cost_error is None
    assert "control.bounds" in found.summary["hint"]


def test_bridge_resumes_on_other_ranks():
    tables, cost = closed_forms.bridge([81], 16)
    words = ("run", write_problem(tables), "--out", "out", "--no-plots")
    assert "model.final is not met" in cli(*words, *sets({"solver.max_iterations": 7}), status=3)
    cli(*words, "--resume", *sets({"solver.distribute": "all"}), ranks=2)
    assert summary("out")["cost"] == pytest.approx(cost, abs=summary("out")["cost_error"])
