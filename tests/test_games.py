"""Nash equilibria, against Riccati equations and against planners' problems that have the same flow."""

import closed_forms
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import cli, problem, sets, solve, summary, write_problem

import mfpetsc

LINE = {
    "domain": {"bounds": [-1, 1], "points": 81},
    "time": {"horizon": 1, "steps": 20},
    "model": {"sigma": 0.4, "initial": "2 * exp(-10 * (x + 0.4)^2)"},
    "cost": {"gamma": 1, "game": True},
}


def test_systemic_risk_game_has_the_published_equilibrium_at_second_order():
    errors = []
    for factor in (1, 2, 4):
        tables, cost, eta = closed_forms.systemic_risk(50 * factor + 1, 10 * factor, c=1.0)
        found = solve(tables)
        assert (found.status, found.summary["warnings"], found.summary["optimality"]) == ("converged", [], None)
        assert abs(found.cost - cost) < found.cost_error
        errors.append(abs(found.cost - cost))
    assert errors[0] / errors[2] > 4**1.7
    assert 0 <= found.summary["exploitability"] < 1e-6
    for time in (0.1, 0.5, 0.9):
        assert found.control_at(time, [0, 1]) == pytest.approx(eta(time) * np.array([0.5, -0.5]), rel=5e-3)


@settings(max_examples=4)
@given(game=st.booleans(), weight=st.floats(-0.4, 3), drag=st.floats(-0.6, 0.6), gamma=st.floats(0.4, 2))
def test_each_of_two_populations_pays_what_the_riccati_equations_say(game, weight, drag, gamma):
    tables, costs = closed_forms.chase(81, 16, game, weights=(weight, -0.3), drags=(drag, 0.3), gammas=(gamma, 0.6))
    found = solve(tables)
    assert found.status == "converged" and found.cost_error < 0.01
    assert [own.cost for own in found.populations.values()] == pytest.approx(costs, abs=1.5 * found.cost_error)
    assert found.cost == pytest.approx(costs.sum(), abs=1.5 * found.cost_error)


def test_potential_game_has_the_flow_of_its_planner():
    game = solve(LINE, {"cost.running": "rho^2 + x * rho"})
    planner = solve(LINE, {"cost.running": "rho^2 / 2 + x * rho", "cost.game": False, "solver.tolerance": 1e-7})
    assert game.density == pytest.approx(planner.density, abs=3e-3)


def test_agents_in_congestion_ignore_that_they_slow_the_others():
    """Each one's control is −s∇ψ/γ for its own ψ, so J is the integral of ψρ at the start."""
    settings = {"model.selectivity": "1 / (1 + rho)", "cost.terminal": "4 * (x - 0.7)^2 * rho"}
    game, planner = solve(LINE, settings), solve(LINE, settings | {"cost.game": False})
    weights = np.gradient(game.x) * np.r_[0.5, np.ones(79), 0.5]
    assert (game.adjoint[0] * game.density[0]) @ weights == pytest.approx(game.cost, rel=1e-6)
    assert game.summary["exploitability"] < 1e-5
    assert game.cost > planner.cost + game.cost_error + planner.cost_error


def test_sweep_shows_the_price_of_anarchy():
    (tables, selfish), (_, planned) = (closed_forms.chase(81, 16, game) for game in (True, False))
    output = cli("sweep", write_problem(tables), "--over", "cost.game=false,true", "--no-plots")
    (line,) = [line for line in output.splitlines() if "anarchy" in line]
    assert f"{selfish.sum() / planned.sum():.2f}"[:3] in line


@pytest.mark.parametrize("cost", ["(rho - 1)^2", "rho^0.99", "sqrt(rho)", "x + rho"])
@pytest.mark.parametrize("key", ["cost.running", "cost.terminal"])
def test_cost_of_which_a_lone_agent_has_no_share_is_refused(key, cost):
    with pytest.raises(mfpetsc.InputError, match=f"{key}.*no limit at rho = 0"):
        mfpetsc.solve(problem(LINE, {key: cost}))


def test_game_that_has_not_settled_exits_with_3_and_resumes():
    tables, costs = closed_forms.chase(81, 16, True)
    words = ("run", write_problem(tables), "--out", "out", "--no-plots")
    assert "not settled" in cli(*words, *sets({"solver.max_iterations": 2}), status=3)
    cli(*words, "--resume")
    assert summary("out")["cost"] == pytest.approx(costs.sum(), abs=summary("out")["cost_error"])


def test_start_chooses_among_the_equilibria_of_agents_that_seek_company():
    tables = LINE | {"integrals": {"mean": "xo"}, "control": {"initial": 0.5}}
    found = solve(tables, {"model.initial": "2 * exp(-10 * x^2)", "cost.terminal": "-8 * x * mean * rho"})
    other = solve(
        tables, {"model.initial": "2 * exp(-10 * x^2)", "cost.terminal": "-8 * x * mean * rho", "control.initial": -0.5}
    )
    assert found.status == other.status == "converged"
    assert found.density[-1] @ found.x > 10
    assert found.density[-1] == pytest.approx(other.density[-1, ::-1], abs=0.02)


@pytest.mark.exhaustive
@pytest.mark.parametrize("nu", [0.1, 0.01])
def test_torus_game_pays_its_stationary_rate_in_the_middle(nu):
    found = solve("torus-game", {"parameters.nu": nu})
    k = len(found.t) // 2
    rate = np.mean((found.adjoint[k - 1] - found.adjoint[k + 1]) * found.density[k]) / (found.t[k + 1] - found.t[k - 1])
    assert rate == pytest.approx(closed_forms.torus_game(nu), abs=1e-3)
