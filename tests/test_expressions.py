import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mfpetsc
from mfpetsc import InputError
from mfpetsc.problem.expressions.calculus import degree, differentiate, evaluate, fold
from mfpetsc.problem.expressions.functions import BINARY, UNARY
from mfpetsc.problem.expressions.parser import parse

NAMES = ("x", "rho", "lambda")


def value(text, **values):
    with np.errstate(all="ignore"):
        return evaluate(parse(text, NAMES), values)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2", -9),
        ("2^3^2", 512),
        ("2**-1", 0.5),
        ("1 - 2 - 3", -4),
        ("12 / 2 / 3", 2),
        ("1 < x < 2", 0),
        ("(x > 1) + (x > 2) - (x > 4)", 2),
        ("not x < 1 and 2 or 0", 1),
        ("0.1 + 0.2 == 0.3", 1),
        ("where(x > 0, max(1, x, 2), min(1, 2))", 3),
        ("abs(-2) * sqrt(4) + exp(log(3)) + sin(pi / 2) + cos(0) + tan(0) + tanh(0)", 9),
        ("lambda * 1e-1", 0.5),
        ("−x² × 2 + π", math.pi - 18),
        ("sign(-x) + heaviside(0) + floor(2.5) + ceil(2.5) + mod(-1, x) + hypot(x, 4)", 11.5),
        ("atan2(1, -1) + asin(1) + acos(1) + atan(1) + erf(9) + erfc(0) + cosh(0) + sinh(0)", 1.5 * math.pi + 3),
        ("np.arctan2(0, -x) - numpy.pi + np.maximum(x, 4) * ((x > 1) & (x < 4)) + scipy.special.erf(0)", 4),
        ("x.^2 .* 2./x + (x ~= 1 && x > 2 || 0) + log10(100)", 9),
        ("Sin[Pi / 2] + If[x > 2, Abs[-x], 0] + HeavisideTheta[x] + Mod[7, x]", 6),
        ("9^9^9^9", math.inf),
        ("+".join(["x"] * 4000), 12000),
    ],
    ids=lambda item: str(item)[:30],
)
def test_expression_has_its_mathematical_value(text, expected):
    assert value(text, x=3.0, **{"lambda": 5.0}) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2x", r"write 2\*x"),
        ("sqr(x)", "Did you mean 'sqrt'"),
        ("rh0", "Did you mean 'rho'"),
        ("y", "needs a y axis"),
        ("(x", "missing"),
        ("x +", "ends"),
        ("x = 1", "=="),
        ("min(x)", "at least 2"),
        ("torch.nn.relu(x)", "bare names"),
        ("ArcTan[x, 1]", r"atan2\(y, x\)"),
        ("np.clip(x, 0, 1)", r"min\(max"),
        ("DiracDelta[x]", "points = "),
        ("x % 2", "mod"),
        ("x.^2.^3", "brackets"),
        ("|x|", "abs"),
        ("E^x", "exp"),
        ("1 if x else 2", "where"),
        ("@(x) x", "list of arguments"),
        ("sine(x)", "Did you mean 'sin'"),
        ("besselj(0, x)", "besselj'. Valid here"),
        ("x.__class__", "unexpected"),
        ("__import__('os')", "unknown function"),
        ("open('problem.toml')", "unknown function"),
        ("(" * 41 + "x" + ")" * 41, "deeper"),
        ("-" * 5000 + "x", "deeper"),
        ("9^" * 4000 + "9", "deeper"),
        ("1" * 10001, "limit"),
    ],
    ids=lambda item: item[:20],
)
def test_bad_expression_is_refused_with_its_cause(text, message):
    with pytest.raises(InputError, match=message):
        parse(text, NAMES)


