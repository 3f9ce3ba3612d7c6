"""The compiled loops against those in NumPy, and those against closed forms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import everything, script, solve, write_problem

from mfpetsc.loops import plain

compiled = pytest.importorskip("mfpetsc.loops.compiled", reason="the installation found no C compiler")
SHAPES = st.lists(st.sampled_from([1, 2, 3, 7]), max_size=2).flatmap(
    lambda slow: st.sampled_from([1, 2, 5, 600]).map(lambda fast: (*slow, fast))
)


def assert_alike(name, *arguments, tolerance=1e-12):
    """In what they return, and in what they leave in their arrays."""
    outcomes = []
    for module in (compiled, plain):
        copies = [np.copy(value) if isinstance(value, np.ndarray) else value for value in arguments]
        outcomes.append([getattr(module, name)(*copies), *copies])
    for found, expected in zip(*outcomes, strict=True):
        if expected is not None:
            np.testing.assert_allclose(found, expected, tolerance, tolerance * np.abs(expected).max())


@given(SHAPES, st.integers(0, 2), st.booleans(), st.sampled_from([1e-9, 1, 8, 1e4]))
def test_loops_over_a_block_agree(shape, axis, has_ghosts, speed):
    random, axis = np.random.default_rng(0), axis % len(shape)
    face = tuple(np.delete(shape, -1 - axis))
    out, other, velocity = random.normal(size=(3, *shape))
    conductance, left, right, share = 0.1 + random.random((4, *shape))
    adjoints, masses = random.normal(size=(2, 3, *shape))
    ghosts = random.normal(size=(2, 3, *face)) if has_ghosts else (None, None)
    for step in (1, -1):
        assert_alike("blend", adjoints, masses, ghosts[0], axis, step, 0.3, -2.0)
    assert_alike("flux_rates", out, other, speed * velocity, conductance, left, right, axis)
    assert_alike("right_shares", out, speed * velocity, conductance, tolerance=1e-9)
    assert_alike("balance", adjoints)
    assert_alike("add_flux_slopes", out, adjoints, masses, *ghosts, share, left, right, axis)


@given(SHAPES, st.booleans())
def test_products_with_a_stencil_agree(shape, transposed):
    random = np.random.default_rng(0)
    source, *stencil = random.normal(size=(2 + 2 * len(shape), *shape))
    y, x = random.normal(size=(2, source.size + 3))
    assert_alike("stencil_product", y, x, np.array(stencil), source, 0.7, -1.3, transposed)


@given(SHAPES)
def test_loops_over_a_control_agree(shape):
    weight, a, b, c = np.random.default_rng(0).random((4, *shape), np.float32)
    assert_alike("weighted_product", weight, a, b, tolerance=1e-5)
    assert_alike("weighted_products", weight, a, b, c, tolerance=1e-5)
    assert_alike("add_scaled", a, -0.3, b, tolerance=1e-6)


@pytest.mark.parametrize("module", [compiled, plain])
def test_flux_is_bernoullis_function_on_both_sides_of_every_switch(module):
    z = np.concatenate([np.linspace(-60, 60, 2400), [1e-12, 4 - 1e-9, 4 + 1e-9, 700]])
    ahead, behind, one = np.ones((3, len(z)))
    assert module.flux_rates(ahead, behind, z, one, one, one, 0) == 700
    assert ahead == pytest.approx(-z / np.expm1(-z), rel=1e-13, abs=1e-13)
    assert np.roll(behind, -1) == pytest.approx(z / np.expm1(z), rel=1e-13, abs=1e-13)


@pytest.mark.parametrize("wrong", [np.zeros(4), np.zeros(5, np.float32), np.zeros(10)[::2]])
def test_array_that_does_not_fit_is_refused_and_not_read(wrong):
    with pytest.raises((TypeError, ValueError)):
        compiled.right_shares(np.zeros(5), np.zeros(5), wrong)


def test_installation_without_a_compiler_finds_the_same_minimum():
    tables = everything(2) | {"solver": {"levels": 2}}
    source = f"""
import sys
sys.modules["mfpetsc.loops.compiled"] = None
import mfpetsc, mfpetsc.loops
assert not mfpetsc.loops.IS_COMPILED
print("cost", mfpetsc.solve(mfpetsc.load({write_problem(tables)!r})).cost)
"""
    assert float(script(source).split("cost ")[1].split()[0]) == pytest.approx(solve(tables).cost, rel=1e-5)
