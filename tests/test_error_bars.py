"""The error bar holds, also where data vary within a cell or a step; and any accuracy can be asked for."""

import json
import math
from pathlib import Path

import families
import numpy as np
import pytest
from exact import Linear
from scipy.integrate import trapezoid
from support import SMALL, cli, linear_quadratic, problem, session, solve, summary, task, write_problem

import mfpetsc
from mfpetsc.methods.conservative import run
from mfpetsc.methods.conservative.estimate import Estimate
from mfpetsc.results.digits import with_error

LINE = Linear(((-1, 1),), 1, 0.4, 1, "exp(-(x + 0.4)**2 / 0.05)", "(x - 0.3)**2")
TARGET = Linear(((-1, 1),), 1, 0.4, 1, "exp(-x**2 / 0.1)", terminal="0.6 * (abs(x) > 0.1)")


def simulated(tables, *words, out="out", **options):
    output = cli("simulate", write_problem(tables), "--out", out, "--no-plots", *words, **options)
    return summary(out) | {"output": output}


HELD_ELSEWHERE = ("wells", "ridge", "small_noise", "noiseless")


@pytest.mark.parametrize("family", [f for f in families.CORPUS if f.__name__ not in HELD_ELSEWHERE])
def test_sample_of_the_corpus_lies_within_three_narrow_bars(family):
    tables, reference = families.draw(family, 2)
    solution, minimum = solve(tables), reference()[0]
    assert solution.status == "converged"
    assert abs(solution.cost - minimum) <= 3 * solution.cost_error <= 0.1 * minimum


@pytest.mark.parametrize(("points", "steps", "part"), [(121, 400, "space"), (801, 6, "time")])
def test_errors_of_space_and_time_are_told_apart(points, steps, part):
    tables, minimum = linear_quadratic([points], steps)
    if part == "space":  # That problem has no error of space.
        tables, minimum = families.HILLY.tables([points], steps), families.HILLY.minimum([1200], 600)[0]
    found = solve(tables).summary
    assert found[f"cost_error_{part}"] == pytest.approx(abs(found["cost"] - minimum), rel=0.4)
    assert found[f"cost_error_{part}"] > 0.9 * found["cost_error"]
    assert (found["points"], found["steps"]) == ([points], steps)


@pytest.mark.parametrize(
    ("running", "integral"),
    [
        ("exp(-(x - 0.013)^2 / 1e-5) * rho", math.sqrt(math.pi * 1e-5) / 2),
        ("(0.11 < x < 0.125) * rho^2", 0.015 / 4),
        ("(abs(x - 0.3 * t) < 0.01) * rho", 0.01),
        ("(0.5101 < t < 0.5102) * 1e4 * rho^2", 0.5),
        ("(0.51 < t < 0.52) * (0.11 < x < 0.125) * rho", 0.01 * 0.015 / 2),
        ("(abs(t - 0.437) < 1e-6) * 1e5 * rho", 0.2),
        ("(abs(t - 0.43 - 0.01 * x) < 0.005) * (abs(x - 0.71) < 0.01) * rho", 0.01 * 0.01),
        (lambda x, rho: np.array([2.0 * (place > 0.013) for place in x]) * rho.copy(), 0.987),
        ("cos(10 * pi * t)^2 * rho", 0.5),
        ("max(rho - 1 + (0.11 < x < 0.125), 0)", 0.015 / 2),
        (lambda t, rho: rho * (100 if 0.51 < t < 0.52 else 0), 1),
    ],
)
def test_cost_of_a_uniform_density_is_its_integral(running, integral):
    tables = LINE.tables([41], 10)
    with session(tables, {"model.initial": 1, "cost.running": running}) as opened:
        assert opened.finest.forward(opened.finest.no_control).cost == pytest.approx(integral / 2, rel=0.015)


def test_smooth_pulse_between_any_two_samples_is_found():
    tables = LINE.tables([21], 10) | {"cost": {"running": "exp(-(t - 0.437)^2 / 1e-12) * 2e6 * rho", "gamma": 1}}
    found = simulated(tables)
    assert abs(found["cost"] - math.sqrt(math.pi)) < min(3 * found["cost_error"], 0.1)


def test_normalised_field_that_jumps_has_the_integral_one():
    overrides = {"fields.f.value": "0.113 < x < 0.31", "fields.f.normalize": True, "model.normalize": False}
    with session(LINE.tables([21], 4), overrides | {"model.initial": "f"}) as opened:
        assert opened.finest.level.mass == pytest.approx(1)
        assert opened.finest.level.populations[0].initial_peak == pytest.approx(1 / 0.197, rel=3e-3)


