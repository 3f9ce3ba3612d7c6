"""Minimise many functions of a few unknowns at once, by the projected Newton method (Bertsekas, 1982).

Each is smooth between its kinks. A step ends at the next kink, and one-sided slopes say whether to go on from there.
A quadratic takes one step, which is its closed form. Points are shaped (unknown, ..., problem).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.solvers.region import Region, norm

_MOST_ITERATIONS = 40
_LADDER = np.array([2.0**-10, 2.0**-6, 1 / 8, 0.4, 2.5, 8, 64, 2048])[:, None]
"""The multiples of a poor step that are tried. Near an infinite slope it is far too short."""
_STEEPEST = 0.25 ** np.arange(1.0, 9)[:, None]
"""The shares of the longest step that are tried along the slope, which leads out of the tip of a cone."""
_POOR = 0.5
"""A step is poor if its gain differs by this share from the foreseen one."""
_ROUNDING = 1e-13
_VALLEYS = 3
"""So many of a scan's lowest local minima are followed."""
_CACHED = 50_000
"""Points that are evaluated at once."""
_MOST_SCANNED = 8
"""Unknowns."""


class Landscape(Protocol):
    @property
    def kinks(self) -> Sequence[tuple[int, Array]]:
        """Each has an unknown, and by problem its value there."""

    def among(self, problems: Array | slice) -> "Landscape": ...

    def value(self, points: Array) -> Array:
        """Infinite where it is not defined."""

    def slopes(self, points: Array) -> tuple[Array, Array]:
        """The gradient and the Hessian, at one point for each problem."""


@dataclass(frozen=True, eq=False)
class Minimum:
    """`way` leads from the start to the `points`, and lowers the function by `gain`. Along it, the function has the
    `curvature` of a parabola with that gain.

    `pressure` is the slope with which an unknown presses against a bound or into a kink, or else −1. `outward` is the
    same for the ball.
    """

    points: Array
    way: Array
    gain: Array
    curvature: Array
    pressure: Array
    outward: Array


def piece_of(kinks: Sequence[tuple[int, Array]], region: Region, points: Array) -> tuple[Array, Array, Array]:
    """The next bound or kink below and above the points, and whether they lie on a kink."""
    below, above = (np.array(np.broadcast_to(end, points.shape)) for end in (region.lower, region.upper))
    near, is_on = region.nearness(points), np.zeros(points.shape, bool)
    for unknown, place in kinks:
        apart = place - points[unknown]
        is_on[unknown] |= np.abs(apart) <= near[unknown]
        np.maximum(below[unknown], place, out=below[unknown], where=apart < -near[unknown])
        np.minimum(above[unknown], place, out=above[unknown], where=apart > near[unknown])
    return below, above, is_on


def _snapped(landscape: Landscape, region: Region, points: Array) -> Array:
    """Onto the bounds and kinks that they miss by rounding."""
    points, near = region.project(points), region.nearness(points)
    for end in (region.lower, region.upper):
        np.copyto(points, end, where=np.abs(points - end) <= near)
    for unknown, place in landscape.kinks:
        np.copyto(points[unknown], place, where=np.abs(points[unknown] - place) <= near[unknown])
    if region.has_ball:
        points *= np.where(region.is_on_ball(points), region.radius / (norm(points) + 1e-300), 1)
    return points


