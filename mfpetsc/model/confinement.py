"""The state constraint `keep_inside`: in a cell on the box's side, no control may make v·n positive.

A stored control may break it, since prices and densities move it. What acts is its projection. The minimiser is sought
with a stiff barrier, and then projected too, so that it meets the constraint exactly. None of this communicates.
"""

from dataclasses import replace

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.model.landscape import Landscape, Walls
from mfpetsc.solvers.pointwise import Minimum, descend
from mfpetsc.solvers.region import Region

_MOST_PROJECTIONS, _ROUNDING = 20, 1e-12
_STIFFNESS = 1e3
"""The barrier gives way by the inverse of this, in scales of the controls. That misplaces the others along it."""


def confined(landscape: Landscape, region: Region, points: Array) -> Array:
    if not len(cells := np.flatnonzero(landscape.outward.any(axis=0))):
        return points
    points = points.copy()
    points[:, cells] = projected(landscape.among(cells).walls(), region, points[:, cells])
    return points


def projected(walls: Walls, region: Region, own: Array) -> Array:
    """The admissible points nearby, by Newton's method on each constraint in turn. Bounds win over it."""
    for turn in range(_MOST_PROJECTIONS):
        speeds, gradients = walls.escapes(own)
        sizes = np.abs(gradients * region.scale).sum(axis=1)
        is_out = (speeds > _ROUNDING * sizes) & (sizes > 0)
        if not len(axes := np.flatnonzero(is_out.any(axis=1))):
            break
        axis = axes[turn % len(axes)]
        is_free = np.where(gradients[axis] > 0, own > region.lower, own < region.upper) & region.movable
        along = gradients[axis] * region.scale**2 * is_free
        length = speeds[axis] * is_out[axis] / ((along * gradients[axis]).sum(axis=0) + 1e-100)
        own = region.project(own - length * along)
    return own


def barred(landscape: Landscape, region: Region, points: Array) -> Landscape:
    """With a barrier that is stiff against the slopes of H at these points."""
    if not len(cells := np.flatnonzero(landscape.outward.any(axis=0))):
        return landscape
    own, inner, barrier = landscape.among(cells), region.inner(points[:, cells]), np.zeros(landscape.outward.shape)
    of_motion, of_cost, _ = own.derivatives(inner, second=False)
    change = ((np.abs(of_motion) + np.abs(of_cost)) * region.scale).sum(axis=0)
    speeds = np.abs(own.walls().escapes(inner)[1] * region.scale * region.movable).sum(axis=1)
    barrier[:, cells] = np.divide(_STIFFNESS * change, speeds**2, out=np.zeros(speeds.shape), where=speeds > 0)
    return replace(landscape, barrier=barrier)


def confined_minimum(landscape: Landscape, region: Region, points: Array, accuracy: float) -> Minimum:
    """As `descend`. Where the constraint holds the minimum, all controls count as pressed against it."""
    if not landscape.outward.any():
        return descend(landscape, region, points, accuracy)
    start = confined(landscape, region, points)
    found = descend(barred(landscape, region, start), region, start, accuracy)
    ends = confined(landscape, region, found.points)
    held = np.flatnonzero((ends != found.points).any(axis=0) | (start != points).any(axis=0))
    if len(held):
        own = landscape.among(held)
        found.gain[held] = np.nan_to_num(own.value(start[:, held]) - own.value(ends[:, held]), posinf=0).clip(0)
        found.pressure[:, held] = found.pressure[:, held].clip(0)
        found.way[:, held] = (ends - points)[:, held]
    return replace(found, points=ends)
