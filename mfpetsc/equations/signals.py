"""The descent in a population's controls that all agents share. Collective.

The slope of J in one is the sum of the cells' slopes, and for a constant that over the steps too. With it, each step
has a model of J: a parabola to each side of the control, up to the next kink of the cost.
"""

from dataclasses import dataclass, replace

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.equations.chain import Chain
from mfpetsc.model.control_set import ControlSet
from mfpetsc.model.landscape import Landscape
from mfpetsc.problem.definition.schema import NOTHING
from mfpetsc.solvers.pointwise import Minimum, descend, piece_of

_ACCURACY = 1e-3
_SECANT = (0.1, 0.01)
"""The curvature is taken over these shares of the control and of its scale, since it may be infinite at a point."""


@dataclass(frozen=True, eq=False)
class _Parabolas:
    """`data` has the control, the slopes below and above it, and the curvature."""

    data: Array

    @property
    def kinks(self) -> list[tuple[int, Array]]:
        anchor, below, above, _ = self.data
        return list(enumerate(np.where(below != above, anchor, np.inf)))

    def among(self, problems: Array | slice) -> "_Parabolas":
        return _Parabolas(self.data[..., problems])

    def value(self, points: Array) -> Array:
        anchor, below, above, curvature = self.data[:, :, None] if points.ndim > 2 else self.data
        change = points - anchor
        return (change * (np.where(change > 0, above, below) + curvature * change / 2)).sum(axis=0)

    def slopes(self, points: Array) -> tuple[Array, Array]:
        anchor, below, above, curvature = self.data
        slope = np.where(points > anchor, above, below) + curvature * (points - anchor)
        return slope, np.eye(len(points))[..., None] * curvature


class Signals:
    """J is taken to bend by `flatness`, per unit of mass and time, over the scale of a control that has no cost."""

    def __init__(self, chain: Chain, controls: ControlSet, flatness: float) -> None:
        self._chain, self._controls, self._flatness = chain, controls, flatness
        self.indices: list[int] = np.flatnonzero(~controls.region.movable).tolist()
        shape = (len(controls.terms.names), len(chain.steps))
        self._sums = np.zeros((5, *shape))
        """The slope through the coupling, the slopes below and above, and the curvatures below and above."""
        self._pieces = np.full((2, *shape), -np.inf)
        """The next kink below, and the negative of that above."""

    def add(
        self, steps: list[int], landscape: Landscape, points: Array, slopes: Array, mass: Array, numbers: Array
    ) -> None:
        """For substeps of these steps. `slopes` are shaped (control, substep, cell). It needs no communication."""
        if not self.indices:
            return
        region = self._controls.region
        below, above, is_on = piece_of(landscape.kinks, region, points)
        near, far = region.nearness(points), _SECANT[0] * np.abs(points) + _SECANT[1] * region.scale

        def total(index: int, change: Array) -> tuple[Array, Array]:
            """The slope at a changed control, and that control."""
            moved = points.copy()
            moved[index] += change[index]
            moved = region.inner(moved)
            found = np.add(*landscape.derivatives(moved, second=False)[:2])[index].reshape(mass.shape)
            return (found * mass).sum(axis=1), moved[index].reshape(mass.shape)[:, 0]

        for index in self.indices:
            own = (slopes[index] * mass).sum(axis=1), points[index].reshape(mass.shape)[:, 0]
            sides = [total(index, sign * near * is_on) if is_on[index].any() else own for sign in (-1, 1)]
            ends = (total(index, sign * far) for sign in (-1, 1))
            bends = [
                np.where(end != start, (there - here) / (end - start), np.inf)
                for (here, start), (there, end) in zip(sides, ends, strict=True)
            ]
            found = [numbers[:, index], sides[0][0], sides[1][0], *bends]
            np.add.at(self._sums[:, index].T, steps, np.transpose(found))
            pieces = [end[index].reshape(mass.shape).max(axis=1) for end in (below, -above)]
            is_alike = [np.ptp(end[index].reshape(mass.shape), axis=1) == 0 for end in (below, above)]
            np.maximum.at(self._pieces[:, index].T, steps, np.where(is_alike, pieces, -np.inf).T)

    def minimum(self, control: Array) -> tuple[Minimum, float]:
        """Of each step's model, per unit of time; and the effort that goes through the coupling."""
        chain, controls = self._chain, self._controls
        sums, (below, above) = chain.team.sum(self._sums) / chain.steps, chain.team.max(self._pieces)
        first = np.array([controls.flat(values)[:, 0] for values in control]).T
        points = chain.team.max(first * ~controls.region.movable)
        effort = float(np.abs(points * sums[0]).sum(axis=0) @ chain.steps) / 2
        for index in (i for i in self.indices if controls.population.definition.controls.each[i].depends_on == NOTHING):
            sums[:, index] = (sums[:, index] @ chain.steps / chain.horizon)[:, None]
        coupled, falling, rising, *bends = sums
        region, curvature = controls.region, np.nan_to_num(np.minimum(*bends), posinf=0)
        least = self._flatness * controls.population.mass / (region.scale + np.abs(points)) ** 2
        curvature = np.where(controls.is_bent[:, None] & (curvature > 0), curvature, np.maximum(curvature, least))
        lower, upper = np.maximum(region.lower, below), np.minimum(region.upper, -above)
        region = replace(region, lower=lower, upper=upper, movable=~region.movable)
        model = _Parabolas(np.array([points, coupled + falling, coupled + rising, curvature]))
        return descend(model, region, points, _ACCURACY), effort