class _Model:
    """The function near the points, to second order, and Newton's `step`. It `is_plain` if nothing had to be mended."""

    def __init__(self, landscape: Landscape, region: Region, points: Array) -> None:
        self.below, self.above, is_on = piece_of(landscape.kinks, region, points)
        inner, near, own = region.inner(points), region.nearness(points), np.arange(len(points))
        self.slope, self.hessian = landscape.slopes(region.inner(inner + near * is_on) if is_on.any() else inner)
        self.pressure, self.mean_slope = np.full(points.shape, -1.0), self.slope
        if is_on.any():
            up, (down, bend) = self.slope, landscape.slopes(region.inner(inner - near * is_on))
            falls = is_on & (down > 0) & (down >= -up)
            self.slope, self.mean_slope = np.where(falls, down, up), (up + down) / 2
            self.hessian[own, own] = np.where(falls, bend[own, own], self.hessian[own, own])
            np.copyto(self.pressure, np.minimum(up, -down), where=is_on & (up >= 0) & (down <= 0))
            np.copyto(self.above, points, where=falls)
            np.copyto(self.below, points, where=is_on & ~falls)
        at_lower, at_upper = points <= region.lower + near, points >= region.upper - near
        bending, slope = np.zeros(points.shape[1]), self.slope
        if region.has_ball:
            loose = points * ~(at_lower | at_upper | (self.pressure >= 0))
            pushing = -(self.slope * loose).sum(axis=0) * region.is_on_ball(points)
            bending = np.maximum(pushing, 0) / (norm(loose) ** 2 + 1e-300)
            slope = self.slope + bending * points
        np.copyto(self.pressure, np.abs(slope), where=(at_lower & (slope >= 0)) | (at_upper & (slope <= 0)))
        self.outward = np.where(bending > 0, bending * region.radius, -1.0) if region.has_ball else bending - 1
        self.span, is_free = region.span(points), (self.pressure < 0) & region.movable
        self.curvature = np.maximum(self.hessian[own, own] + bending, 0)
        self.step, self.is_plain = self._newton(is_free, bending, points * is_free * (bending > 0))

    def _newton(self, is_free: Array, bending: Array, normal: Array) -> tuple[Array, Array]:
        """By elimination, with pivots that are raised until the step is a descent within the span.

        `bending` is the ball's multiplier, and the step is orthogonal to its `normal`.
        """
        count, slope = len(is_free), self.slope * is_free
        least = norm(slope * self.span) / self.span**2 + 1e-100
        matrix, sides = self.hessian * (is_free[:, None] & is_free), np.stack([-slope, normal], axis=1)
        is_plain = (bending == 0) & (is_free.all(axis=0) | (count == 1))
        for row in range(count):
            pivot = matrix[row, row] + bending
            is_plain &= pivot >= least[row]
            matrix[row, row] = np.maximum(pivot, least[row])
            for later in range(row + 1, count):
                factor = matrix[later, row] / matrix[row, row]
                matrix[later, later:] -= matrix[row, later:] * factor
                matrix[later + 1 :, later] = matrix[later, later + 1 :]
                sides[later] -= factor * sides[row]
        for row in reversed(range(count)):
            for later in range(row + 1, count):
                sides[row] -= matrix[row, later] * sides[later]
            sides[row] /= matrix[row, row]
        step, response = sides[:, 0], sides[:, 1]
        if bending.any():
            step -= response * (normal * step).sum(axis=0) / ((normal * response).sum(axis=0) + 1e-300)
        return step / np.maximum(np.abs(step / self.span).max(axis=0), 1), is_plain

    def foreseen(self, change: Array) -> Array:
        """The gain."""
        return -(change * (self.slope + (self.hessian * change).sum(axis=1) / 2)).sum(axis=0)


def _climb(landscape: Landscape, region: Region, points: Array, model: _Model, poor: Array) -> tuple[Array, Array]:
    """The best of other lengths of the `poor` problems' steps, with its value."""
    region, start = region.among(poor), points[:, None, poor]
    trials = np.clip(
        start + _LADDER * model.step[:, None, poor], model.below[:, None, poor], model.above[:, None, poor]
    )
    if len(points) > 1:
        downhill = -(model.mean_slope * model.span * region.movable)[:, poor]
        steepest = model.span[:, poor] * downhill / (norm(downhill) + 1e-300)
        trials = np.concatenate([trials, start + _STEEPEST * steepest[:, None]], axis=1)
    values = landscape.among(poor).value(trials := region.project(trials))
    best, problems = values.argmin(axis=0), np.arange(len(poor))
    return trials[:, best, problems], values[best, problems]


