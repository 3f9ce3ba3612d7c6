"""The coarser grids on which a problem is solved first, and what their minima say of the error."""

import math
from collections.abc import Sequence

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.geometry.coarsening import coarsen
from mfpetsc.geometry.survey import Geometry
from mfpetsc.problem.definition.scope import Scope

_FEWEST_INTERVALS, _FEWEST_STEPS = 6, 2
_COARSE_ENOUGH = (100, 40, 20)
"""By dimension: with no more intervals than this on its longest axis, a level needs none below it."""


def plan_levels(fine: Geometry, scope: Scope, layout: tuple[int, ...]) -> list[tuple[Geometry, Array]]:
    """Geometries and time nodes, finest first. Each level halves the intervals and the steps."""
    problem = scope.problem
    levels, wanted = [(fine, problem.times)], problem.solver.levels
    while len(levels) != wanted:
        mesh, times = levels[-1][0].mesh, levels[-1][1]
        longest = max(mesh.intervals)
        # Three levels show the order of convergence, if the third still resolves something.
        enough = _COARSE_ENOUGH[mesh.dimension - 1] / (2 if len(levels) == 2 else 1)
        if wanted is None and len(levels) > 1 and longest <= enough:
            break
        halves = [math.ceil(n / 2) for n in mesh.intervals]
        intervals = [
            half if half >= max(_FEWEST_INTERVALS, ranks) else n
            for half, n, ranks in zip(halves, mesh.intervals, layout, strict=True)
        ]
        geometry = coarsen(fine, mesh.with_intervals(intervals), scope) if max(intervals) < longest else None
        if geometry is None or not _holds_the_mass(geometry, scope):
            break
        steps = len(times) - 1
        if steps >= (_FEWEST_STEPS if len(levels) < 3 else 24):
            times = np.interp(np.linspace(0, steps, math.ceil(steps / 2) + 1), np.arange(steps + 1), times)
        levels.append((geometry, times))
    return levels


def _holds_the_mass(geometry: Geometry, scope: Scope) -> bool:
    """Whether the initial density is seen at more than a point or two."""
    seen, peak, mesh = 0.0, 0.0, geometry.mesh
    for box in mesh.slabs():
        density = np.nan_to_num(scope.sample(scope.problem.initial, mesh.positions(box)))
        density = density * (geometry.volumes(box) > 0)
        seen, peak = seen + density.sum(), max(peak, density.max())
    return bool(seen > 1.5**mesh.dimension * peak > 0)


def level_tolerance(tolerance: float, level: int) -> float:
    """A coarse level need be solved only to well within its distance from the next."""
    return max(tolerance, (0, 0, min(4 * tolerance, 3e-3), 1e-2, 3e-2)[min(level, 4)])


def discretisation_error(costs: Sequence[float], smooth: bool) -> float | None:
    """Estimate the error of the last of the levels' minima, given coarsest first.

    Halving the grid divides the error by 4 at second order, and by 2 at first. Errors of space and time
    can cancel between two levels, so the difference before the last is trusted to shrink no faster than that.
    """
    if len(costs) < 2:
        return None
    last = costs[-1] - costs[-2]
    if len(costs) == 2:
        return abs(last) / (2 if smooth else 1)
    before = costs[-2] - costs[-3]
    ratio = min(max(before / last, 2.0), 4.0 if smooth else 2.0) if last else 4.0
    return max(abs(last) / (ratio - 1), abs(before) / 16)
