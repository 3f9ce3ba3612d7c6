"""Obstacles and exits on a mesh."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from mfpetsc.arrays import Array, Box, along
from mfpetsc.errors import InputError
from mfpetsc.problem.data.plans import FloorPlan
from mfpetsc.problem.definition.schema import Specification
from mfpetsc.problem.definition.scope import Scope
from mfpetsc.problem.mesh import Mesh


@dataclass(frozen=True, eq=False)
class Door:
    """The part of one side of the box that belongs to one exit.

    `cover` is the share of each boundary cell's face; it has length 1 along `axis`.
    """

    exit: int
    axis: int
    upper: bool
    cover: Array


@dataclass(frozen=True, eq=False)
class Geometry:
    """Every rank holds this whole: it takes a byte per point, and nothing without obstacles.

    `fill` is the free share of each cell, and None without obstacles. `apertures` gives, per axis,
    the free share of the face between each cell and the next; without it, free neighbours are joined.
    """

    mesh: Mesh
    doors: tuple[Door, ...]
    fill: Array | None = None
    apertures: tuple[Array, ...] | None = None

    def volumes(self, box: Box) -> Array:
        """The free volumes of a block's cells."""
        return self.mesh.volumes(box) * (1 if self.fill is None else self.fill[box])

    def areas(self, box: Box, axis: int) -> Array:
        """The free area between each cell of a block and the next one along `axis`."""
        areas = self.mesh.volumes(box, without=axis)
        if self.apertures is not None:
            areas *= self.apertures[axis][box]
        elif self.fill is not None:
            areas *= self.fill[box] & np.roll(self.fill, -1, -1 - axis)[box]
        if not self.mesh.periodic[axis] and box[-1 - axis].stop == self.mesh.points[axis]:
            areas[along(axis, -1)] = 0
        return areas

    def taken(self, door: Door) -> Array:
        """The boundary cells that count as wholly a door's, as they must where it absorbs.

        They are those of which it covers half or more. An exit narrower than that keeps its best cell.
        """
        widest = max(other.cover.max() for other in self.doors if other.exit == door.exit)
        return door.cover >= min(0.5, widest)

    def side(self, door: Door) -> Box:
        """The block of boundary cells that a door's `cover` refers to."""
        return side_box(self.mesh, door.axis, door.upper)


def side_box(mesh: Mesh, axis: int, upper: bool) -> Box:
    box = list(mesh.whole)
    start = mesh.points[axis] - 1 if upper else 0
    box[-1 - axis] = slice(start, start + 1)
    return tuple(box)


def survey(problem: Specification) -> tuple[Geometry, Scope]:
    """The geometry on the problem's own mesh, and the scope that goes with it."""
    mesh = problem.mesh
    free = None if problem.obstacle is None else _free_points(problem)
    scope = Scope(problem, free)
    doors = [
        Door(door.exit, door.axis, door.upper, door.cover * free[side_box(mesh, door.axis, door.upper)])
        if free is not None
        else door
        for door in find_doors(scope, mesh)
    ]
    doors = [door for door in doors if door.cover.any()]
    for index, exit_ in enumerate(problem.exits):
        if not any(door.exit == index for door in doors):
            raise InputError(
                f"{exit_.where.label}: it selects no boundary. Exits lie on the sides of domain.bounds "
                "that are not periodic, outside obstacles and other exits, as in "
                f'"x == {mesh.bounds[0][1]:g}"'
            )
    return Geometry(mesh, tuple(doors), free), scope


def _free_points(problem: Specification) -> Array:
    """Points outside obstacles. A wall that falls between two free points takes the nearer one."""
    mesh, obstacle, scope = problem.mesh, problem.obstacle, Scope(problem)
    assert obstacle is not None

    def solid(positions: Sequence[Array]) -> Array:
        return obstacle(positions) if isinstance(obstacle, FloorPlan) else scope.sample(obstacle, positions) != 0

    inside = np.empty(mesh.shape, bool)
    for box in mesh.slabs():
        inside[box] = solid(mesh.positions(box))
    blocked = inside.copy()
    for axis in range(mesh.dimension):
        probes = (64, 16, 4)[mesh.dimension - 1]
        if isinstance(obstacle, FloorPlan):  # No pixel may be stepped over.
            probes = 2 * math.ceil(obstacle.solid.shape[1 - axis] / mesh.intervals[axis]) if axis < 2 else 2
        near, far = np.zeros((2, *mesh.shape), bool)
        for box, probe in product(mesh.slabs(), range(1, probes)):
            hit = solid(mesh.shifted(mesh.positions(box), axis, probe / probes))
            (near if 2 * probe <= probes else far)[box] |= hit
        between = ~inside & ~np.roll(inside, -1, -1 - axis)
        blocked |= (between & near) | np.roll(between & far & ~near, 1, -1 - axis)
    if blocked.all():
        label = f"{problem.origin}: domain.obstacle" if isinstance(obstacle, FloorPlan) else obstacle.label
        raise InputError(f"{label}: it covers the whole domain. It must be true, or dark, where it is solid")
    return ~blocked


def find_doors(scope: Scope, mesh: Mesh, refinement: int = 1) -> list[Door]:
    """Measure each exit by probes within the boundary cells. Where exits overlap, the first one counts."""
    doors = []
    count = (1, 32, 6)[mesh.dimension - 1] * refinement
    for axis, upper in product(range(mesh.dimension), (False, True)):
        if mesh.periodic[axis] or not scope.problem.exits:
            continue
        box = side_box(mesh, axis, upper)
        across = [other for other in range(mesh.dimension) if other != axis]
        covers = np.zeros((len(scope.problem.exits), *(part.stop - part.start for part in box)))
        centres = mesh.positions(box)
        for offsets in product((np.arange(count) + 0.5) / count - 0.5, repeat=len(across)):
            positions = centres
            for other, offset in zip(across, offsets, strict=True):
                cells = np.full(centres[other].shape, offset)
                if not mesh.periodic[other]:  # The cells at the ends are halves.
                    cells[0], cells[-1] = offset / 2 + 0.25, offset / 2 - 0.25
                positions = mesh.shifted(positions, other, cells)
            taken = np.zeros(covers.shape[1:], bool)
            for cover, exit_ in zip(covers, scope.problem.exits, strict=True):
                hit = (np.nan_to_num(scope.sample(exit_.where, positions)) != 0) & ~taken
                cover += hit
                taken |= hit
        doors += [Door(i, axis, upper, c / count ** len(across)) for i, c in enumerate(covers) if c.any()]
    return doors


def label_rooms(free: Array, mesh: Mesh) -> Array:
    """Number the connected parts of the free region; solid points get 0."""
    from scipy import ndimage, sparse
    from scipy.sparse.csgraph import connected_components

    labels, count = ndimage.label(free)
    for axis in np.flatnonzero(mesh.periodic):
        first, last = labels[along(axis, [0])], labels[along(axis, [-1])]
        joined = (first > 0) & (last > 0)
        seams = sparse.coo_matrix((np.ones(joined.sum()), (first[joined], last[joined])), (count + 1,) * 2)
        labels = connected_components(seams, directed=False)[1][labels]
    return labels


def walled_off(geometry: Geometry) -> Array | None:
    """The free points from which no exit can be reached, if there are both exits and obstacles."""
    if geometry.fill is None or not geometry.doors:
        return None
    labels = label_rooms(geometry.fill, geometry.mesh)
    reached = np.concatenate([labels[geometry.side(door)][door.cover > 0] for door in geometry.doors])
    return geometry.fill & ~np.isin(labels, reached)
