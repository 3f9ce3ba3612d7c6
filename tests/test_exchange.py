"""Discounts, births, deaths, entrances, switching and prices, over a finite horizon."""

import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad, solve_ivp
from scipy.linalg import expm
from support import cli, problem, session, simulate, solve, summary, write_problem
from test_controls import assert_right, line

import mfpetsc
from mfpetsc.studies.taylor import examine

EFFORT = "(x^2 + v^2) * rho"


def regimes(rates, **more):
    """Populations a, b and c, of which only the first has mass. They differ in their noise and their cost."""
    tables = line(tables=more)
    model = tables.pop("model") | {"drift": 0}
    del tables["control"], tables["cost"]
    return tables | {
        "populations": {
            name: {
                "model": model
                | {"sigma": 0.3 + 0.1 * k, "switch": rates.get(name, {})}
                | ({"initial": 0} if k else {}),
                "cost": {"running": f"{1 + k} * x^2 * rho", "gamma": 1},
            }
            for k, name in enumerate("abc")
        }
    }


def imbalance(books):
    gained = books["mass_born"] + books["mass_entered"] + books.get("mass_switched", 0)
    return books["mass_initial"] + gained - books["mass_died"] - sum(books["mass_exited"]) - books["mass_final"]


@pytest.mark.parametrize("effort", [EFFORT, "(x^2 + (v / 2)^2 + 3 * (v / 2)^2 + 0 * abs(v) * x) * rho"])
@pytest.mark.parametrize("game", [False, True])
def test_discount_and_decay_meet_riccati_and_the_value_is_in_the_money_of_its_time(effort, game):
    solved = solve_ivp(
        lambda _, y: [1 - y[0] ** 2 - 1.1 * y[0], 0.25 * y[0] - 1.1 * y[1]], (0, 1), [2, 0], rtol=1e-11
    ).y
    solution = solve(line(effort, None, "2 * x^2 * rho", game, decay=0.3), {"time.discount": 0.8})
    assert_right(solution, (1.04 * solved[0, -1] + solved[1, -1]) / 2, 1e-3)
    assert solution.adjoint[-1] == pytest.approx(solution.x**2, abs=1e-6)
    assert solution.summary["mass_final"] == pytest.approx(np.exp(-0.3))


def test_newborns_pay_the_value_at_their_birth():
    cradle = {"fields": {"cradle": {"value": "exp(-(x + 1)^2 / 0.08)", "normalize": True}}}
    solution = solve(line(EFFORT, tables=cradle, source="2 * t * cradle", initial=0))
    exact = quad(lambda t: t * (1.04 * np.tanh(1 - t) + 0.25 * np.log(np.cosh(1 - t))), 0, 1)[0]
    assert_right(solution, exact, 1e-3)
    assert solution.summary["mass_born"] == pytest.approx(1)


def test_switching_meets_the_coupled_riccati_equations():
    rates = np.array([[-3, 2, 1], [4, -4, 0], [0, 0.5, -0.5]])
    solution = solve(regimes({"a": {"b": 2, "c": 1}, "b": {"a": 4}, "c": {"b": 0.5}}))

    def slopes(_, y):
        return [
            *(np.arange(1, 4) - y[:3] ** 2 + rates @ y[:3]),
            *(np.array([0.09, 0.16, 0.25]) * y[:3] + rates @ y[3:]),
        ]

    k = solve_ivp(slopes, (0, 1), np.zeros(6), rtol=1e-11).y[:, -1]
    assert_right(solution, (1.04 * k[0] + k[3]) / 2, 5e-3)
    masses = [own["mass_final"] for own in solution.summary["populations"].values()]
    assert masses == pytest.approx(expm(rates)[0], abs=1e-3)


@pytest.mark.parametrize("beta", [3, "inf"])
def test_all_that_leaves_pays_the_exits_cost(beta):
    doors = {"exits": [{"where": "x == 3", "beta": beta, "cost": "x / 2"}, {"where": "x == -3", "beta": 1}]}
    found = simulate(line(0, tables=doors, drift="3 + v"), {"solver.levels": 1})
    assert found.summary["mass_exited"][0] > 0.5
    assert found.cost == pytest.approx(0.75 * found.summary["mass_exited"][0], rel=1e-7)


@settings(max_examples=8)
@given(*[st.floats(0, 3)] * 4, st.sampled_from([2, "inf"]))
def test_books_of_the_mass_balance(there, back, decay, source, beta):
    doors = {"exits": [{"where": "x == 3", "beta": beta}], "entrances": [{"where": "x == -3", "flux": "1 + t"}]}
    keys = {"populations.b.model.decay": f"{decay} * (x + rho)", "populations.c.model.source": f"{source} * (x > 0)"}
    tables = regimes({"a": {"b": there, "c": "rho_c"}, "b": {"a": back}}, **doors)
    books = simulate(tables, keys | {"domain.points": 31, "time.steps": 5, "solver.levels": 1}).summary
    assert books["mass_entered"] == pytest.approx(3 * 1.5)
    for own in (books, *books["populations"].values()):
        assert abs(imbalance(own)) < 1e-9 * (books["mass_final"] + abs(books["mass_died"]))


