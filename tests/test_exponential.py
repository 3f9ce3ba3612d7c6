"""Every route against SciPy's dense expm."""

from contextlib import contextmanager
from itertools import product

import numpy as np
import pytest
from mpi4py import MPI
from scipy.linalg import expm, expm_frechet
from scipy.sparse.linalg import expm_multiply

from mfpetsc.exponential.generator import Generator, NonLocalTerm
from mfpetsc.exponential.propagator import ROUTES, Keep, Propagator, Step
from mfpetsc.parallel.team import Team
from mfpetsc.problem.mesh import Mesh
from mfpetsc.space.grid import Grid

SIZE = 120
X = np.linspace(0, 1, SIZE)
MATRICES = {  # The rates to the next point and to the previous one, and the loss.
    "stiff": (2e3 + 0 * X, 2e3 + 0 * X, 1 + X),
    "non-normal": (60 * (1 + X), 0 * X, 0.1 + 0 * X),
    "singular": (30 * (1 + X), 20 * (2 - X), 0 * X),
    "zero": (0 * X, 0 * X, 0 * X),
}


@contextmanager
def propagator(route, kind):
    """A propagator, its dense matrix, and a step of length 0.5."""
    ahead, behind, loss = MATRICES[kind]
    ahead, behind = ahead * (X < 1), behind * (X > 0)
    grid = Grid(Mesh(((0.0, 1.0),), (SIZE,), (False,)), Team(MPI.COMM_WORLD), (1,))
    with grid, Generator(grid) as generator, Propagator(generator, route) as actions:
        generator.stencil[:] = -ahead - behind - loss, ahead, behind
        matrix = np.diag(generator.diagonal) + np.diag(ahead[:-1], 1) + np.diag(behind[1:], -1)
        yield actions, matrix, Step(0.5, 0.5 * np.abs(ahead - behind)[1:-1].max())


def augmented(matrix, source):
    return 0.5 * np.block([[matrix, source[:, None]], [np.zeros((1, SIZE + 1))]])


def assert_close(found, expected, tolerance=1e-8):
    assert np.abs(found - expected).max() <= tolerance * max(np.abs(expected).max(), 1e-300)


@pytest.mark.parametrize("kind", MATRICES)
@pytest.mark.parametrize("route", ROUTES)
def test_action_agrees_with_dense_exp_and_phi(route, kind):
    rough, source = np.random.default_rng(0).random((2, SIZE))
    with propagator(route, kind) as (actions, matrix, step):
        for values, forcing in [
            (rough, source),
            (0 * X, 1e6 * source),
            (1 + 0 * X, 0 * X),
            (0 * X, 0 * X),
            (np.sin(3 * X), X),
        ]:
            actions.generator.source[:] = forcing
            exact = expm(augmented(matrix, forcing))
            assert_close(actions.advance(values, step), (exact @ np.append(values, 1))[:-1])
            moved = actions.transport(values, step)
            assert_close(moved.masses, (exact.T @ np.append(values, 0))[:-1])
            assert_close(moved.cost, exact[:-1, -1] @ values)


@pytest.mark.parametrize("factored", [True, False])
@pytest.mark.parametrize("route", ROUTES)
def test_action_with_a_non_local_term_agrees_with_dense_exp(route, factored):
    left, right = np.random.default_rng(1).normal(size=(2, SIZE, 2)) / 10
    with propagator(route, "stiff") as (actions, matrix, step):
        actions.generator.source[:] = X
        actions.generator.coupling = NonLocalTerm(lambda y: left @ (right.T @ y), (left, right) if factored else None)
        exact = expm(augmented(matrix + left @ right.T, X)) @ np.append(np.cos(X), 1)
        assert_close(actions.advance(np.cos(X), step), exact[:-1])


@pytest.mark.parametrize("kind", ["stiff", "non-normal", "singular"])
@pytest.mark.parametrize("route", ROUTES)
def test_pairing_is_the_frechet_derivative(route, kind):
    masses, adjoint = np.exp(-40 * (X - 0.3) ** 2), np.cos(4 * X)
    with propagator(route, kind) as (actions, matrix, step):
        _, found = actions.pull_back(
            adjoint, lambda: masses, None, step, lambda pairing: pairing.masses.T @ pairing.adjoints
        )
    assert_close(found, 0.5 * expm_frechet(0.5 * matrix.T, np.outer(masses, adjoint))[1], 1e-6)


@pytest.mark.parametrize("kind", ["stiff", "non-normal", "singular"])
def test_action_keeps_its_tolerance_whatever_the_one_before_needed(kind):
    """A smooth vector with a little noise is the hardest: its last Krylov vectors all add little, for long."""
    noise = np.random.default_rng(0).random(SIZE)
    with propagator("krylov", kind) as (actions, matrix, whole):
        for length in (1e-4, 0.018, 1e-3, 0.2, 0.005):
            exact = expm(length * matrix)
            for values, tolerance in product((np.sin(3 * X), 1 + 1e-6 * noise, 1 + 1e-3 * noise, noise), (1e-5, 1e-9)):
                found = actions.advance(values, Step(length, 2 * length * whole.courant, tolerance))
                assert np.linalg.norm(found - exact @ values) < tolerance * np.linalg.norm(values)


@pytest.mark.parametrize("accuracy", [1e-5, 1e-9])
def test_compressed_trace_gives_the_same_path(accuracy, monkeypatch):
    monkeypatch.setattr("mfpetsc.exponential.propagator.is_large", lambda *_: True)
    masses = np.exp(-40 * (X - 0.3) ** 2)
    with propagator("krylov", "singular") as (actions, matrix, step):
        (decomposition,) = actions.transport(masses, step, Keep(accuracy)).decompositions
    assert len(decomposition.basis) < len(decomposition.projected) / 2
    shares = np.linspace(0, 1, 101)
    found = (
        decomposition.norm
        * np.array([expm(s * decomposition.projected)[:, 0] for s in shares])
        @ decomposition.reduction.T
        @ decomposition.basis
    )
    exact = expm_multiply(0.5 * matrix.T, masses, 0, 1, len(shares))
    assert np.linalg.norm(found - exact, axis=1).mean() < accuracy * np.linalg.norm(exact)