def test_singularity_between_the_points_is_no_error():
    solution = solve(LINE.tables([40], 10), {"cost.running": "-0.1 * log(abs(x)) * rho", "model.drift": "1e-3 / x"})
    assert solution.status == "converged"


@pytest.mark.parametrize(
    ("key", "value", "remedy"),
    [
        ("cost.running", "-20 * exp(-(x + 0.31)^2 / 2e-5) * rho", "domain.points"),
        ("model.drift", "3e4 * (x + 0.21) * exp(-(x + 0.21)^2 / 1e-5)", "domain.points"),
        ("model.drift", "4 * sin(8 * pi * t)", "time.steps"),
    ],
)
def test_lost_detail_is_named_with_its_remedy(key, value, remedy):
    warnings = solve(LINE.tables([51], 4), {key: value}).summary["warnings"]
    assert any(f'{key} = "{value}"' in text and text.endswith(f"Raise {remedy}") for text in warnings)


def test_detail_that_no_affordable_mesh_resolves_widens_the_bar(monkeypatch):
    """A thin ridge of the potential, whose slope averages to nothing, keeps the mass from its goal."""
    monkeypatch.setattr("mfpetsc.methods.conservative.estimate._AFFORDABLE", 0)
    ridge = Linear(
        ((-1, 1),), 1, 0.4, 1, LINE.initial, LINE.running, drift="2e4 * (x + 0.2) * exp(-(x + 0.2)**2 / 2e-5)"
    )
    solution = solve(ridge.tables([51], 20))
    assert abs(solution.cost - ridge.minimum([4000], 100)[0]) < 3 * solution.cost_error


def test_fast_drift_is_solved_on_a_finer_mesh_and_stored_on_the_users():
    swaying = Linear(((-1, 1),), 1, 0.25, 1, "exp(-x**2 / 0.05)", "x**2", drift="5 * sin(40 * pi * t)")
    output = cli("run", write_problem(swaying.tables([61], 20)), "--out", "out", "--no-plots")
    solution, minimum = mfpetsc.read("out"), swaying.minimum([400], 1600)[0]
    assert "works on 241 points inside" in output
    assert solution.density.shape == (21, 61) and trapezoid(solution.density[-1], solution.x) == pytest.approx(1)
    assert abs(solution.cost - minimum) <= 2 * solution.cost_error <= 0.2 * minimum


@pytest.mark.parametrize(("place", "right"), [(0, 0.5), (0.0137, 0.5), (0.0137, 0.05)])
def test_jump_in_sigma_is_right_at_rest_for_the_density_and_the_agents(place, right):
    """Then σ²ρ is constant."""
    weights = np.array([1 + place, (1 - place) / right**2])
    tables = LINE.tables([101], 20) | {"cost": {"terminal": f"2 * (x > {place}) * rho", "gamma": 1}}
    tables["model"] |= {"sigma": f"where(x < {place}, 1, {right})", "initial": f"where(x < {place}, 1, {right**-2})"}
    tables["time"]["horizon"] = 4
    found, share = simulated(tables), weights[1] / weights.sum()
    assert abs(found["cost"] - share) <= 3 * found["cost_error"] + 1e-6 < 0.02
    assert "disagree" not in cli("agents", "out", "--count", 20000, "--no-plots")
    assert json.loads(Path("out/agents.json").read_text())["cost"] == pytest.approx(share, abs=0.015)


def test_agents_warn_when_the_density_is_wrong():
    """The grid smears a density that has almost no noise, and without levels it has no bar to say so."""
    tables = LINE.tables([21], 10) | {"solver": {"levels": 1}}
    tables["model"] |= {"sigma": 0.01, "drift": 0.7, "initial": "abs(x + 0.6) < 0.1"}
    assert simulated(tables)["cost_error"] is None
    assert "warning: the agents and the density disagree" in cli("agents", "out", "--count", 5000)
    assert json.loads(Path("out/agents.json").read_text())["warnings"]


@pytest.mark.parametrize(
    ("domain", "sigma", "finer"),
    [
        ({"bounds": [[-1, 1]] * 2, "points": [21, 21], "obstacle": "abs(x) < 0.2 and abs(y - 0.04) > 0.02"}, 2, 8),
        ({"bounds": [[-1, 1]], "points": [41]}, "(x < 0.02)", 50),
    ],
    ids=["a gap within a cell", "noise that ends within a cell"],
)
def test_error_that_coarser_meshes_share_enters_the_bar(domain, sigma, finer):
    tables = LINE.tables([3], 10) | {"domain": domain, "cost": {"terminal": "(1 + x) * rho", "gamma": 1}}
    tables["model"] |= {"sigma": sigma, "initial": "x < -0.2"}
    found, points = simulated(tables), [finer * (n - 1) + 1 for n in domain["points"]]
    better = simulated(tables | {"domain": domain | {"points": points}, "solver": {"levels": 1}}, out="fine")
    assert found["cost_error"] / 5 < abs(found["cost"] - better["cost"]) < 2 * found["cost_error"]