def test_own_name_wins_over_a_function_that_is_still_callable():
    own = {"floor": 2.0, "Pi": 3.0, "sign": 5.0, "np": 7.0}
    assert evaluate(parse("floor * floor(1.5) + Pi + sign + np.*1", own), own) == 17
    mfpetsc.load("crowd", {"parameters.floor": 1, "fields.erf.value": "x", "cost.running": "floor * erf * rho"})


@pytest.mark.parametrize("name", [*UNARY, *BINARY])
@given(rho=st.floats(0.11, 0.39))
@settings(max_examples=5)
def test_each_function_has_the_slope_of_its_differences(name, rho):
    node = parse(f"{name}(2 + rho, 0.9 + rho / 9)" if name in BINARY else f"{name}(2 * rho)", NAMES)
    above, below = (evaluate(node, {"rho": rho + step}) for step in (1e-6, -1e-6))
    assert differentiate(node, {"rho": np.array(rho)})[1] == pytest.approx((above - below) / 2e-6, abs=1e-7)


def test_the_deepest_allowed_expression_can_be_differentiated():
    text = "rho"
    for _ in range(40):
        text = f"rho + abs({text}) / 1"
    assert differentiate(fold(parse(text, NAMES), {}), {"rho": np.array([1.0])})[1] == pytest.approx(41)


def _combine(parts):
    unary = st.tuples(
        st.sampled_from(["sin({})", "cos({})", "tanh({})", "(-{})", "sqrt(1 + ({})**2)", "log(2 + cos({}))"]),
        parts,
    )
    binary = st.tuples(
        st.sampled_from(["({} + {})", "({} - {})", "({} * {})", "({} / (2 + sin({})))", "(2 + cos({}))**sin({})"]),
        parts,
        parts,
    )
    return st.one_of(unary, binary).map(lambda form: form[0].format(*form[1:]))


SMOOTH = st.recursive(st.sampled_from(["x", "rho", "0.7", "2"]), _combine, max_leaves=8)


@given(SMOOTH, st.floats(-1, 1), st.floats(0, 2))
def test_value_and_derivative_agree_with_python_at_a_complex_step(text, x, rho):
    names = {name: getattr(np, name) for name in ("sin", "cos", "tanh", "sqrt", "log")}
    expected = complex(eval(text, names | {"x": x, "rho": rho + 1e-30j}))
    found, slope = differentiate(fold(parse(text, NAMES), {"x": x}), {"rho": np.array(rho)})
    assert found == pytest.approx(expected.real, abs=1e-10)
    assert slope == pytest.approx(expected.imag * 1e30, abs=1e-9)


PIECES = [
    "x",
    "rho",
    "1",
    ".5e3",
    "e",
    "(",
    ")",
    ",",
    "+",
    "-",
    "*",
    "**",
    "^",
    "/",
    "<",
    "==",
    " and ",
    " not ",
    "max",
    "where",
    "mod",
    "atan2",
    "[",
    "]",
    "&",
    "np.",
    ".",
    "'",
    " ",
]


@settings(max_examples=600)
@given(st.one_of(st.text(max_size=30), st.lists(st.sampled_from(PIECES), max_size=14).map("".join)))
def test_any_text_is_refused_or_gives_numbers(text):
    try:
        node = parse(text, NAMES)
    except InputError as error:
        assert str(error)
        return
    with np.errstate(all="ignore"):
        results = differentiate(node, dict.fromkeys(NAMES, np.array([0.0, 2.0])))
    assert all(np.asarray(result).dtype == float for result in results)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("sin(rho) / lambda", 0),
        ("-x * cos(rho) / 3 + 1", 1),
        ("(x - 0.5)^2 * (rho > 1)", 2),
        ("x * (1 - x^2)", 3),
        *((text, math.inf) for text in ("abs(x)", "1 / x", "x^0.5", "x^-2", "x^rho", "2^x", "x > 0", "(x^4)^0.5")),
    ],
)
def test_degree_is_that_of_a_visible_polynomial(text, expected):
    assert degree(parse(text, NAMES), {"x": 1}) == expected
