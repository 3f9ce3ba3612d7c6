"""Damped Newton's method with a Jacobian that may lack some terms. GMRES on differences of the residual makes up for
those (Knoll and Keyes, 2004).

A trial is judged by the size of its own correction, with the same Jacobian (Deuflhard, 2004).
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.errors import BreakdownError
from mfpetsc.parallel.team import Team
from mfpetsc.solvers.state import is_slow

_Point = TypeVar("_Point")
_Seen = TypeVar("_Seen", contravariant=True)


class Linearisation(Protocol[_Seen]):
    @property
    def weight(self) -> Array:
        """Of a norm in which a change of size 1 is gross."""

    def correction(self, point: _Seen) -> Array:
        """What Newton's method adds, if the Jacobian lacks nothing."""


class Equations(Protocol[_Point]):
    @property
    def team(self) -> Team: ...

    @property
    def is_exact(self) -> bool:
        """Whether the Jacobian lacks nothing."""

    def moved(self, point: _Point, change: Array, is_probe: bool = False) -> _Point:
        """May raise `BreakdownError`, as may the rest."""

    def linearise(self, point: _Point) -> Linearisation[_Point]:
        """Any earlier one is no longer used."""


@dataclass(frozen=True)
class NewtonKrylov:
    halvings: int = 6
    """Of a step. If none lowers the correction, the one that raises it least is taken: a kink may lie in the way."""
    kept: float = 0.05
    """The Jacobian is kept while a step cuts the correction by this factor."""
    patience: int = 10
    """It has stalled when so many steps have not halved the size."""
    probe: float = 1e-6
    """The size of the change in a difference."""
    forcing: tuple[float, int] = (1e-2, 40)
    """The tolerance of GMRES, and its most iterations."""

    def iterates(self, equations: Equations[_Point], point: _Point) -> Iterator[tuple[_Point, float]]:
        """Each point with the size of the whole step that led towards it, until the method stalls."""
        sizes, length, linear = list[float](), 1.0, equations.linearise(point)
        correction = linear.correction(point)
        while not is_slow(sizes, self.patience):
            size = _norm(correction, linear.weight, equations.team)
            step = correction if equations.is_exact else self._completed(equations, linear, point, correction)
            sizes.append(_norm(step, linear.weight, equations.team))
            if not (trials := self._trials(equations, linear, point, step, size, min(4 * length, 1))):
                return
            left, length, point, correction = min(trials, key=lambda trial: trial[0])
            yield point, sizes[-1]
            if left > self.kept * size:
                linear = equations.linearise(point)
                correction = linear.correction(point)

    def _trials(
        self,
        equations: Equations[_Point],
        linear: Linearisation[_Point],
        point: _Point,
        step: Array,
        size: float,
        longest: float,
    ) -> list[tuple[float, float, _Point, Array]]:
        """For each: the size of its correction, its length, itself and that correction."""
        trials = []
        for length in longest * 0.5 ** np.arange(self.halvings):
            with suppress(BreakdownError):
                correction = linear.correction(trial := equations.moved(point, length * step))
                trials.append((_norm(correction, linear.weight, equations.team), length, trial, correction))
                if trials[-1][0] <= (1 - length / 4) * size:
                    return trials[-1:]
        return trials

    def _completed(
        self, equations: Equations[_Point], linear: Linearisation[_Point], point: _Point, correction: Array
    ) -> Array:
        def product(direction: Array) -> Array:
            return (correction - linear.correction(equations.moved(point, self.probe * direction, True))) / self.probe

        return _gmres(product, correction, linear.weight, equations.team, *self.forcing)


def _norm(values: Array, weight: Array, team: Team) -> float:
    return float(np.sqrt(team.sum(float(np.vdot(values * weight, values)))))


def _gmres(
    product: Callable[[Array], Array], right: Array, weight: Array, team: Team, tolerance: float, most: int
) -> Array:
    """Saad and Schultz's (1986). PETSc's own could not pass on the errors that a product raises on all ranks."""
    if not (size := _norm(right, weight, team)) > 0:
        return right
    basis, hessenberg, wanted = [right / size], np.zeros((most + 1, most)), size * np.eye(most + 1)[0]
    for k in range(most):
        vector = product(basis[k])
        for row, other in enumerate(basis):
            hessenberg[row, k] = team.sum(float(np.vdot(other * weight, vector)))
            vector -= hessenberg[row, k] * other
        hessenberg[k + 1, k] = _norm(vector, weight, team)
        shares = np.linalg.lstsq(hessenberg[:, : k + 1], wanted, rcond=None)[0]
        if np.linalg.norm(hessenberg[:, : k + 1] @ shares - wanted) <= tolerance * size or not hessenberg[k + 1, k]:
            break
        basis.append(vector / hessenberg[k + 1, k])
    return np.tensordot(shares, basis[: len(shares)], 1)
