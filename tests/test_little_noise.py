"""Games, planners and transport with little noise or none, and Newton's method for them."""

import closed_forms
import numpy as np
import pytest
from exact import bridge, transport
from support import cli, sets, simulate, solve, summary, write_problem

from mfpetsc.equations import elliptic
from mfpetsc.formulations import newton
from mfpetsc.formulations.formulation import Formulation

CROWDING = closed_forms.parabola([67], 12)[0]


def assert_right(found, cost, width):
    assert found.status == "converged"
    assert abs(found.cost - cost) <= 2 * found.cost_error <= 2 * width * cost


@pytest.mark.parametrize("game", [True, False])
def test_crowding_converges_in_as_many_iterations_on_a_finer_grid(game):
    counts = []
    for factor in (1, 4):
        tables, cost = closed_forms.parabola([100 * factor + 1], 16 * factor, game)
        assert_right(found := solve(tables), cost, 0.03 / factor)
        assert found.summary["warnings"] == []
        counts.append(len(found.summary["cost_history"]))
    assert counts[1] <= counts[0] + 6 <= 22


def test_answer_is_that_of_the_sweeps_alone(monkeypatch):
    settings = {"model.sigma": 0.15, "solver.levels": 1, "solver.tolerance": 1e-6}
    leapt = solve(CROWDING, settings)
    monkeypatch.setattr(Formulation, "may_leap", lambda *_: False)
    swept = solve(CROWDING, settings)
    assert leapt.summary["iterations"] < swept.summary["iterations"] and swept.status == "converged"
    assert leapt.cost == pytest.approx(swept.cost, rel=1e-5)
    assert leapt.density == pytest.approx(swept.density, abs=1e-3)


@pytest.mark.parametrize("points", [[161], [41, 35]])
def test_petsc_without_other_packages_finds_the_same(points, monkeypatch):
    tables, cost = closed_forms.parabola(points, 12)
    usual = solve(tables)
    monkeypatch.setattr(elliptic, "has_package", lambda _: False)
    assert_right(plain := solve(tables), cost, 0.06)
    assert plain.cost == pytest.approx(usual.cost, rel=1e-4)
    assert plain.summary["iterations"] <= usual.summary["iterations"] + 5
    assert "hypre would be faster" in elliptic.describe_packages()


@pytest.mark.parametrize("smoother", elliptic.SMOOTHERS)
def test_geometric_multigrid_finds_what_a_factorisation_does(smoother, monkeypatch):
    tables, cost = closed_forms.parabola([41, 35], 12)
    cycles, defaults = [], elliptic._geometric
    monkeypatch.setattr("mfpetsc.equations.jacobian.SMOOTHERS", (smoother,))
    monkeypatch.setattr(elliptic, "_geometric", lambda tolerance, own: cycles.append(own) or defaults(tolerance, own))
    assert_right(found := solve(tables), cost, 0.06)
    assert len(cycles) > 2 and {cycle.smoother for cycle in cycles} == {smoother}
    monkeypatch.setattr(elliptic, "_FEWEST_GEOMETRIC", (np.inf,) * 3)
    monkeypatch.setattr(elliptic, "_MOST_FACTORED", (np.inf,) * 3)
    assert found.cost == pytest.approx(solve(tables).cost, rel=1e-4)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"domain.points": [97, 9], "model.selectivity": "(1 + rho)^-0.25"},
        {"cost.game": False, "cost.running": "0", "model.final": "exp(-9 * (x - 0.5)^2 - 4 * y^2)"},
    ],
)
def test_two_ranks_find_what_one_does(settings):
    tables = closed_forms.parabola([41, 35], 10)[0]
    cli(
        "run",
        write_problem(tables),
        *sets(settings | {"solver.distribute": "all"}),
        "--out",
        "out",
        "--no-plots",
        ranks=2,
    )
    assert summary("out")["ranks_used"] == 2
    assert summary("out")["cost"] == pytest.approx(solve(tables, settings).cost, rel=2e-4)


def test_populations_that_crowd_each_other_alike_move_as_one():
    tables, cost = closed_forms.parabola([101], 16)
    half = tables["model"] | {"initial": "1.5 * max(0.25 - (x + 0.6)^2, 0) / 0.5", "normalize": False}
    own = {"model": half, "cost": {"running": "(x^2 + 3 * rho + rho_other) * rho", "gamma": 1}}
    crowds = {
        name: own | {"cost": own["cost"] | {"running": own["cost"]["running"].replace("other", other)}}
        for name, other in ("ab", "ba")
    }
    found = solve({"domain": tables["domain"], "time": tables["time"], "cost": {"game": True}, "populations": crowds})
    assert_right(found, cost, 0.03)
    assert found.summary["iterations"] < 40


@pytest.mark.parametrize("change", [{"cost.gamma": 0.01}, {"model.sigma": "sqrt(0.002)"}])
def test_tracking_converges_with_cheap_control_or_little_noise(change):
    coarse, fine = (solve("mass-transfer", change | {"domain.points": 5 * n, "time.steps": n}) for n in (50, 80))
    assert (coarse.status, fine.status) == ("converged", "converged")
    assert fine.summary["iterations"] <= 150
    assert abs(coarse.cost - fine.cost) <= coarse.cost_error <= 0.05 * fine.cost


