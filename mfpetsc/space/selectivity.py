"""The selectivity s on the edges, and the range of densities that it may see."""

from typing import Any

import numpy as np

from ..arrays import Array
from ..problem.calculus import evaluate
from ..problem.schema import Specification
from .coefficients import Coefficient


def jam_density(problem: Specification, initial_peak: float) -> float | None:
    """The first zero of s above the initial density, if s depends on ρ alone and changes sign there."""
    if problem.selectivity.names != {"rho"}:
        return None
    densities = initial_peak * np.geomspace(1, 1e4, 400)
    for _ in range(6):
        values = evaluate(problem.selectivity.node, {"rho": densities})
        beyond = np.flatnonzero(values * (values[0] or 1) < 0)
        if not len(beyond):
            return None
        densities = np.linspace(densities[beyond[0] - 1], densities[beyond[0]], 400)
    return float(densities[0])


def only_control_compresses(problem: Specification) -> bool:
    """Then, by the maximum principle, the density never passes a jam density."""
    drifts = (problem.interaction, *problem.drift)
    return all(term.is_zero for term in drifts) and not problem.sigma.names - {"t"}


class Selectivity:
    """s on the edges along one axis.

    The extrapolated density can be negative, and can pass a jam density that the true one never does.
    The `floor` keeps sqrt and log defined; a polynomial needs none, and it would put a kink in J. The
    `ceiling` keeps the search from packing mass to where s = 1 − ρ, say, is large again and steering cheap.
    """

    def __init__(self, coefficient: Coefficient, floor: float, ceiling: float | None) -> None:
        self._coefficient = coefficient
        self._range = (-np.inf if coefficient.is_polynomial else floor, ceiling or np.inf)

    def __call__(self, time: float, density: Array | None) -> Any:
        return self._coefficient(time, None if density is None else density.clip(*self._range))

    def slope(self, time: float, density: Array) -> Any:
        seen = density.clip(*self._range)
        return self._coefficient.slope(time, seen) * (seen == density)
