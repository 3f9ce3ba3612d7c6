"""The exits that are regions. Mass leaves through the cut cells on their rims.

Such a cell's density stands for that on the rim, as that of a cell on the box's side does. So the edges that lead to it
reach to the rim, and not to the cell's point.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.geometry.boundary import EmbeddedBoundary, from_points, points_of
from mfpetsc.geometry.doors import rankings
from mfpetsc.geometry.patched import Patched, find
from mfpetsc.problem.definition.areas import inside, probe_spacing
from mfpetsc.problem.definition.schema import Area, Drawn, Specification

_SHORTEST, _LONGEST = 0.25, 4.0
"""Of an edge, in spacings."""


@dataclass(frozen=True, eq=False)
class Rim:
    """One exit's, for the populations that it `serves`. `points` index the embedded boundary, and `normals` are theirs.

    `cells` are flat indices, with their true `areas` of it. Where it absorbs, those that are `taken` hold no mass.
    """

    exit: int
    serves: frozenset[int]
    points: Array
    normals: Array
    cells: Array
    areas: Array
    taken: Array


def find_rims(problem: Specification, boundary: EmbeddedBoundary) -> list[Rim]:
    rims = []
    for exits, populations in rankings(problem, on_sides=False).items():
        for rank, number in enumerate(exits):
            region, beta = problem.exits[number].region, problem.exits[number].beta
            assert region
            if len(points := _claimed(problem, boundary, number, exits[:rank])):
                own = measured = boundary.only(points)
                cells, normals, areas = np.unique(own.cells), own.headings, own.areas
                if not math.isinf(beta):
                    normals, finer = _normals(own, region, problem), own.finer()
                    measured = finer.only(_claimed(problem, finer, number, exits[:rank]))
                    areas = measured.areas * np.abs(
                        (_normals(measured, region, problem) * measured.headings).sum(axis=0)
                    )
                    cells = np.union1d(cells, measured.cells)
                areas = np.bincount(np.searchsorted(cells, measured.cells), areas, len(cells))
                rims.append(Rim(number, populations, points, normals, cells, areas, _taken(boundary, own, cells)))
    return rims


def on_regions(problem: Specification, boundary: EmbeddedBoundary) -> Array:
    """The points that some exit has."""
    regions = (number for number, door in enumerate(problem.exits) if door.region)
    return np.concatenate([_claimed(problem, boundary, number, ()) for number in regions])


def _claimed(problem: Specification, boundary: EmbeddedBoundary, number: int, earlier: Sequence[int]) -> Array:
    """The boundary's points that an exit has, and no `earlier` one. A hair of a gap before it is no wall."""
    near, far = boundary.beyond(0.01), boundary.beyond(0.25)

    def has(region: Area | None) -> Array:
        assert region
        covers = inside(region, problem)
        opens = region.opening if isinstance(region, Drawn) and region.opening else covers
        return np.where(covers(near), opens(near), opens(far))

    free = has(problem.exits[number].region)
    for other in earlier:
        free &= ~has(problem.exits[other].region)
    return np.flatnonzero(free)


def _normals(boundary: EmbeddedBoundary, region: Area, problem: Specification) -> Array:
    if isinstance(region, Drawn) and region.pixels:
        pixels = np.zeros(problem.mesh.dimension)
        pixels[:2] = np.divide(problem.mesh.lengths[:2], region.pixels)
        normals = boundary.smoothed(
            boundary.normals([size * pixels.max() for size in (1.5, 2.5, 3.5)]), 3 * pixels.max()
        )
        return np.where(boundary.is_level(pixels), boundary.headings, normals)  # That keeps corners sharp.
    return boundary.normals([probe_spacing(problem.mesh).min() / 20])


def _taken(boundary: EmbeddedBoundary, own: EmbeddedBoundary, cells: Array) -> Array:
    """The cells of whose boundary the exit is half or more. A door that is narrower than that keeps its best cell."""
    mesh, areas = boundary.cuts.mesh, []
    for part in (own, boundary):
        places, is_there = find(cells, part.cells)
        areas.append(np.bincount(places[is_there], part.areas[is_there], len(cells)))
    shares = Patched(mesh, np.zeros_like, np.float32)
    shares.put(cells, areas[0] / (areas[1] + 1e-300))
    return np.asarray(shares.values >= shares.at(mesh.around(cells)).max(axis=0).clip(1e-30, 0.5))


def edge_lengths(problem: Specification, boundary: EmbeddedBoundary, rims: list[Rim]) -> list[tuple[Array, Array]]:
    """Per axis, the flat indices of the edges that lead to a rim, and their lengths."""
    mesh, by_axis = boundary.cuts.mesh, []
    absorbing = [rim for rim in rims if math.isinf(problem.exits[rim.exit].beta)]
    leaking = [rim for rim in rims if 0 < problem.exits[rim.exit].beta < math.inf]
    for axis, spacing in enumerate(mesh.spacing):
        lengths = Patched(mesh, partial(np.full_like, fill_value=spacing, dtype=float), float)
        if leaking:
            _reach_to_flat_rims(lengths, boundary.only(np.concatenate([rim.points for rim in leaking])), axis)
        if absorbing:
            drains = np.unique(np.concatenate([rim.cells[rim.taken] for rim in absorbing]))
            _reach_to_drains(lengths, boundary.only(np.concatenate([rim.points for rim in absorbing])), drains, axis)
        by_axis.append((lengths.cells, lengths.values.clip(_SHORTEST * spacing, _LONGEST * spacing)))
    return by_axis


def _reach_to_flat_rims(lengths: Patched, boundary: EmbeddedBoundary, axis: int) -> None:
    """A slanted rim needs none of this: it passes the cells' points on either side alike, and the errors cancel."""
    cells, index = np.unique(boundary.cells, return_inverse=True)
    heading, offset = (
        np.bincount(index, boundary.areas * values[axis]) / np.bincount(index, boundary.areas)
        for values in (boundary.headings, from_points(boundary.cuts.mesh, boundary.cells, boundary.positions))
    )
    lengths.add(boundary.cuts.step(cells[heading > 0.999], axis, -1), offset[heading > 0.999])
    lengths.add(cells[heading < -0.999], -offset[heading < -0.999])


def _reach_to_drains(lengths: Patched, boundary: EmbeddedBoundary, drains: Array, axis: int) -> None:
    """As far along the axis as the rim's nearest tangent is. That is exact for a density that falls linearly to it."""
    cuts, nearest = boundary.cuts, boundary.nearest()
    for step in (1, -1):
        cells = np.setdiff1d(cuts.step(drains, axis, -step), drains)
        ways = from_points(cuts.mesh, cells, boundary.positions[:, nearest(points_of(cuts.mesh, cells))])
        reach = (ways**2).sum(axis=0) / np.maximum(step * ways[axis], 1e-9 * cuts.mesh.spacing[axis])
        lengths.put(cells if step > 0 else cuts.step(cells, axis, -1), reach)
