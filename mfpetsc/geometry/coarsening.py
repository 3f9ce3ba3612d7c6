"""Carry a geometry to a coarser mesh without opening a wall or closing a passage.

A coarse cell is a block of fine cells, and stands for the largest connected free part of that block.
Two coarse cells are joined by the fine faces between those parts. So every coarse path is a path on
the fine mesh too. A mesh on which the dropped parts held a passage is refused.
"""

import math
from dataclasses import replace
from itertools import combinations

import numpy as np

from mfpetsc.arrays import Array, along
from mfpetsc.geometry.survey import Geometry, find_doors, label_rooms
from mfpetsc.problem.definition.scope import Scope
from mfpetsc.problem.mesh import Mesh


def coarsen(fine: Geometry, mesh: Mesh, scope: Scope) -> Geometry | None:
    """The geometry on `mesh`, or None if that mesh is too coarse for it."""
    ratio = max(n / m for n, m in zip(fine.mesh.intervals, mesh.intervals, strict=True))
    doors = find_doors(scope, mesh, math.ceil(ratio))
    coarse = Geometry(mesh, tuple(doors))
    if fine.fill is not None:
        blocks = _Blocks(fine.mesh, mesh)
        free = blocks.aligned(fine.fill)
        kept = blocks.largest_parts(free)
        if _topology(kept, fine.mesh) != _topology(free, fine.mesh):
            return None
        doors = [
            replace(door, cover=door.cover * blocks.mean(kept[along(door.axis, [-door.upper])], door.axis))
            for door in doors
        ]
        apertures = tuple(blocks.apertures(kept, axis) for axis in range(mesh.dimension))
        coarse = Geometry(mesh, tuple(d for d in doors if d.cover.any()), blocks.mean(kept), apertures)
    return coarse if {door.exit for door in coarse.doors} == {door.exit for door in fine.doors} else None


class _Blocks:
    """The blocks of fine points that are nearest to each coarse point."""

    def __init__(self, fine: Mesh, coarse: Mesh) -> None:
        self.axes = range(fine.dimension)
        self.shifts, self.starts, self.sizes = [], [], []
        for axis in self.axes:
            owner = (np.arange(fine.points[axis]) * coarse.intervals[axis] / fine.intervals[axis] + 0.5) // 1
            self.shifts.append(int((owner == coarse.points[axis]).sum()))
            sizes = np.bincount(owner.astype(int) % coarse.points[axis])
            self.sizes.append(sizes)
            self.starts.append(np.cumsum(sizes) - sizes)

    def aligned(self, values: Array) -> Array:
        """Roll periodic axes so that no block straddles the seam."""
        return np.roll(values, self.shifts, [-1 - axis for axis in self.axes])

    def mean(self, values: Array, without: int | None = None) -> Array:
        for axis in self.axes:
            if axis != without:
                sums = np.add.reduceat(values, self.starts[axis], -1 - axis, dtype=np.float32)
                values = sums / self.sizes[axis].astype(np.float32).reshape((-1,) + (1,) * axis)
        return values

    def apertures(self, kept: Array, axis: int) -> Array:
        following = np.roll(self.starts[axis], -1)
        return self.mean(kept[along(axis, following - 1)] & kept[along(axis, following)], without=axis)

    def largest_parts(self, free: Array) -> Array:
        from scipy import ndimage

        # Label all blocks at once, with a solid sheet put between every two.
        places = [np.arange(n.sum()) + np.repeat(np.arange(len(n)), n) for n in self.sizes[::-1]]
        apart = np.zeros([place[-1] + 1 for place in places], bool)
        apart[np.ix_(*places)] = free
        labels, count = ndimage.label(apart)
        labels = labels[np.ix_(*places)]
        merit = np.bincount(labels.ravel()) * (count + 1) + np.arange(count + 1)  # Size, with no ties.
        merit[0] = 0
        best = merits = merit[labels]
        for axis in self.axes:
            best = np.repeat(np.maximum.reduceat(best, self.starts[axis], -1 - axis), self.sizes[axis], -1 - axis)
        return free & (merits == best)


def _topology(free: Array, mesh: Mesh) -> tuple[int, int]:
    """The count of rooms and the Euler characteristic. Closing a passage changes one of them."""
    euler = 0
    for order in range(mesh.dimension + 1):
        for axes in combinations(range(mesh.dimension), order):
            cells = free
            for axis in axes:
                cells = cells & np.roll(cells, -1, -1 - axis)
                if not mesh.periodic[axis]:
                    cells[along(axis, -1)] = False
            euler += (-1) ** order * int(cells.sum())
    return int(label_rooms(free, mesh).max()), euler
