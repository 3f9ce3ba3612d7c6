"""What the default method finds, and what it says of it."""

import numpy as np
import pytest
from families import HILLY
from support import MINIMA, PAPER_CASES, SMALL, linear_quadratic, optimise, session, solve

from mfpetsc.driver.observer import Observer

TIGHT = {"solver.tolerance": 1e-8}


@pytest.mark.slow
@pytest.mark.parametrize("case", PAPER_CASES)
def test_shipped_case_converges_and_knows_its_error(case):
    solution = solve(case)
    assert (solution.status, solution.summary["warnings"]) == ("converged", [])
    assert solution.cost == pytest.approx(MINIMA[case], rel=0.02)
    assert abs(solution.cost - MINIMA[case]) <= 3 * solution.cost_error < 0.02 * solution.cost


@pytest.mark.exhaustive
@pytest.mark.parametrize("case", PAPER_CASES)
def test_fine_grid_gives_the_known_minimum(case):
    solution = solve(case, {"domain.points": 801, "time.steps": 400})
    assert solution.cost == pytest.approx(MINIMA[case], rel=0.01 if case == "mass-transfer" else 0.002)


@pytest.mark.parametrize(
    "grids",
    [
        [([2001], 4), ([2001], 8)],
        [([41, 35], 8), ([81, 69], 16)],
        pytest.param([([31, 28, 26], 6), ([61, 55, 51], 12)], marks=pytest.mark.exhaustive),
    ],
    ids=["time", "2D", "3D"],
)
def test_linear_quadratic_minimum_is_reached_at_second_order(grids):
    errors = []
    for points, steps in grids:
        tables, minimum = linear_quadratic(points, steps)
        solution = solve(tables, {"solver.tolerance": 1e-7})
        errors.append(abs(solution.cost - minimum))
        assert solution.status == "converged"
    assert errors[1] / 3 <= solution.cost_error <= 5 * errors[1]
    assert np.log2(errors[0] / errors[1]) >= 1.8


def test_minimum_is_reached_at_second_order_in_space():
    minimum = HILLY.minimum([1200], 600)[0]
    coarse, fine = (solve(HILLY.tables([points], 300), {"solver.tolerance": 1e-7}) for points in (31, 61))
    error = abs(fine.cost - minimum)
    assert error / 3 <= fine.cost_error <= 5 * error
    assert np.log2(abs(coarse.cost - minimum) / error) >= 1.8


class Log(Observer):
    def __init__(self):
        self.sweeps, self.entries = 0, []

    def step(self, sweep, done, total):
        self.sweeps += sweep == "forward" and done == total

    def iteration(self, number, cost, gap):
        self.entries.append((self.sweeps, cost))


@pytest.mark.parametrize(("case", "most"), list(zip(PAPER_CASES, (35, 10, 15, 100), strict=True)))
def test_few_sweeps_reach_the_minimum_and_the_tolerance_is_kept(case, most):
    grid, log = {"domain.points": 201, "time.steps": 50, "time.grading": 1}, Log()
    with session(case, grid | {"solver.levels": 1, "solver.tolerance": 1e-7}, log) as opened:
        outcome = optimise(opened)
    minimum = outcome.trajectory.cost
    assert outcome.status == "converged"
    assert next(sweeps for sweeps, cost in log.entries if cost <= log.entries[-1][1] * (1 + 1e-4)) <= most
    assert solve(case, grid).cost == pytest.approx(minimum, rel=3e-4)


def test_bounds_hold_exactly_and_the_cost_falls_as_they_widen():
    costs = []
    for limit in (0.3, 0.6, 1.2):
        solution = solve("sznajd", SMALL | {"control.bounds": [-limit, limit / 2]})
        assert solution.status == "converged"
        assert (solution.control.min(), solution.control.max()) == (-limit, limit / 2)
        costs.append(solution.cost)
    assert costs[0] > costs[1] > costs[2] > solve("sznajd", SMALL).cost


def test_bounded_minimum_is_the_closed_form():
    """With c = xρ and no wall in reach, ψ has slope ½ and u is −1/(2γ), or the bound."""
    tables, _ = linear_quadratic([201], 10)
    overrides = {
        "model.interaction": 0,
        "cost.running": 0,
        "cost.terminal": "x * rho",
        "control.bounds": [-0.25, 1],
    }
    assert solve(tables, overrides).cost == pytest.approx((0.3 - 0.25 + 0.8 * 0.25**2) / 2, rel=2e-3)


