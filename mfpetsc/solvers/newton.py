"""Newton's method with a Jacobian that is only approximate, under Anderson's acceleration.

A trial is judged by the size of its own correction, with the same Jacobian (Deuflhard, 2004). That needs no merit
function, and no scaling of the equations.
"""

from dataclasses import dataclass, field, replace
from typing import Generic, Protocol, TypeVar

import numpy as np

import mfpetsc.loops as loops
from mfpetsc.arrays import Array
from mfpetsc.errors import BreakdownError
from mfpetsc.parallel.team import Team
from mfpetsc.solvers.anderson import Anderson
from mfpetsc.solvers.objective import Gradient
from mfpetsc.solvers.quasi_newton import Descent
from mfpetsc.solvers.state import Pair, StallError, is_slow

_Point = TypeVar("_Point")
_Seen = TypeVar("_Seen", contravariant=True)


class Linearisation(Protocol[_Seen]):
    @property
    def weight(self) -> Array:
        """Of the norm in which corrections are measured, in single precision."""

    def correction(self, unknowns: Array, point: _Seen) -> Array:
        """What Newton's method subtracts, in single precision."""

    def is_stale(self, point: _Seen) -> bool: ...


class Equations(Protocol[_Point]):
    @property
    def team(self) -> Team: ...

    def evaluate(self, unknowns: Array) -> _Point:
        """May raise `BreakdownError`, as may the rest."""

    def linearise(self, point: _Point, size: float) -> Linearisation[_Point]:
        """For corrections of about this size. Any earlier one is no longer used."""


@dataclass(frozen=True, eq=False)
class Iterate(Generic[_Point]):
    unknowns: Array
    point: _Point
    linearisation: Linearisation[_Point]
    correction: Array
    sizes: tuple[float, ...]
    """Half the squared norm of each correction with this linearisation."""
    earlier: tuple[float, ...] = ()
    """The same with the earlier ones."""
    pairs: tuple[Pair, ...] = ()
    length: float = 1.0

    @property
    def size(self) -> float:
        return self.sizes[-1]


@dataclass(frozen=True)
class Newton:
    descent: Descent = field(default_factory=lambda: Anderson(damping=1e-6))
    memory: int = 12
    growth: tuple[float, int] = (2.0, 3)
    """A trial may exceed so many last sizes by this factor, if the Jacobian still holds there. Anderson's acceleration
    learns from such an overshoot."""
    linear: float = 30.0
    """A rejected trial that exceeds the size by a smaller factor still gives a pair."""
    trials: int = 6
    refresh: int = 5
    """The Jacobian is made anew when so many steps with it have not halved the size."""
    patience: int = 20
    """The same with all Jacobians, after which it has stalled."""
    diverged: float = 100.0
    """It has also stalled at this multiple of the least size."""

    def begin(
        self, equations: Equations[_Point], unknowns: Array, point: _Point, size: float, earlier: tuple[float, ...] = ()
    ) -> Iterate[_Point]:
        """`size` is a guess at that of the correction."""
        linearisation = equations.linearise(point, size)
        correction = linearisation.correction(unknowns, point)
        size = _size(linearisation, correction, equations.team)
        return Iterate(unknowns, point, linearisation, correction, (size,), earlier)

    def change(self, iterate: Iterate[_Point], team: Team) -> Array:
        """What the next trial adds to the unknowns."""
        change, _ = self.descent(Gradient(iterate.correction, iterate.linearisation.weight), iterate.pairs, team)
        change *= np.float32(-iterate.length)
        return change

    def step(self, equations: Equations[_Point], iterate: Iterate[_Point]) -> Iterate[_Point]:
        """The next iterate, or `StallError`."""
        linearisation, (factor, window) = iterate.linearisation, self.growth
        earlier = iterate.earlier + iterate.sizes[:-1]
        if is_slow(earlier, self.patience) or iterate.size > self.diverged * min(earlier, default=np.inf):
            raise StallError
        if len(iterate.sizes) > 1 and (linearisation.is_stale(iterate.point) or is_slow(iterate.sizes, self.refresh)):
            fresh = self.begin(equations, iterate.unknowns, iterate.point, iterate.size, earlier)
            iterate, linearisation = replace(fresh, length=iterate.length), fresh.linearisation
        pairs, length = iterate.pairs, iterate.length
        for _ in range(self.trials):
            change = self.change(replace(iterate, pairs=pairs, length=length), equations.team)
            unknowns = iterate.unknowns + change
            try:
                point = equations.evaluate(unknowns)
                correction = linearisation.correction(unknowns, point)
            except BreakdownError:
                length /= 4
                continue
            size = _size(linearisation, correction, equations.team)
            is_accepted = size < iterate.size or (
                size <= factor * max(iterate.sizes[-window:]) and not linearisation.is_stale(point)
            )
            if is_accepted or size < self.linear * iterate.size:
                pairs = (*pairs, (change, correction - iterate.correction))[-self.memory :]
            if is_accepted:
                sizes, length = (*iterate.sizes, size), min(2 * length, 1.0)
                return Iterate(unknowns, point, linearisation, correction, sizes, iterate.earlier, pairs, length)
            length /= 2 if size < self.linear * iterate.size else 4
        raise StallError


def _size(linearisation: Linearisation[_Point], correction: Array, team: Team) -> float:
    return team.sum(loops.weighted_products(linearisation.weight, [(correction, correction)])[0]) / 2
