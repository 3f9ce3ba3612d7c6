"""The coarser grids on which a problem is solved first."""

import math
from dataclasses import dataclass

import numpy as np

from mfpetsc.arrays import Array, Box
from mfpetsc.geometry.survey import Geometry, lay_out, stands_in
from mfpetsc.problem.definition.scope import Scope
from mfpetsc.problem.expressions.terms import Term
from mfpetsc.problem.mesh import Mesh

_FEWEST_INTERVALS, _FEWEST_STEPS = 6, 2
_COARSE_ENOUGH = (100, 40, 20)
"""By dimension: with no more intervals than this on its longest axis, a mesh needs none below it."""
COMPARED = 3
"""So many finest levels show the order of convergence, and need halved steps for that."""
_FEWEST_COARSE_STEPS = 24
"""Below those levels, fewer steps are not halved: long ones would hide the valley."""
_FEWEST_POINTS = 1.5
"""Along each axis, the least width of a given density on a mesh that is to stand in."""
_TOLERANCES = (3e-3, 3e-2, 5e-2)
"""The loosest on the third level, and those below it. The first two are solved to the problem's own."""
_LOOSER = 30
"""The third level's tolerance is at most this multiple of the problem's."""


@dataclass(frozen=True, eq=False)
class Stage:
    """A mesh with its steps."""

    geometry: Geometry
    times: Array

    @property
    def label(self) -> str:
        return f"{self.geometry.mesh.label}, {len(self.times) - 1} steps"

    def is_on(self, mesh: Mesh, times: Array) -> bool:
        return self.geometry.mesh == mesh and np.array_equal(self.times, times)


def resampled(times: Array, steps: int) -> Array:
    """Another count of steps, graded alike."""
    return np.interp(np.linspace(0, len(times) - 1, steps + 1), np.arange(len(times)), times)


def halved(times: Array) -> Array:
    return resampled(times, math.ceil((len(times) - 1) / 2))


def coarser(own: Geometry, mesh: Mesh, axes: range, scope: Scope, layout: tuple[int, ...]) -> Geometry | None:
    """The geometry on `mesh` with these axes halved, unless that is too coarse to stand in for the problem's `own`."""
    intervals = list(mesh.intervals)
    for axis in axes:
        if (half := math.ceil(intervals[axis] / 2)) >= max(_FEWEST_INTERVALS, layout[axis]):
            intervals[axis] = half
    if tuple(intervals) == mesh.intervals:
        return None
    given = [term for population in scope.problem.populations for term in (population.initial, population.final)]
    given = [term for term in given if term and not term.is_zero]
    geometry = lay_out(scope.problem, mesh.with_intervals(intervals), own.share)
    return (
        geometry if stands_in(geometry, own) and all(_holds_the_mass(t, geometry, scope) for t in given if t) else None
    )


def plan_levels(fine: Geometry, scope: Scope, layout: tuple[int, ...], is_searching: bool = True) -> list[Stage]:
    """Finest first. Each level halves the intervals and the steps. Without a search, only the error bar needs any."""
    problem = scope.problem
    stages, wanted = [Stage(fine, problem.times)], problem.solver.levels
    while (depth := len(stages)) != wanted and (is_searching or depth < COMPARED):
        mesh, times = stages[-1].geometry.mesh, stages[-1].times
        # Three meshes show the order of convergence, if the third still resolves something.
        enough = _COARSE_ENOUGH[mesh.dimension - 1] / (2 if depth == 2 else 1)
        if wanted is None and depth > 1 and max(mesh.intervals) <= enough:
            break
        if (geometry := coarser(fine, mesh, range(mesh.dimension), scope, layout)) is None:
            break
        fewest = _FEWEST_STEPS if depth < COMPARED else _FEWEST_COARSE_STEPS
        stages.append(Stage(geometry, halved(times) if len(times) > fewest else times))
    return stages


def _holds_the_mass(term: Term, geometry: Geometry, scope: Scope) -> bool:
    """Whether a given density is seen at more than a point or two. People are seated on any mesh."""
    if scope.people_in(term):
        return True
    mesh = geometry.mesh

    def over(box: Box) -> tuple[float, float]:
        density = np.nan_to_num(scope.sample(term, mesh.positions(box))) * (geometry.volumes(box) > 0)
        return density.sum(), density.max()

    sums, peaks = zip(*geometry.share(over, mesh.slabs()), strict=True)
    seen, peak = sum(sums), max(0.0, *peaks)
    return bool(seen > _FEWEST_POINTS**mesh.dimension * peak > 0)


def level_tolerance(tolerance: float, depth: int) -> float:
    """A coarse level need be solved only to well within its distance from the next."""
    third, *below = _TOLERANCES
    by_depth = (0, 0, min(_LOOSER * tolerance, third), *below)
    return max(tolerance, by_depth[min(depth, len(by_depth) - 1)])