@pytest.mark.parametrize(("seed", "points"), [(27006, 159), (27006, 271), (27009, 131), (27009, 201)])
def test_ridge_of_the_drift_that_only_coarser_meshes_lose_enters_the_bar(seed, points):
    tables, reference = families.draw(families.narrow, seed)
    found = solve(tables, {"domain.points": points})
    assert found.cost_error / 5 < abs(found.cost - reference()[0]) < 2 * found.cost_error


def test_simulate_has_an_error_bar_that_holds():
    tables = Linear(((-3, 3),), 1, 0.4, 1, "exp(-(x - 1)**2 / 0.08)", terminal="x**2").tables([241], 8)
    found = simulated(tables | {"control": {"initial": "-2 * t * x"}}, "--set", "cost.gamma=1e-12")
    variance = 0.04 * math.exp(-2) + 0.16 * math.exp(-2) * trapezoid(np.exp(2 * (t := np.linspace(0, 1, 999)) ** 2), t)
    error = abs(found["cost"] - (variance + math.exp(-2)) / 2)
    assert found["cost_error"] / 3 < error < 1.5 * found["cost_error"]


RING = {
    "domain": {"bounds": [0, 2], "points": 64, "periodic": True},
    "time": {"horizon": 1, "steps": 10},
    "model": {"sigma": 0.3, "initial": "1 + 0.8 * cos(pi * x - 0.2)"},
    "cost": {"terminal": "rho^2", "gamma": 1},
}


@pytest.mark.parametrize(
    "kernel", ["exp(-(xo - x)^2)", "exp(-abs(x - xo)^2)", "exp(-4 * (xo / 2 + 1 - 0.5 * x - 1)^2)"]
)
def test_difference_goes_the_short_way_round(kernel):
    found, expected = (solve(RING, {"model.interaction": text}) for text in (kernel, "exp(-r^2)"))
    assert found.cost == pytest.approx(expected.cost, rel=1e-6) and not found.summary["warnings"]


@pytest.mark.parametrize(
    ("kernel", "jumps"), [("1 + xo", True), (lambda x, xo: np.exp(-((xo - x) ** 2)), True), ("cos(pi * xo)", False)]
)
def test_kernel_that_jumps_across_the_seam_is_warned_of(kernel, jumps):
    with session(RING, {"model.interaction": kernel}) as opened:
        assert any("wraps round" in text for text in opened.warnings) == jumps


def test_control_is_right_at_the_horizon_and_at_walls():
    free, priced = solve(LINE.tables([81], 6)), solve(LINE.tables([81], 6), {"cost.terminal": "x^2 * rho"})
    assert not free.control[-1].any() and not free.control[:, [0, -1]].any()
    assert priced.control[-1, 1:-1, 0] == pytest.approx(-priced.x[1:-1], abs=1e-9)
    assert solve("crowd", SMALL).control[0, 0, 0] < -0.1


@pytest.mark.parametrize("ranks", [None, pytest.param(2, marks=pytest.mark.exhaustive)])
def test_accuracy_is_reached_by_refining_and_grading(ranks):
    tables = TARGET.tables([41], 10) | {"solver": {"accuracy": 0.01, "distribute": "all"}}
    cli("run", write_problem(tables), "--out", "out", "--no-plots", ranks=ranks)
    solution = mfpetsc.read("out")
    assert abs(solution.cost - TARGET.minimum([2000], 1000)[0]) <= 2 * solution.cost_error <= 0.02 * solution.cost
    assert solution.density.shape == (solution.summary["steps"] + 1, *solution.summary["points"])
    assert np.diff(solution.t)[-1] < np.diff(solution.t)[0] / 4
    assert "disagree" not in cli("agents", "out", "--count", 2000, "--no-plots")
    again = ("run", "out/problem.toml", "--out", "out", "--no-plots", "--resume")
    assert "holds the converged result" in cli(*again)
    assert "holds the converged result" in cli("run", write_problem(TARGET.tables([41], 10)), *again[2:])
    cli(*again, "--set", "solver.accuracy=0.004")
    assert summary("out")["cost_error"] <= 0.004 * solution.cost


