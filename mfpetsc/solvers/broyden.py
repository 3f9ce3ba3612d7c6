"""Broyden's method (1965) for a few equations that are dear to evaluate.

Every rank holds all unknowns, and computes alike.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, Protocol, TypeVar

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.errors import BreakdownError
from mfpetsc.solvers.state import StallError, is_slow

_SINGULAR = 1e-7
"""Directions in which the residual answers by a smaller share are left alone."""
_WEIGHTS, _GAIN = np.geomspace(1e6, 1e-10, 25), 0.05
"""Those of the roughness that are tried, and the share of the residual that a step may leave."""


class Evaluated(Protocol):
    @property
    def unknowns(self) -> Array: ...

    @property
    def residual(self) -> Array:
        """On a scale on which 1 is gross."""


Point = TypeVar("Point", bound=Evaluated)


class Evaluator(Protocol[Point]):
    def evaluate(self, unknowns: Array, near: Point) -> Point:
        """From a point nearby. May raise `BreakdownError`."""


class Equations(Evaluator[Point], Protocol[Point]):
    def jacobian(self, point: Point, earlier: int) -> Array | None:
        """After so many earlier ones. None if no better one can be had."""


def size(point: Evaluated) -> float:
    return float(np.sqrt(np.mean(point.residual**2)))


def least_squares(matrix: Array, point: Evaluated) -> Array:
    scales = np.linalg.norm(matrix, axis=0) + 1e-100
    return np.linalg.lstsq(matrix / scales, -point.residual, rcond=_SINGULAR)[0] / scales


def smoothest(roughness: Array, tolerance: float, matrix: Array, point: Evaluated) -> Array:
    """To the unknowns of least `roughness`, a matrix, that should meet the tolerance or gain much.

    That is Tikhonov's regularisation with Morozov's discrepancy principle, for a residual that hardly feels wiggles.
    """
    if not (scales := np.linalg.norm(matrix, axis=0)).any():
        return scales
    scales = np.maximum(scales, _SINGULAR * scales.max())
    matrix, rough = matrix / scales, roughness / scales
    rough /= np.linalg.norm(rough, axis=1, keepdims=True)
    normal, penalty, wanted = matrix.T @ matrix, rough.T @ rough, max(tolerance, _GAIN * size(point))
    for weight in _WEIGHTS:
        right = matrix.T @ point.residual + weight * penalty @ (point.unknowns * scales)
        step = -np.linalg.solve(normal + weight * penalty + _SINGULAR**2 * (1 + weight) * np.eye(len(normal)), right)
        if np.sqrt(np.mean((point.residual + matrix @ step) ** 2)) <= wanted:
            break
    return step / scales


@dataclass(frozen=True, eq=False)
class Secants(Generic[Point]):
    """`sizes` are those of the residuals since the last of so many `jacobians`."""

    point: Point
    matrix: Array | None = None
    jacobians: int = 0
    sizes: tuple[float, ...] = ()


@dataclass(frozen=True)
class Broyden:
    solve: Callable[[Array, Evaluated], Array] = least_squares
    """Gives the step from a Jacobian."""
    trials: int = 5
    refresh: int = 4
    """The Jacobian is made anew when so many steps have not halved the residual."""
    wild: float = 5.0
    """A trial whose residual grows by a larger factor says nothing of the slope."""

    def step(self, equations: Equations[Point], state: Secants[Point]) -> Secants[Point]:
        """To a smaller residual, or `StallError`."""
        matrix = None if is_slow(state.sizes, self.refresh) else state.matrix
        if matrix is not None and (found := self._search(equations, state.point, matrix)):
            return replace(state, point=found[0], matrix=found[1], sizes=(*state.sizes, size(found[0])))
        if (matrix := equations.jacobian(state.point, state.jacobians)) is None:
            raise StallError
        return self.step(equations, Secants(state.point, matrix, state.jacobians + 1, (size(state.point),)))

    def _search(self, equations: Equations[Point], point: Point, matrix: Array) -> tuple[Point, Array] | None:
        scales, longest = np.linalg.norm(matrix, axis=0) + 1e-100, np.inf
        for _ in range(self.trials):
            scaled = scales * self.solve(matrix, point)
            if not (length := float(np.linalg.norm(scaled))) > 0:
                break
            scaled, length = scaled * min(longest / length, 1), min(length, longest)
            try:
                trial = equations.evaluate(point.unknowns + scaled / scales, point)
            except BreakdownError:
                longest = length / 4
                continue
            if size(trial) < self.wild * size(point):
                missed = trial.residual - point.residual - matrix @ (scaled / scales)
                matrix = matrix + np.outer(missed, scaled * scales) / length**2
            if size(trial) < size(point):
                return trial, matrix
            longest = length / (2 if size(trial) < self.wild * size(point) else 4)
        return None
