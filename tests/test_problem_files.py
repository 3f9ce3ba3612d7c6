import io
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from support import problem, task

import mfpetsc
from mfpetsc import InputError
from mfpetsc.api.problem import task_of
from mfpetsc.problem.definition.cases import cases

CROWD = cases()["crowd"].read_text()


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [
        ("cost.gama", 1, ["cost.gama = 1", "Did you mean 'gamma'"]),
        ("cost.gamma", 0, ["cost.gamma = 0", "greater than 0"]),
        ("cost.gamma", True, ["cost.gamma = true", "expected a number"]),
        ("cost.gamma", "x", ["cost.gamma", "cannot depend on 'x'"]),
        ("cost.gamma", "9^9^9^9", ["cost.gamma", "inf"]),
        ("cost.running", "y * rho", ['"y * rho"', "1 dimension"]),
        ("cost.running", "2x", ["cost.running", "2*x"]),
        ("model.sigma", -1, ["model.sigma = -1", "at least 0"]),
        ("model.drift", ["0", "0"], ["model.drift", "1 value"]),
        ("domain.bounds", [1, -1], ["domain.bounds = [1, -1]", "lower end"]),
        ("domain.points", 10.5, ["domain.points", "whole number"]),
        ("domain.points", 10**12, ["domain.points", "limit"]),
        ("time.nodes", [0, 2, 1, 3], ["time.nodes", "1 follows 2"]),
        ("time.nodes", [0, 1, 2], ["time.nodes", "horizon"]),
        ("exits.0.beta", -1, ["exits[0].beta = -1"]),
        ("exits.7.beta", 1, ["exits.7.beta", "count from 0"]),
        ("solver.method", "papre", ["solver.method", "Did you mean 'paper'"]),
        ("control.bounds", [2, -2], ["control.bounds", "lower end"]),
        ("parameters.gaol", 1, ["parameters.gaol", "no expression uses it"]),
        ("parameters.rho", 1, ["parameters.rho", "already in use"]),
        ("parameters", {"a": "b", "b": "a"}, ["parameters.a", "circle"]),
        ("fields.f", {"file": "absent.csv"}, ["fields.f.file", "no file"]),
    ],
)
def test_bad_value_is_named_with_file_key_and_remedy(key, value, words):
    Path("my model.toml").write_text(CROWD)
    with pytest.raises(InputError) as caught:
        mfpetsc.load("my model.toml", {key: value})
    assert all(word in str(caught.value) for word in ["my model.toml", *words]), caught.value


@pytest.mark.parametrize(
    ("key", "value"),
    [("model.drift", "x"), ("control.bounds", [-1, 1]), ("domain.periodic", True), ("model.sigma", "1 + t")],
)
def test_paper_method_refuses_by_name_what_it_cannot_do(key, value):
    with pytest.raises(InputError, match=key):
        problem("sznajd", {"solver.method": "paper", key: value})


@pytest.mark.parametrize(
    "content",
    [
        CROWD.encode("utf-8-sig"),
        CROWD.replace("\n", "\r\n").encode("utf-16"),
        CROWD.encode("utf-16-le"),
        ("# Café – ½\n" + CROWD).encode("cp1252"),
        CROWD.replace('"rho"', "“rho”").replace("[-1, 1]", "[−1,\u00a01]").encode(),
    ],
    ids=["bom", "utf-16", "utf-16 without mark", "windows-1252", "pasted"],
)
def test_file_as_people_save_it_is_the_same_problem(content):
    Path("saved.toml").write_bytes(content)
    assert task_of(mfpetsc.load("saved.toml")).fingerprint == task("crowd").fingerprint


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CROWD.replace("0.2 ", "0,2 "), "decimals with a point"),
        ("#" * (2 << 20), "limit is 1 MiB"),
        ("a = " + "[" * 50000, "nest"),
        ("a." * 100000 + "a = 1", "too many parts"),
        ("a = {" + "a." * 100000 + "a = 1}", "too many parts"),
        ("", "domain is missing"),
    ],
    ids=["decimal comma", "size", "brackets", "dotted key", "inline dotted key", "empty"],
)
def test_unreadable_file_is_refused_with_its_cause(text, message):
    Path("bad.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        mfpetsc.load("bad.toml")


def test_constants_may_be_expressions_of_parameters():
    overrides = {"parameters": {"n": "2 * m", "m": 5}, "time.steps": "n", "time.grading": "sqrt(4)"}
    assert task("crowd", overrides).specification.times == pytest.approx(3 * (np.arange(11) / 10) ** 2)


def test_paper_method_keeps_the_papers_even_steps_unless_told_otherwise():
    def first_step(overrides):
        return task("mass-transfer", {"solver.method": "paper"} | overrides).specification.times[1]

    assert first_step({}) == pytest.approx(3 / 200)
    assert first_step({"time.grading": 3}) == pytest.approx(3 / 200**3)


def test_image_past_the_limit_is_refused_from_its_header():
    stream = io.BytesIO()
    Image.new("1", (8000, 8000)).save(stream, "PNG")
    Path("plan.png").write_bytes(stream.getvalue())
    with pytest.raises(InputError, match="pixels"):
        problem("evacuation-2d", {"domain.obstacle": {"file": "plan.png"}})