@pytest.mark.parametrize(
    ("family", "seed", "is_inherited"), [(families.smooth, 3, True), (families.faint_bridge, 13015, False)]
)
def test_slightly_finer_grid_inherits_its_bar_only_if_that_suffices(family, seed, is_inherited, monkeypatch):
    tables, reference = families.draw(family, seed)
    first, estimates, estimate = solve(tables), [], Estimate.bar
    monkeypatch.setattr(Estimate, "bar", lambda *arguments: estimates.append(1) or estimate(*arguments))
    found = solve(tables, {"solver.accuracy": 0.65 * first.cost_error / first.cost})
    assert found.status == "converged" and len(estimates) == 2 - is_inherited
    assert abs(found.cost - reference()[0]) <= 3 * found.cost_error <= 2 * first.cost_error


def test_accuracy_that_substeps_miss_is_met_by_halving_them_on_the_same_grid(monkeypatch):
    bars, halve = [], run.with_halved_substeps
    monkeypatch.setattr(run, "with_halved_substeps", lambda search, bar: bars.append(bar) or halve(search, bar))
    settings = {"domain.points": 401, "time.steps": 60, "solver.tolerance": 1e-4}
    first = solve("crowd", settings)
    found = solve("crowd", settings | {"solver.accuracy": (first.cost_error - bars[0].substeps / 3) / first.cost})
    assert found.density.shape == first.density.shape and found.cost_error < first.cost_error
    assert abs(found.cost - 0.2288) <= 3 * found.cost_error < 0.01


@pytest.mark.parametrize(
    ("overrides", "tolerance"),
    [
        ({"solver.accuracy": 0.05}, 1e-3),
        ({"solver.accuracy": 2e-3}, 5e-4),
        ({"solver.accuracy": 1e-4}, 1e-4),
        ({"solver.accuracy": 0.05, "solver.tolerance": 1e-6}, 1e-6),
        ({"solver.accuracy": {"cost": 0.05, "density": 0.05}}, 1e-4),
        ({"solver.accuracy": 0.05, "outputs.centre": "x * rho"}, 1e-4),
        ({"solver.accuracy": 0.05, "cost.game": True}, 1e-4),
    ],
)
def test_search_is_looser_only_where_a_planners_cost_is_all_that_is_asked(overrides, tolerance):
    assert task(LINE.tables([41], 10), overrides).specification.solver.tolerance == tolerance


def test_accuracy_refines_only_the_axis_that_needs_it():
    tables = LINE.tables([25, 25], 40) | {"solver": {"accuracy": 3e-4}}
    tables["domain"]["bounds"] = [[-1, 1], [0, 1]]
    found = solve(tables).summary
    assert found["points"][0] > 25 and (found["points"][1], found["steps"]) == (25, 40)


def test_accuracy_beyond_the_memory_keeps_the_best_so_far(monkeypatch):
    monkeypatch.setattr("mfpetsc.driver.budget.available_per_rank", lambda team: 4e6)
    solution = solve(LINE.tables([41], 10), {"solver.accuracy": 1e-8})
    assert solution.status == "stalled" and len(solution.x) > 41
    assert "reached an accuracy of" in solution.summary["hint"] and "memory" in solution.summary["hint"]
    assert abs(solution.cost - LINE.minimum([800], 100)[0]) < 3 * solution.cost_error


def test_accuracy_beyond_the_time_limit_keeps_the_best_so_far():
    tables = LINE.tables([41], 10) | {"solver": {"accuracy": 1e-9}}
    output = cli("run", write_problem(tables), "--out", "out", "--no-plots", "--time-limit", 5, status=3)
    assert "reached an accuracy of" in output
    assert summary("out")["status"] == "interrupted" and summary("out")["cost_error"] < 1e-3


@pytest.mark.parametrize(("key", "value"), [("solver.method", "paper"), ("solver.levels", 1), ("solver.accuracy", 0)])
def test_accuracy_that_cannot_be_had_is_refused(key, value):
    with pytest.raises(mfpetsc.InputError, match=r"solver\.accuracy"):
        problem("crowd", {"solver.accuracy": 0.01, key: value})


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.288935, 0.00821, "0.2889 ± 0.0083"),
        (5400.0, 1.1e-6, "5400.0000000 ± 0.0000011"),
        (25403.1, 421.0, "25400 ± 430"),
        (1.5, 0.0995, "1.500 ± 0.100"),
        (3.14159e-12, 2e-14, "(3.142 ± 0.020)e-12"),
        (1.23456789, None, "1.2346"),
    ],
)
def test_value_and_bar_have_matching_digits_and_the_bar_is_rounded_up(value, error, text):
    assert with_error(value, error) == text