def _descend(landscape: Landscape, region: Region, given: Array, accuracy: float) -> Minimum:
    points = start = np.where(region.movable, _snapped(landscape, region, given), given)
    values, left, near = landscape.value(points), np.arange(points.shape[1]), region.nearness(points)
    best, gains, pressure, outward = points.copy(), np.zeros(len(left)), np.empty(points.shape), np.empty(len(left))
    for iteration in range(_MOST_ITERATIONS):
        model = _Model(landscape, region, points)
        if not iteration:
            curvature = model.curvature
        pressure[:, left], outward[left] = model.pressure, model.outward
        trial = region.project(np.minimum(np.maximum(points + model.step, model.below), model.above))
        found, foreseen = landscape.value(trial), model.foreseen(trial - points)
        gain, promised = values - found, -(model.slope * model.step).sum(axis=0) / 2
        is_tiny = promised <= _ROUNDING * (np.abs(values) + np.abs(model.slope * points).sum(axis=0))
        error = np.abs(gain - foreseen)
        is_whole = np.abs(trial - points - model.step).max(axis=0) <= accuracy * np.abs(model.step).max(axis=0)
        is_done = is_tiny | ((error <= accuracy * foreseen) & is_whole & (model.is_plain | (model.outward >= 0)))
        is_done |= (error <= _POOR * foreseen) & (promised <= accuracy**2 * gains[left])
        if len(poor := np.flatnonzero(~is_tiny & ~(error <= _POOR * foreseen))):
            other, value = _climb(landscape, region, points, model, poor)
            trial[:, poor] = np.where(value < found[poor], other, trial[:, poor])
            found[poor] = np.minimum(value, found[poor])
        moves = (found < values) | (is_tiny & (found < np.inf))
        points = np.where(moves, trial, points)
        best[:, left] = points
        gains[left] += np.where(is_tiny, promised, np.nan_to_num(values - found, posinf=0)) * moves
        if not len(going := np.flatnonzero(moves & ~is_done)):
            break
        landscape, region = landscape.among(going), region.among(going)
        left, points, values = left[going], points[:, going], found[going]
    way = best - start
    curvature = np.where((np.abs(way) > near).any(axis=0), _secant(curvature, way, gains), curvature)
    return Minimum(best, way, gains, curvature, pressure, outward)


def _secant(curvature: Array, way: Array, gains: Array) -> Array:
    """The start's, scaled to give the gain. One that has none is replaced by equal shares of it."""
    squares = way**2
    shares = curvature + 1e-6 * gains / (squares.sum(axis=0) + 1e-300)
    along = (shares * squares).sum(axis=0) / 2
    return shares * np.where(along > 0, gains / (along + 1e-300), 1)


def descend(landscape: Landscape, region: Region, start: Array, accuracy: float) -> Minimum:
    """To the nearest minimum, until what is left of the way is about the share `accuracy` of it."""
    size = _CACHED // 4
    runs = [slice(first, first + size) for first in range(0, start.shape[1], size)]
    parts = [_descend(landscape.among(run), region.among(run), start[:, run], accuracy) for run in runs]
    if len(parts) == 1:
        return parts[0]
    return Minimum(*(np.concatenate(same, axis=-1) for same in zip(*(vars(p).values() for p in parts), strict=True)))


def lowest(landscape: Landscape, region: Region, found: Array, accuracy: float, scanned: int) -> Array:
    """The global minima: the best of those `found`, and of those in the deepest valleys among `scanned` points."""
    if region.movable.sum() > _MOST_SCANNED:
        return found
    lines, best = region.lines(scanned), found.copy()
    shape, grid = [len(line) for line in lines], np.reshape(np.meshgrid(*lines, indexing="ij"), (len(lines), -1, 1))
    starts, owners = [], []
    for first in range(0, found.shape[1], size := _CACHED // grid.shape[1]):
        run = slice(first, first + size)
        points = np.repeat(found[:, None, run], grid.shape[1], axis=1)
        points[region.movable[:, 0]] = grid
        points = region.among(run).project(points)
        floors = _floors(landscape.among(run).value(points).reshape(*shape, -1)).reshape(grid.shape[1], -1)
        deepest = np.argpartition(floors, _VALLEYS, axis=0)[:_VALLEYS]
        ranks, problems = np.nonzero(np.take_along_axis(floors, deepest, axis=0) < np.inf)
        starts.append(points[:, deepest[ranks, problems], problems])
        owners.append(first + problems)
    if not len(owner := np.concatenate(owners)):
        return best
    rivals = landscape.among(owner)
    ends = descend(rivals, region.among(owner), np.concatenate(starts, axis=1), accuracy).points
    values, own = rivals.value(ends), landscape.value(found)[owner]
    better = np.flatnonzero(values < own - _ROUNDING * np.abs(values))
    better = better[np.lexsort((values[better], owner[better]))]
    better = better[np.unique(owner[better], return_index=True)[1]]
    best[:, owner[better]] = ends[:, better]
    return best


def _floors(values: Array) -> Array:
    """Those of a scan's values that no neighbour is below, and infinity for the others."""
    floors = values.copy()
    for axis in range(values.ndim - 1):
        own, marked = np.moveaxis(values, axis, 0), np.moveaxis(floors, axis, 0)
        marked[1:][own[1:] >= own[:-1]] = np.inf
        marked[:-1][own[:-1] > own[1:]] = np.inf
    return floors
