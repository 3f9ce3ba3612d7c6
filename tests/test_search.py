"""The search finds the true minimum, also far from its start, and says what it knows of it."""

import numpy as np
import pytest
from exact import Linear
from families import draw, maze, ridge, small_noise, wells
from support import SMALL, cli, problem, solve, summary, write_problem

TWO_HILLS = {
    "domain": {"bounds": [-2, 2], "points": 121},
    "time": {"horizon": 3, "steps": 30},
    "model": {"sigma": 0.25, "interaction": 4, "initial": "exp(-x^2 / 0.05)", "normalize": True},
    "cost": {"running": "(x^2 - 1)^2 * rho", "gamma": 0.3},
}
"""A flock that holds together, on the hill between two equal wells."""
FAR_WELL = Linear(((-1, 1),), 3, 0.15, 0.2, "exp(-(x + 0.6)**2 / 0.01)", "2 - 2 * exp(-(x - 0.7)**2 / 0.02)")


@pytest.mark.parametrize(
    ("family", "seed"),
    [*((family, seed) for family in (wells, ridge) for seed in range(3)), (small_noise, 0), (maze, 0)],
)
def test_drawn_problem_reaches_its_exact_minimum(family, seed):
    tables, reference = draw(family, seed)
    solution, (minimum, uncertainty) = solve(tables), reference()
    assert (solution.status, solution.summary["optimality"]) == ("converged", "global")
    assert abs(solution.cost - minimum) <= 3 * solution.cost_error + uncertainty
    assert solution.cost == pytest.approx(minimum, rel=0.04)


@pytest.mark.parametrize("start", [0, -1])
def test_far_well_is_found_from_any_start(start):
    solution = solve(FAR_WELL.tables([201], 40), {"control.initial": start})
    assert solution.cost == pytest.approx(FAR_WELL.minimum([800], 300)[0], rel=0.02)


def test_symmetry_is_broken_where_that_pays():
    free, pushed = solve(TWO_HILLS), solve(TWO_HILLS, {"control.initial": 1})
    assert free.summary["optimality"] == "local"
    assert free.cost == pytest.approx(pushed.cost, rel=1e-3)
    assert abs(np.average(free.x, weights=free.density[-1])) > 0.8


TRACKING = FAR_WELL.tables([41], 10) | {"cost": {"running": "9 * (rho - (1 + x) / 2)^2", "gamma": 0.2}}
"""Nine tenths of the mass move in its first step, which gives J several valleys."""


@pytest.mark.parametrize(
    "tables",
    [
        TWO_HILLS | {"domain": {"bounds": [-2, 2], "points": 61}, "time": {"horizon": 1.5, "steps": 16}},
        *(
            pytest.param(tables, marks=pytest.mark.exhaustive)
            for tables in (
                FAR_WELL.tables([201], 40),
                TRACKING | {"time": TRACKING["time"] | {"steps": 40, "grading": 2}},
                FAR_WELL.tables([41], 10) | {"cost": {"terminal": "99 * (rho - (1 + x) / 2)^2", "gamma": 0.2}},
            )
        ),
        pytest.param(
            TRACKING,
            marks=[pytest.mark.exhaustive, pytest.mark.xfail(reason="rounding chooses the valley", strict=False)],
        ),
    ],
    ids=["saddle", "far well", "tracking with graded steps", "final target", "tracking"],
)
def test_two_ranks_find_the_same_valley(tables):
    output = cli("run", write_problem(tables), "--out", "two", "--no-plots", "--set", "solver.distribute=all", ranks=2)
    one, two = solve(tables), summary("two")
    assert two["ranks_used"] == 2
    assert two["cost"] == pytest.approx(one.cost, rel=3e-4)
    assert f"optimality: {one.summary['optimality']}" in output.split("Converged")[1].splitlines()[0]


def test_valleys_that_long_steps_make_get_a_warning_and_no_narrow_bar():
    """They lie within 3% of each other, and the search may not settle in any."""
    found = solve(TRACKING)
    assert found.status == "max_iterations" or found.cost_error > 0.1 * found.cost
    assert any("the time steps do not resolve the motion" in text for text in found.summary["warnings"])


@pytest.mark.parametrize(
    ("overrides", "optimality"),
    [
        ({"cost.running": "(rho - 1 - x)^2 + x * rho"}, "global"),
        ({"cost.running": "x * rho + 0.1 * rho * log(rho)"}, "global"),
        ({"cost.running": "x * rho - 0.01 * rho^2"}, "local"),
        ({"cost.running": "x * rho + 0.01 * x * rho^2"}, "local"),
        ({"cost.terminal": "0.1 * sin(rho)"}, "local"),
        ({"model.selectivity": "1 / (1 + rho)"}, "local"),
        ({"model.interaction": 0.1}, "local"),
        ({"solver.max_iterations": 1, "cost.running": "(rho - 1 - x)^2"}, None),
    ],
)
def test_only_a_convex_problem_is_called_global(overrides, optimality):
    assert solve(FAR_WELL.tables([41], 10), {"model.sigma": 0.4} | overrides).summary["optimality"] == optimality