DOORS = {
    "exits": [{"where": "x == 3", "beta": "inf", "cost": "1 + t"}, {"where": "x == -3", "beta": 2, "cost": 3}],
    "entrances": [{"where": "x == -3", "flux": "1 / (1 + rho)"}],
}
TERMS = {
    "discount": line("(x^2 + rho + v^4 * (1 + rho)) * rho", None, "rho^2") | {"time": {"discount": 1, "horizon": 1}},
    "doors": line(EFFORT, tables=DOORS, sigma=1.5),
    "births": line(EFFORT, source="rho / (1 + rho) + t", decay="x * rho"),
    "hazard": line(EFFORT, None, "rho", decay="0.3 * v * (1 + rho) + 0.1 * tanh(v)"),
    "switching": regimes({"a": {"b": "2 + 3 * rho_b + x / 2", "c": "rho"}, "b": {"a": 1}, "c": {"b": "rho_a"}}),
}


@pytest.mark.parametrize("kind", TERMS)
def test_taylor_remainder_is_of_second_order(kind):
    with session(TERMS[kind], {"domain.points": 41, "time.steps": 6}) as opened:
        test = examine(opened.problem.method, opened.finest)
    assert test.error < 1e-6
    assert float(test.rows[2][2]) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("kind", ["doors", "hazard", "switching"])
def test_agents_are_born_die_and_switch_as_the_density_does(kind):
    solve(TERMS[kind], {"solver.tolerance": 1e-3, "time.discount": 0.5}).save("out", plots=False)
    cli("agents", "out", "--count", 20000, "--no-plots")
    report = json.loads(Path("out/agents.json").read_text())
    assert report["cost"] == pytest.approx(report["cost_mean_field"], rel=0.03)
    assert report["warnings"] == []


def test_agent_who_is_kept_inside_eats_its_income_at_the_wall():
    control = {"bounds": [0, "inf"], "keep_inside": True, "initial": 0.5}
    tables = line("-2 * log(v) * rho", control, drift="0.5 - v", sigma=0, initial="exp(-x^2 / 0.08)", steps=40)
    solution = solve(tables, {"domain.bounds": [-1, 1]})
    exact = -quad(lambda x: np.log(1.5 + x) * np.exp(-(x**2) / 0.08), -1, 1)[0] / np.sqrt(0.08 * np.pi)
    assert_right(solution, exact, 0.03)
    assert solution.control_at(0.5, -1) == pytest.approx(0.5, rel=1e-3)


def market(clears, running, game=True):
    tables = {"integrals": {"bought": "v", "mean": "xo"}, "prices": {"p": {"clears": clears}}}
    return line(running, game=game, tables=tables, points=81)


@pytest.mark.parametrize("game", [True, False])
def test_price_makes_purchases_meet_the_supply(game):
    """The mean is 1 + t²/2, and p = −t − ∫ₜ¹ of it."""
    solution = solve(market("bought - t", "(x^2 + v^2 + 2 * p * v) * rho", game))
    t = solution.t
    assert solution.status == "converged"
    assert solution.prices["p"] == pytest.approx(-t - (1 - t) - (1 - t**3) / 6, abs=4e-3)
    assert solution.summary["prices"]["p"] == pytest.approx(-1.125, abs=2e-3)


def test_price_of_a_stock_is_smooth_and_survives_a_restart_and_a_replay():
    """The mean m = 1 + t²/2 − t³/3 needs m″ = m + p."""
    path = write_problem(market("mean - 1 - t^2 / 2 + t^3 / 3", "(x^2 + v^2 + 2 * p * x) * rho"))
    cli("run", path, "--out", "out", "--no-plots", "--set", "solver.max_iterations=6", status=3)
    cli("run", path, "--out", "out", "--no-plots", "--resume", "--set", "solver.distribute=all", ranks=2)
    solution = mfpetsc.read("out")
    t = solution.t[3:-3]
    assert solution.prices["p"][3:-3] == pytest.approx(1 - 2 * t - (1 + t**2 / 2 - t**3 / 3), abs=0.03)
    cli("simulate", path, "--control", "out", "--out", "again", "--no-plots")
    assert summary("again")["cost"] == pytest.approx(solution.cost, rel=1e-6)


def test_supply_beyond_the_bounds_finds_no_price():
    keys = {"control.bounds": [-0.5, 0.5], "solver.levels": 1, "time.steps": 4, "domain.points": 31}
    solution = solve(market("bought - 2", "(x^2 + v^2 + 2 * p * v) * rho"), keys)
    assert (solution.status, solution.cost_error) == ("stalled", None)
    assert "no price p" in solution.summary["hint"]


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        (line(EFFORT, source="x"), "model.source.*negative at x = -3"),
        (line(EFFORT, source="v"), "the control 'v' cannot stand here"),
        (line(EFFORT, decay=1, final=1), "is born, enters, dies or switches"),
        (line(EFFORT, decay=1, initial=0), "no mass comes in later"),
        (line(EFFORT, switch={"b": 1}), r"no \[populations\]"),
        (regimes({"a": {"a": 1}}), "cannot switch to itself"),
        (line(EFFORT, tables={"entrances": [{"where": "x == 0", "flux": 1}]}), "selects no boundary"),
        (line(EFFORT, {"keep_inside": True}, drift="v + rho"), "keep_inside.*not on 'rho'"),
        (market("bought - x", "(v^2 + p * v) * rho"), "depends on position, and a price does not"),
        (market("bought", EFFORT), "the price 'p' is used nowhere"),
        (market("mean", "(v^2 + p * x) * rho"), "at t = 0, where no price can change it"),
    ],
)
def test_bad_input_gets_its_cause(tables, words):
    with pytest.raises(mfpetsc.InputError, match=words):
        solve(problem(tables))
