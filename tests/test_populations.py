"""Integrals, noise per axis, and several populations."""

import json
from pathlib import Path

import closed_forms
import h5py
import numpy as np
import pytest
from mpi4py import MPI
from support import SMALL, cli, crowds, problem, sets, solve, summary, task, write_problem

import mfpetsc
from mfpetsc.driver.observer import Observer
from mfpetsc.parallel.team import Team
from mfpetsc.studies.taylor import taylor_test

CHASE = closed_forms.chase(61, 12, False)[0]


@pytest.mark.parametrize("game", [False, True])
@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_gradient_agrees_with_central_differences(dimension, game):
    with np.errstate(all="ignore"):
        assert taylor_test(task(crowds(dimension, game)), Team(MPI.COMM_WORLD), Observer()).error < 1e-6


def test_integral_in_the_drift_is_an_interaction():
    kernel, base = "3 * exp(-r^2 / 0.2)", SMALL | {"time.horizon": 1, "domain.points": 161}
    pulled = solve("hegselmann-krause", base | {"model.interaction": kernel})
    felt = solve(
        "hegselmann-krause",
        base | {"model.interaction": 0, "integrals.pull": f"{kernel} * (xo - x)", "model.drift": "pull"},
    )
    assert felt.cost == pytest.approx(pulled.cost, rel=5e-4)


@pytest.mark.parametrize(
    ("dimension", "kernel"),
    [
        (1, "(r < 0.001) / 0.002"),
        (1, "exp(-r^2 / 1e-4) / sqrt(1e-4 * pi)"),
        (1, "(r < 0.01 + 0.002 * x) / (0.02 + 0.004 * x)"),
        (2, "(r < 0.03) / (pi * 0.03^2)"),
        (2, "(r < 0.06) / (pi * 0.06^2)"),
    ],
)
def test_integral_of_a_peak_within_a_cell_is_the_density(dimension, kernel):
    tables = closed_forms.bridge([53] * dimension, 4)[0]
    del tables["model"]["final"]
    base = {"cost.gamma": 1e6, "solver.levels": 1}
    felt = solve(tables, base | {"integrals.near": kernel, "cost.running": "near * rho"})
    assert felt.cost == pytest.approx(solve(tables, base | {"cost.running": "rho^2"}).cost, rel=0.02)


@pytest.mark.parametrize(
    ("settings", "warning"),
    [
        ({"integrals.m_one.kernel": "exp(-(r - 0.5)^2 / 1e-4)"}, "narrower than a cell"),
        ({"populations.one.model.interaction": "1e3 * (abs(r - 0.5) < 0.01)"}, "narrower than a cell"),
        ({"populations.two.model.normalize": False, "populations.two.model.initial": "1e-7"}, "too little of the mass"),
    ],
)
def test_what_the_grid_or_the_search_cannot_feel_gets_a_warning(settings, warning):
    assert warning in " ".join(solve(CHASE, settings | {"solver.levels": 1}).summary["warnings"])


def test_inertia_converges_at_first_order():
    errors = []
    for points in (31, 61):
        tables, cost = closed_forms.inertia([points, 41], 10)
        found = solve(tables)
        errors.append(abs(found.cost - cost))
        assert errors[-1] < 1.5 * found.cost_error
        assert not found.control[..., 0].any()
    assert errors[0] / errors[1] > 2**0.75


def test_callables_give_what_expressions_do():
    tables = closed_forms.chase(61, 12, True)[0]
    callables = {
        "integrals.m_two.kernel": lambda xo: xo,
        "populations.one.model.drift": lambda m_two: 0.4 * m_two,
        "populations.one.cost.running": lambda x, rho, m_two: ((x - 0.8) ** 2 + 1.5 * (x - m_two) ** 2) * rho,
    }
    for game in (False, True):
        expected = solve(tables, {"cost.game": game})
        assert solve(tables, callables | {"cost.game": game}).cost == pytest.approx(
            expected.cost, abs=expected.cost_error
        )


def test_exit_is_a_wall_to_those_that_it_does_not_serve():
    door = {"where": "x == -3", "beta": "inf", "populations": ["two"]}
    found = solve(CHASE, {"exits": [door], "populations.two.model.drift": -3, "populations.one.model.drift": -3})
    one, two = (found.summary["populations"][name] for name in ("one", "two"))
    assert one["mass_exited"] == [0] and one["mass_final"] == pytest.approx(1)
    assert two["mass_exited"][0] > 0.05 and two["mass_final"] + two["mass_exited"][0] == pytest.approx(1)


def test_result_holds_each_population_and_serves_every_command():
    tables, costs = closed_forms.chase(61, 12, True)
    cli("run", write_problem(tables), "--out", "out")
    result = mfpetsc.read("out")
    one, two = result.populations.values()
    assert result.density == pytest.approx(one.density + two.density)
    assert one.control.shape == (13, 61, 1)
    with pytest.raises(mfpetsc.InputError, match=r"populations\['one'\]"):
        result.control_at(0, 0)
    with h5py.File("out/solution.h5") as file:
        assert np.array_equal(file["populations/two/adjoint"], two.adjoint)
    cli("agents", "out", "--count", "20000")
    agents = json.loads(Path("out/agents.json").read_text())
    assert agents["warnings"] == []
    assert [own["cost"] for own in agents["populations"].values()] == pytest.approx(costs, abs=0.02)
    cli("simulate", "out/problem.toml", "--control", "out", "--out", "again", *sets({"solver.levels": 1}), "--no-plots")
    assert summary("again")["cost"] == pytest.approx(result.cost, rel=1e-7)


def test_single_named_population_keeps_the_plain_layout():
    own = CHASE["populations"]["one"]
    alone = {"model": own["model"] | {"drift": 0}, "cost": {"running": "x^2 * rho_one", "gamma": 1}}
    found = solve({key: CHASE[key] for key in ("domain", "time")} | {"populations": {"one": alone}})
    found.save("out", plots=False)
    with h5py.File("out/solution.h5") as file:
        assert "control" in file and "populations" not in file
    assert found.summary["populations"]["one"]["cost"] == found.cost


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"model.sigma": 1}, r"Move it to \[populations.NAME.model\]"),
        ({"populations.one.cost.game": True}, "top-level"),
        ({"integrals.m_one.of": "on"}, "Did you mean 'one'"),
        ({"populations.one.model.sigma": [1, 1]}, "one per axis"),
        ({"exits": [{"where": "x == -3", "beta": 1, "populations": ["three"]}]}, "no such population"),
    ],
)
def test_bad_input_names_its_cause(settings, message):
    with pytest.raises(mfpetsc.InputError, match=message):
        problem(CHASE, settings)


@pytest.mark.parametrize(
    ("source", "settings", "name"),
    [
        (CHASE, {}, r"\[populations\]"),
        ("crowd", {"integrals.m": "xo"}, r"\[integrals\]"),
        ("crowd", {"cost.game": True}, "cost.game"),
        ("sznajd", {"model.final": 1}, "model.final"),
        (closed_forms.inertia([9, 9], 4)[0], {}, "per axis"),
    ],
)
def test_paper_method_refuses_each_by_name(source, settings, name):
    with pytest.raises(mfpetsc.InputError, match=f"cannot handle.*{name}"):
        problem(source, settings | {"solver.method": "paper"})


@pytest.mark.exhaustive
@pytest.mark.parametrize("case", ["crossing", "maze", "torus-game"])
def test_built_in_case_converges_without_a_warning(case):
    cli("run", case, "--out", "out", ranks=2)
    assert (summary("out")["status"], summary("out")["warnings"]) == ("converged", [])