@pytest.mark.parametrize(("key", "added"), [("running", 1.5e4), ("terminal", 0.5e4)])
def test_constant_in_the_cost_changes_no_control(key, added):
    tables = TWO_HILLS | {"cost": {"running": "(x - 1)^2 * rho", "terminal": "0", "gamma": 0.3}}
    tables["model"] = tables["model"] | {"interaction": 0.5}  # Rounding could tip a count of substeps.
    plain, raised = solve(tables), solve(tables, {f"cost.{key}": tables["cost"][key] + " + 1e4 * rho"})
    assert raised.cost - added == pytest.approx(plain.cost, rel=1e-3)
    assert raised.density == pytest.approx(plain.density, abs=5e-3 * plain.density.max())


def test_density_improves_with_the_grid():
    def final(times, **overrides):
        grid = {"domain.points": 100 * times + 1, "time.steps": 40 * times, "model.sigma": 0.3, "time.horizon": 2}
        return solve("sznajd", grid | overrides).density[::times, ::times]

    reference = final(8, **{"solver.tolerance": 1e-7})
    errors = [np.abs(final(times) - reference).mean() for times in (1, 2, 4)]
    assert errors[0] > 2.5 * errors[1] > 6 * errors[2]


@pytest.mark.parametrize("bounds", [{}, {"control.bounds": [-0.3, 0.3]}])
def test_last_step_goes_into_the_result(bounds, monkeypatch):
    settings = {"domain.points": 101, "time.steps": 40, "model.sigma": 0.3, "time.horizon": 2} | bounds
    least = solve("sznajd", settings | {"solver.tolerance": 1e-8})
    with_it = solve("sznajd", settings | {"solver.levels": 1})
    monkeypatch.setattr("mfpetsc.methods.conservative.run.last_step", lambda _: None)
    without = solve("sznajd", settings | {"solver.levels": 1})
    assert len(with_it.cost_history) == len(without.cost_history)
    assert -1e-8 < with_it.cost - least.cost < 0.7 * (without.cost - least.cost)


def test_short_history_of_a_large_grid_reaches_the_same_minimum(monkeypatch):
    whole = solve("crowd", SMALL)
    monkeypatch.setattr("mfpetsc.driver.budget._HISTORY_VALUES", (0, 0))
    short = solve("crowd", SMALL)
    assert short.status == "converged" and short.cost_history != whole.cost_history
    assert short.cost == pytest.approx(whole.cost, rel=1e-4)


def test_control_has_its_value_where_no_mass_goes():
    """With e = x²ρ, u = −x tanh(T − t), also at seven standard deviations from the mass."""
    tables = Linear(((-3, 3),), 1, 0.2, 1, "exp(-x**2 / 0.02)", "x**2").tables([301], 40)
    solution = solve(tables)
    for x in (-2, 1.5):
        assert solution.control_at(0.25, [x]) == pytest.approx(-x * np.tanh(0.75), rel=0.02)


@pytest.mark.exhaustive
def test_fast_interaction_gives_no_profit_from_its_frozen_density():
    """Attraction of strength a leaves the variance σ²/(2a), here within a tenth of one step."""
    overrides = {"model.interaction": 60, "model.sigma": 1, "cost.running": "(x - 1)^2 * rho", "time.steps": 12}
    solution = solve(TWO_HILLS, overrides | {"domain.points": 201, "cost.gamma": 1, "time.horizon": 2})
    assert solution.cost == pytest.approx((np.tanh(2) + 2 / 120) / 2, rel=0.02)


@pytest.mark.parametrize("iterations", [1, 2, 500])
def test_control_is_never_worse_than_none(iterations):
    overrides = {"control.initial": "9 * sin(7 * x)", "solver.max_iterations": iterations}
    solution = solve(problem("crowd", SMALL | overrides))
    assert solution.cost <= solution.cost_uncontrolled


@pytest.mark.slow
def test_tracking_takes_few_sweeps():
    assert solve("mass-transfer").summary["sweeps"] <= 73


@pytest.mark.parametrize(
    ("settings", "converges"),
    [({"solver.max_iterations": 1}, False), ({"solver.method": "paper", "solver.paper.tolerance": 0.5}, True)],
)
def test_search_that_may_have_stopped_short_claims_no_optimality(settings, converges):
    solution = solve("sznajd", {"domain.points": 200} | settings)
    assert (solution.status == "converged") == converges
    assert solution.summary["optimality"] is None
