"""The library as a notebook uses it."""

import json
import shutil
import warnings
from pathlib import Path

import closed_forms
import numpy as np
import pytest
from support import ROOT, SMALL, finish, problem, simulate, solve, start

import mfpetsc


@pytest.fixture(scope="module")
def crowd():
    return solve("crowd", SMALL)


def test_simulate_needs_no_cost_and_takes_arrays():
    x = np.linspace(0, 1, 201)
    free = mfpetsc.Problem(
        domain={"bounds": [0, 1], "points": 201},
        time={"horizon": 1, "steps": 4},
        fields={"noise": np.full(5, 0.5)},
        model={"sigma": "noise", "initial": 1 + np.cos(np.pi * x)},
    )
    found = simulate(free)
    assert found.density[-1] == pytest.approx(1 + np.exp(-(np.pi**2) / 8) * np.cos(np.pi * x), abs=1e-4)
    assert found.status == "simulated" and found.density_uncontrolled is found.density
    found.save("out", plots=False)
    assert np.array_equal(simulate("out/problem.toml").density, found.density)
    with pytest.raises(mfpetsc.InputError, match=r"cost\.gamma is missing"):
        mfpetsc.solve(free)
    assert (
        "cost.gamma"
        in simulate(mfpetsc.load(free, {"cost.running": "rho", "control.initial": 0.1})).summary["warnings"][0]
    )
    assert simulate(mfpetsc.load(free, {"model.initial": 3 + 0 * x})).density == pytest.approx(3)


def test_simulate_repeats_a_solution_and_its_uncontrolled_density(crowd):
    assert mfpetsc.simulate(problem("crowd", SMALL), control=crowd).cost == pytest.approx(crowd.cost, rel=1e-7)
    assert simulate("crowd", SMALL).density == pytest.approx(crowd.density_uncontrolled)


@pytest.mark.parametrize("source", ["crowd", closed_forms.chase(81, 20, True)[0], closed_forms.bridge([81], 20)[0]])
def test_start_on_another_grid_reaches_the_same_answer(source):
    coarse = problem(source, SMALL)
    finer = mfpetsc.load(coarse, {"domain.points": 121, "time.steps": 30})
    calls, cold = [], solve(finer)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warm = mfpetsc.solve(finer, start=solve(coarse), progress=lambda *state: calls.append(state))
    assert warm.status == "converged" and len(calls) > warm.summary["iterations"]
    assert warm.cost == pytest.approx(cold.cost, abs=cold.cost_error / 2)
    assert warm.cost_error == pytest.approx(cold.cost_error, rel=0.5)


def test_start_at_the_answer_saves_iterations_and_progress_prints_them(crowd, capsys):
    again = mfpetsc.solve(problem("crowd", SMALL), start=crowd, progress=True)
    assert again.summary["iterations"] < crowd.summary["iterations"] / 2
    assert "iteration" in capsys.readouterr().out
    with pytest.raises(mfpetsc.InputError, match="is for the domain"):
        mfpetsc.solve(problem("crowd", SMALL | {"time.horizon": 9}), start=crowd)


def test_control_at_warns_outside_the_domain_and_the_horizon(crowd):
    for time, place, what in ((9, 0, "horizon"), (1, [0, 1.5], "domain")):
        with pytest.warns(UserWarning, match=what):
            crowd.control_at(time, place)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        crowd.control_at(crowd.t[-1], [-1, 1])


def test_displays_show_what_was_asked_and_found(crowd):
    asked = problem("crowd", {"cost.running": "(x < 0) * rho"})
    assert "exits.0.beta" in str(asked) and "(x &lt; 0) * rho" in asked._repr_html_()
    assert "converged" in str(crowd) and "±" in crowd._repr_html_()
    assert crowd.plot()._repr_png_().startswith(b"\x89PNG") and not list(Path().iterdir())


def test_dataset_names_its_dimensions():
    found = solve(closed_forms.chase(41, 8, False)[0])
    data = found.to_xarray()
    assert data.control.dims == ("population", "t", "x", "component")
    assert np.array_equal(data.density.sel(population="two"), found.populations["two"].density)
    assert (data.density * data.volume).sum("x").values == pytest.approx(1)


@pytest.mark.slow
def test_example_notebook_runs_and_shows_its_figures():
    shutil.copy(ROOT / "examples/tour.ipynb", ".")
    finish(start("-c", "from nbclient.cli import main; main()", "--inplace", "tour.ipynb"))
    outputs = [
        output for cell in json.loads(Path("tour.ipynb").read_text())["cells"] for output in cell.get("outputs", ())
    ]
    assert sum("image/png" in output.get("data", ()) for output in outputs) >= 2
    assert not [output for output in outputs if output.get("name") == "stderr" and "UserWarning" in str(output)]


@pytest.mark.parametrize("is_wrapped", [False, True])
def test_interrupt_within_an_action_ends_the_call_and_the_next_works(monkeypatch, is_wrapped):
    """slepc4py 3.25 wraps what a callback raises in errors of its own."""

    def interrupt(*_):
        if is_wrapped:
            raise SystemError from KeyboardInterrupt()
        raise KeyboardInterrupt

    large = problem("evacuation-2d", {"domain.points": [161, 137], "time.steps": 2, "solver.levels": 1})
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("mfpetsc.exponential.arnoldi.Restarted._after_cycle", interrupt)
        mfpetsc.simulate(large)
    assert solve(problem("crowd", SMALL), job=mfpetsc.simulate).status == "simulated"