@pytest.mark.parametrize("start", [0, 0.1])
def test_flat_start_is_left(start):
    solution = solve("crowd", {"model.sigma": 0.02, "domain.points": 101, "time.steps": 20, "control.initial": start})
    assert solution.status == "converged"
    assert solution.cost < 0.7 * solution.cost_uncontrolled


def test_cost_that_no_control_changes_gives_no_control():
    solution = solve("crowd", SMALL | {"exits": []})
    assert solution.status == "converged"
    assert solution.cost == pytest.approx(1.5 * solution.summary["mass_initial"])
    assert np.abs(solution.control).max() < 1e-4


@pytest.mark.parametrize(
    ("overrides", "status"),
    [
        ({"solver.max_iterations": 3}, "max_iterations"),
        # With J near zero, not even its rounding is an excuse to stop.
        ({"solver.tolerance": 1e-30, "cost.terminal": "-0.2298"}, "stalled"),
    ],
)
def test_run_that_stops_short_says_so_and_keeps_its_best_control(overrides, status):
    solution = solve("crowd", SMALL | overrides)
    assert solution.status == status
    assert "solver." in solution.summary["hint"]
    assert solution.density.shape == (21, 81)
    assert solution.cost < 0.9 * solution.cost_uncontrolled


def test_initial_density_that_falls_between_the_points_is_warned_of():
    overrides = {"domain.points": 41, "time.steps": 20, "model.initial": "exp(-(x - 0.02)^2 / 1e-4)"}
    found = solve("crowd", overrides | {"solver.levels": 1}).summary
    assert "model.initial" in found["warnings"][0] and found["mass_initial"] == pytest.approx(np.sqrt(np.pi) / 100)
    with session("crowd", overrides | {"solver.method": "paper"}) as opened:
        assert "does not resolve model.initial" in opened.warnings[0]


def test_unresolved_solution_is_warned_of():
    warnings = " ".join(
        solve("sznajd", {"domain.points": 41, "time.steps": 8, "model.sigma": 0.05}).summary["warnings"]
    )
    assert "domain.points" in warnings and "time.steps" in warnings


@pytest.mark.exhaustive
def test_long_steps_do_not_let_the_search_profit_from_a_density_past_the_jam():
    """Past ρ = 2, |1 − ρ| would make steering cheaper than in an empty room."""
    coarse = {"domain.points": [61, 37], "solver.levels": 1, "solver.tolerance": 3e-4}
    solution, resolved = (solve("evacuation-2d", coarse | {"time.steps": steps}) for steps in (30, 60))
    assert solution.status == "converged"
    assert solution.cost == pytest.approx(resolved.cost, rel=0.03)
    assert resolved.density.max() < 1


def test_problem_that_is_constant_in_y_gives_the_answer_of_one_dimension():
    line = solve("crowd", SMALL | TIGHT)
    plane = solve("crowd", SMALL | TIGHT | {"domain.bounds": [[-1, 1], [0, 0.5]], "domain.points": [81, 4]})
    assert plane.cost == pytest.approx(0.5 * line.cost, rel=1e-6)
    assert plane.density[:, 1] == pytest.approx(line.density, abs=1e-3)


def test_swapping_the_axes_swaps_the_answer():
    def room(x, y, order):
        return solve(
            {
                "domain": {
                    "bounds": [[-1, 1], [0, 1]][order],
                    "points": [25, 16][order],
                    "obstacle": f"abs({x} - 0.2) < 0.1 and {y} < 0.5",
                },
                "exits": [{"where": f"{x} == 1 and {y} < 0.4", "beta": 3}],
                "time": {"horizon": 2, "steps": 10},
                "model": {
                    "sigma": 0.4,
                    "interaction": "exp(-4 * r)",
                    "initial": f"exp(-9 * ({x} + 0.4)^2 - {y})",
                },
                "cost": {"running": "rho", "gamma": 0.5},
            },
            TIGHT,
        )

    one, other = room("x", "y", np.s_[:]), room("y", "x", np.s_[::-1])
    assert other.cost == pytest.approx(one.cost, rel=1e-7)
    assert other.density == pytest.approx(one.density.transpose(0, 2, 1), abs=1e-3)
    assert other.control[0] == pytest.approx(one.control[0].transpose(1, 0, 2)[..., ::-1], abs=2e-2)


def test_singularity_that_only_a_coarse_grid_meets_is_no_error():
    solution = solve("crowd", SMALL | {"domain.points": 80, "model.initial": "0.5 * (sin(9 * x) / (9 * x))^2"})
    assert solution.status == "converged"
