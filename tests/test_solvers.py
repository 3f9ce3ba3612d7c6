"""The solvers on functions of a few numbers, whose answers are known. No PDE is involved."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import nnls, rosen, rosen_der
from support import code_of_the_architecture

from mfpetsc.errors import BreakdownError
from mfpetsc.parallel.team import Team
from mfpetsc.solvers.alternation import Alternation
from mfpetsc.solvers.anderson import Anderson
from mfpetsc.solvers.continuation import Continuation
from mfpetsc.solvers.lbfgs import Lbfgs
from mfpetsc.solvers.line_search import Armijo, Trial
from mfpetsc.solvers.multipliers import Multipliers
from mfpetsc.solvers.newton import Newton
from mfpetsc.solvers.objective import Gradient
from mfpetsc.solvers.quasi_newton import Minimiser, RootFinder
from mfpetsc.solvers.state import StallError, State


@dataclass(frozen=True)
class Toy:
    """Without a `value`, the merit is the integral of the `slope` along a step, as in a game."""

    value: Callable | None
    slope: Callable
    bounds: tuple | None = None
    weight: object = 1.0
    precondition: Callable | None = None
    team: Team = field(default_factory=Team)

    def evaluate(self, control):
        return SimpleNamespace(control=control)

    def gradient(self, point):
        slope = self.slope(point.control.astype(float))
        weight = np.full(slope.shape, self.weight, np.float32)
        return Gradient((slope / weight).astype(np.float32), weight, precondition=self.precondition)

    def rise(self, point, trial):
        start, end = point.control.astype(float), trial.control.astype(float)
        return self.value(end) - self.value(start) if self.value else self.slope((start + end) / 2) @ (end - start)


def run(solver, objective, start, gap=1e-10, most=200, is_disposable=False):
    """The last state, and the count of steps."""
    state = State(objective, objective.evaluate(np.array(start, float)), is_disposable=is_disposable)
    for steps in range(most):
        state = solver.assess(state)
        if state.plan.gap <= gap:
            return state, steps
        state = solver.step(state)
    raise AssertionError(f"the gap is still {state.residuals[-1]}")


def quadratic(seed, size=8, condition=100):
    random = np.random.default_rng(seed)
    basis = np.linalg.qr(random.normal(size=(size, size)))[0]
    matrix, best = basis * np.geomspace(1, condition, size) @ basis.T, random.normal(size=size)
    return Toy(lambda x: (x - best) @ matrix @ (x - best) / 2, lambda x: matrix @ (x - best)), matrix, best


def test_line_search_goes_to_the_minimum_of_a_parabola_at_once():
    lengths = []

    def attempt(length):
        lengths.append(length)
        return Trial(length, (length - 0.2) ** 2 - 0.2**2, -0.4 * length)

    assert Armijo()(attempt) == pytest.approx(0.2)
    assert len(lengths) == 2


def test_line_search_retreats_from_a_breakdown_and_names_it_if_nothing_helps():
    def attempt(length, longest):
        if length > longest:
            raise BreakdownError("too wild")
        return Trial(length, -length, -length)

    assert Armijo()(lambda length: attempt(length, 0.1)) == pytest.approx(0.04)
    with pytest.raises(StallError, match="too wild"):
        Armijo()(lambda length: attempt(length, 0))


@given(st.integers(0, 1000))
def test_lbfgs_finds_the_minimum_of_a_quadratic_and_its_gap_bounds_what_is_left(seed):
    toy, _, best = quadratic(seed)
    state, steps = run(Minimiser(Lbfgs(), 20), toy, np.zeros(8), gap=1e-7)
    assert toy.value(state.point.control) <= state.plan.gap
    assert state.point.control == pytest.approx(best, abs=1e-3) and steps <= 35


def test_lbfgs_follows_rosenbrocks_valley():
    state, steps = run(Minimiser(Lbfgs(), 8), Toy(rosen, rosen_der), [-1.2, 1], gap=1e-8)
    assert state.point.control == pytest.approx([1, 1], abs=1e-3) and steps <= 80


@given(st.integers(0, 1000))
def test_bounds_give_the_non_negative_least_squares_solution(seed):
    toy, matrix, best = quadratic(seed, condition=10)
    root = np.linalg.cholesky(matrix).T
    state, _ = run(Minimiser(Lbfgs(), 8), replace(toy, bounds=(np.zeros(1), np.full(1, np.inf))), np.ones(8), gap=1e-9)
    assert state.point.control == pytest.approx(nnls(root, root @ best)[0], abs=1e-3)


def test_metric_or_preconditioner_that_is_the_hessian_needs_one_step():
    curvatures = np.geomspace(1e-6, 1e3, 5)
    diagonal = Toy(lambda x: curvatures @ (x - 1) ** 2 / 2, lambda x: curvatures * (x - 1), weight=curvatures)
    assert run(Minimiser(Lbfgs(), 3), diagonal, np.zeros(5))[1] == 1
    toy, matrix, _ = quadratic(0)
    newton = replace(toy, precondition=lambda slope: np.linalg.solve(matrix, slope).astype(np.float32))
    assert run(Minimiser(Lbfgs(), 3), newton, np.zeros(8), gap=1e-9)[1] == 1


def test_solver_leaves_the_state_that_it_was_given_as_it_is():
    solver, toy = Minimiser(Lbfgs(), 3), quadratic(0)[0]
    state = solver.step(run(solver, toy, np.zeros(8), gap=5)[0])
    first, second = (solver.step(solver.assess(state)) for _ in range(2))
    assert np.array_equal(first.point.control, second.point.control) and len(first.pairs) == 2


@given(st.integers(0, 1000), st.sampled_from([Minimiser(Lbfgs(), 3), RootFinder(Anderson(), 8)]))
def test_writing_over_a_disposable_state_changes_no_iterate(seed, solver):
    toy = quadratic(seed, condition=5)[0]
    (kept, steps), (dropped, as_many) = (
        run(solver, toy, np.zeros(8), 1e-7, is_disposable=own) for own in (False, True)
    )
    assert np.array_equal(kept.point.control, dropped.point.control) and steps == as_many > 3


@given(st.integers(0, 1000))
def test_step_in_the_room_of_a_single_pair_is_that_of_the_recursion(seed):
    direction, change, response = np.random.default_rng(seed).normal(size=(3, 8)).astype(np.float32)
    gradient = Gradient(direction, np.linspace(0.5, 2, 8, dtype=np.float32))
    step, plain = Lbfgs()(gradient, [(change, response)], Team())
    spent, as_plain = Lbfgs(spends=True)(gradient, [(change, response)], Team())
    assert spent is response and as_plain == pytest.approx(plain)
    assert spent == pytest.approx(step, abs=1e-4 * abs(step).max())


def test_minimiser_stalls_on_a_wrong_gradient():
    with pytest.raises(StallError):
        run(Minimiser(Lbfgs(), 3), Toy(lambda x: x @ x, lambda x: -x), [1.0])


def whirl(turning):
    """A field that is no gradient, and vanishes at (1, −2). Plain steps spiral outwards if it turns fast."""
    matrix = np.array([[1, turning], [-turning, 1]])
    return Toy(None, lambda x: matrix @ (x - [1, -2]))


@pytest.mark.parametrize("turning", [0, 1, 3])
def test_anderson_finds_the_zero_of_a_field_that_is_no_gradient(turning):
    state, steps = run(RootFinder(Anderson(), 5), whirl(turning), [0, 0])
    assert state.point.control == pytest.approx([1, -2], abs=1e-4) and steps <= 12


def test_alternation_hands_over_where_the_first_solver_goes_in_circles():
    descent = Minimiser(Lbfgs(), 5)
    with pytest.raises((AssertionError, StallError)):
        run(descent, whirl(3), [0, 0], most=60)
    state, _ = run(Alternation(descent, RootFinder(Anderson(), 5)), whirl(3), [0, 0], most=60)
    assert state.point.control == pytest.approx([1, -2], abs=1e-4) and state.turns


def test_alternation_stalls_on_a_field_without_a_zero():
    solver = Alternation(Minimiser(Lbfgs(), 5), RootFinder(Anderson(), 5))
    with pytest.raises(StallError):
        run(solver, Toy(None, lambda x: 2 + np.sin(x)), [0.0])


@dataclass(frozen=True)
class OnPlane(Toy):
    """½|x|², under the constraint Σx = 3."""

    multiplier: float = 0.0

    @classmethod
    def of(cls, multiplier, bounds=None):
        def value(x):
            return x @ x / 2 + multiplier * (x.sum() - 3) + (x.sum() - 3) ** 2 / 2

        return cls(value, lambda x: x + multiplier + (x.sum() - 3), bounds, multiplier=multiplier)

    def violation(self, point):
        return abs(float(point.control.sum()) - 3)

    def penalty(self, point):
        return self.violation(point) ** 2 / 2

    shortfall = penalty

    def raised(self, point):
        return self.of(self.multiplier + float(point.control.sum()) - 3, self.bounds)


def test_multipliers_find_the_nearest_point_of_a_plane_and_its_multiplier():
    state, _ = run(Multipliers(Minimiser(Lbfgs(), 5)), OnPlane.of(0), [2, 0, -1])
    assert state.point.control == pytest.approx([1, 1, 1], abs=1e-4)
    assert state.objective.multiplier == pytest.approx(-1, abs=1e-3)


def test_multipliers_stall_on_a_constraint_that_the_bounds_forbid():
    with pytest.raises(StallError):
        run(Multipliers(Minimiser(Lbfgs(), 5)), OnPlane.of(0, (np.zeros(1), np.full(1, 0.5))), [0, 0, 0])


def test_continuation_finds_the_deepest_well_where_a_descent_ends_in_the_nearest():
    def descend(noise, start):
        """On x² − 2 cos(6x), blurred by a Gaussian of this variance."""
        ripple = 2 * np.exp(-18 * noise)
        toy = Toy(lambda x: float(x @ x - ripple * np.cos(6 * x).sum()), lambda x: 2 * x + 6 * ripple * np.sin(6 * x))
        return run(Minimiser(Lbfgs(), 3), replace(toy, weight=100.0 * ripple + 2), start, gap=1e-9)[0].point.control, 0

    assert descend(0, [3.1])[0] == pytest.approx(3.05, abs=0.1)
    assert Continuation(first=1, last=1e-3)(descend, [3.1]) == pytest.approx(0, abs=1e-3)


def test_continuation_stops_where_a_stage_says_that_the_next_is_needless():
    assert Continuation(first=81, last=0.5)(lambda value, seen: ([*seen, value], 4), []) == [81, 27, 9]


def test_solver_of_the_manual_finds_a_minimum():
    toy, _, best = quadratic(0, condition=10)
    state, _ = run(code_of_the_architecture()["solver"](2), toy, np.zeros(8), gap=1e-9)
    assert state.point.control == pytest.approx(best, abs=1e-3)


@dataclass(frozen=True)
class Roots:
    """Equations whose Jacobian is off by a `skew` factor in each row."""

    residual: Callable
    jacobian: Callable
    skew: object = 1.0
    team: Team = field(default_factory=Team)

    def evaluate(self, unknowns):
        return unknowns

    def linearise(self, point, size):
        matrix = np.reshape(self.skew, (-1, 1)) * self.jacobian(point)
        return SimpleNamespace(
            weight=np.ones(len(point), np.float32),
            correction=lambda unknowns, _: np.linalg.solve(matrix, self.residual(unknowns)).astype(np.float32),
            is_stale=lambda other: np.abs(other - point).max() > 0.3,
        )


def root_of(equations, start, most=40):
    iterate = Newton().begin(equations, np.array(start, float), np.array(start, float), 1.0)
    for _ in range(most):
        if iterate.size < 1e-18:
            return iterate.unknowns
        iterate = Newton().step(equations, iterate)
    raise AssertionError(f"the size is still {iterate.size}")


@given(st.integers(0, 1000))
def test_newton_finds_a_root_with_a_jacobian_under_which_plain_steps_diverge(seed):
    _, matrix, best = quadratic(seed, size=5, condition=5)
    equations = Roots(
        lambda x: matrix @ (x - best) + (x - best) ** 3,
        lambda x: matrix + np.diag(3 * (x - best) ** 2),
        np.linspace(0.3, 1.5, 5),
    )
    assert root_of(equations, np.zeros(5), most=60) == pytest.approx(best, abs=1e-7)


def test_newton_shortens_a_step_that_overshoots():
    assert root_of(Roots(np.arctan, lambda x: np.diag(1 / (1 + x * x))), [2.0]) == pytest.approx([0], abs=1e-8)


def test_newton_stalls_where_there_is_no_root():
    with pytest.raises(StallError):
        root_of(Roots(lambda x: 1 + x * x, lambda x: np.diag(2 * x)), [0.7], most=200)