def test_newtons_controls_stay_moderate_where_there_is_no_mass(monkeypatch):
    """Too little mass for the target leaves wide regions empty. The answer's own controls stay under 100."""
    largest, shot = [], newton._Shooting.shot
    monkeypatch.setattr(
        newton._Shooting, "shot", lambda own, *given: largest.append(abs(given[0]).max()) or shot(own, *given)
    )
    changes = {"model.interaction": "exp(-5 * r)", "model.normalize": False, "domain.points": 126, "time.steps": 25}
    assert solve("mass-transfer", changes).status == "converged"
    assert max(largest) < 1000


def test_bounds_hold_in_a_crowding_game():
    found = solve(CROWDING, {"control.bounds": [-0.7, 0.7]})
    assert found.status == "converged" and found.summary["exploitability"] < 1e-4
    assert np.abs(found.control).max() == pytest.approx(0.7)


def test_transport_that_dislikes_crowding_meets_its_final_density():
    final = "max(0.25 - (x - 0.6)^2, 0)"
    free = solve(CROWDING, {"model.final": final, "cost.running": "0", "cost.game": False, "domain.points": 133})
    assert_right(free, 1.2**2 / 3, 0.05)
    found = solve(CROWDING, {"model.final": final, "cost.running": "rho^2", "cost.game": False, "domain.points": 133})
    assert found.status == "converged" and found.summary["final_distance"] < 0.01
    assert free.cost < found.cost < free.cost + 1.5 * 0.6
    assert found.density[6].max() < 0.8 * found.density[0].max()


def test_box_that_splits_in_two_costs_half_the_square_of_its_wasserstein_distance():
    ends = "(x > -1.2) * (x < -0.6)", "(x > -0.3) * (x < 0) + (x > 0.8) * (x < 1.1)"
    settings = {"model.initial": ends[0], "model.final": ends[1], "cost.running": "0", "cost.game": False}
    found = solve(CROWDING, settings | {"domain.points": 133, "time.steps": 20, "time.horizon": 1})
    assert_right(found, transport(*ends, (-1.8, 1.5))[0], 0.05)


def test_far_bump_of_little_mass_is_paid_for():
    ends = "exp(-(x + 0.55)**2 / 0.02)", "exp(-(x + 0.5)**2 / 0.02) + 0.001 * exp(-(x - 0.7)**2 / 0.02)"
    tables = {
        "domain": {"bounds": [-1, 1], "points": 161},
        "time": {"horizon": 1, "steps": 20},
        "model": {"sigma": 0.09, "initial": ends[0], "final": ends[1], "normalize": True},
        "cost": {"gamma": 1},
    }
    assert_right(solve(tables), bridge(*ends, (-1, 1), 0.09)[0], 0.02)


def test_without_noise_and_control_nothing_moves():
    found, idle = solve(CROWDING), simulate(CROWDING)
    assert idle.density[-1] == pytest.approx(idle.density[0], abs=1e-9)
    assert found.summary["cost_uncontrolled"] == pytest.approx(idle.cost, rel=1e-9)
    assert found.density_uncontrolled == pytest.approx(idle.density, abs=1e-9)


def test_control_found_without_noise_replays_at_its_cost():
    cli("run", write_problem(CROWDING), "--out", "out", "--no-plots")
    cli("simulate", "problem.toml", "--control", "out", "--out", "again", "--no-plots")
    assert summary("again")["cost"] == pytest.approx(summary("out")["cost"], rel=1e-7)


def test_traffic_game_dissolves_its_jams():
    found = solve("traffic", {"domain.points": 100, "time.steps": 40})
    assert (found.status, found.summary["warnings"]) == ("converged", [])
    assert np.ptp(found.density[-1]) < 0.01


CIRCLING = {"model.sigma": 0.05, "solver.levels": 1}


def test_more_iterations_never_leave_a_game_worse(monkeypatch):
    """Without Newton's method this search wanders, and passes good states."""
    monkeypatch.setattr(Formulation, "may_leap", lambda *_: False)
    runs = [solve(CROWDING, CIRCLING | {"solver.max_iterations": count}) for count in range(6, 22, 2)]
    gains = [run.summary["exploitability"] for run in runs]
    assert {run.status for run in runs} == {"max_iterations"} and min(gains) > 0
    assert (np.array(gains) <= 1.5 * np.minimum.accumulate(gains)).all()


@pytest.mark.parametrize("stop", [1, 3])
def test_game_that_is_stopped_on_a_coarse_level_reports_what_agents_can_gain(stop):
    found = solve(CROWDING, {"domain.points": 265, "solver.max_iterations": stop})
    assert found.status == "max_iterations" and found.summary["exploitability"] > 1e-3


def test_unstable_flow_over_a_long_horizon_has_a_narrow_bar():
    """The planner holds oscillators apart. Two horizons differ by hardly any cost, since the uniform state is free."""
    tables = {
        "domain": {"bounds": [0, 2 * np.pi], "points": 40, "periodic": True},
        "time": {"horizon": 16, "steps": 24},
        "integrals": {"order": "cos(xo - x)"},
        "model": {"sigma": 0.4, "interaction": "0.8 * sin(r) / r", "initial": "exp(2 * cos(x))", "normalize": True},
        "cost": {"running": "order * rho", "gamma": 1},
    }
    long, short = solve(tables), solve(tables, {"time.horizon": 8})
    assert long.status == "converged" and long.cost_error < 0.05 * long.cost
    assert long.cost == pytest.approx(short.cost, abs=2 * (long.cost_error + short.cost_error))
