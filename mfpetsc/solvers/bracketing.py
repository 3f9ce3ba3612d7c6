"""The root of one equation that is dear to evaluate: secants to a change of sign, and then Brent's method (1973)."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Generic

import numpy as np

from mfpetsc.errors import BreakdownError
from mfpetsc.solvers.broyden import Evaluator, Point, size

_SECANTS, _FIRST_REACH = 8, 0.25
"""The most secant steps, and the longest first one in scales. Each may be twice as long as the last could."""
_FIRST_DISTANCE, _DOUBLINGS, _MOST_FAILURES = 0.05, 14, 2
"""If they fail, both sides are scanned from so many scales on, until so many points could not be evaluated."""
_NARROWEST = 1e-7
"""A bracket of so many scales holds a jump."""
_CLEAR = 10


@dataclass(eq=False)
class ScalarRoot(Generic[Point]):
    """`scale` is a great change of the unknown. `tried` gets every point."""

    equations: Evaluator[Point]
    scale: float
    tolerance: float
    tried: list[Point] = field(default_factory=list)

    def __call__(self, start: Point, slope: float) -> Point | None:
        """None if no sign changes. If it jumps, the point is not within the tolerance."""
        self.tried.append(start)
        for steps in (self._secants(start, slope), self._outwards(start)):
            for before, point in steps:
                if size(point) <= self.tolerance:
                    return point
                if before.residual[0] * point.residual[0] < 0:
                    return self._between(before, point)
        return None

    def slope(self, root: Point) -> float | None:
        """The secant to the nearest point whose residual stands out of the noise."""
        if not (others := [own for own in self.tried if size(own) > _CLEAR * max(size(root), self.tolerance)]):
            return None
        other = min(others, key=size)
        return float((other.residual[0] - root.residual[0]) / (other.unknowns[0] - root.unknowns[0]))

    def _at(self, unknown: float, near: Point) -> Point:
        self.tried.append(self.equations.evaluate(np.array([unknown]), near))
        return self.tried[-1]

    def _secants(self, point: Point, slope: float) -> Iterator[tuple[Point, Point]]:
        reach = _FIRST_REACH * self.scale
        yield point, point
        for _ in range(_SECANTS * bool(slope)):
            step = float(np.clip(-point.residual[0] / slope, -reach, reach))
            try:
                before, point = point, self._at(point.unknowns[0] + step, point)
            except BreakdownError:
                reach = abs(step) / 4
                continue
            yield before, point
            if size(point) >= size(before):
                return
            slope, reach = (point.residual[0] - before.residual[0]) / step, 2 * reach

    def _outwards(self, start: Point) -> Iterator[tuple[Point, Point]]:
        ends, failures = {1: start, -1: start}, {1: 0, -1: 0}
        for distance in _FIRST_DISTANCE * self.scale * 2.0 ** np.arange(_DOUBLINGS):
            for side in (side for side in ends if failures[side] < _MOST_FAILURES):
                try:
                    before, ends[side] = ends[side], self._at(start.unknowns[0] + side * distance, ends[side])
                except BreakdownError:
                    failures[side] += 1
                else:
                    yield before, ends[side]

    def _between(self, *ends: Point) -> Point:
        from scipy.optimize import brentq

        known = {float(point.unknowns[0]): point for point in ends}

        def residual(unknown: float) -> float:
            """Zero ends the method."""
            if unknown not in known:
                known[unknown] = self._at(unknown, known[min(known, key=lambda other: abs(other - unknown))])
            return float(known[unknown].residual[0]) * (size(known[unknown]) > self.tolerance)

        brentq(residual, *known, xtol=_NARROWEST * self.scale, disp=False)
        return min(known.values(), key=size)
