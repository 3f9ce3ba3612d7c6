"""The obstacles as agents meet them: a staircase of pixels that are finer than the cells."""

from functools import cached_property
from itertools import permutations, product

import numpy as np

from mfpetsc.arrays import Array, along
from mfpetsc.geometry.survey import Geometry, lay_out
from mfpetsc.problem.definition.schema import Specification
from mfpetsc.problem.mesh import Mesh


def pixel_mesh(mesh: Mesh, most: float) -> Mesh:
    """An odd number of pixels to a cell on each axis, so that the cells' faces are those of pixels."""
    factor = max(1, min(int((most / mesh.size) ** (1 / mesh.dimension)), (63, 9, 5)[mesh.dimension - 1]))
    return mesh.with_intervals([((factor - 1) | 1) * n for n in mesh.intervals])


def nearest_indices(mesh: Mesh, positions: Array) -> list[Array]:
    """Per axis, the index of the point in whose cell each agent stands. `positions` is (axis, agent)."""
    return [
        ((line - lower) / spacing + 0.5).astype(np.intp) % count
        for line, (lower, _), spacing, count in zip(positions, mesh.bounds, mesh.spacing, mesh.points, strict=True)
    ]


def distances(mesh: Mesh, marks: Array, axis: int, upper: bool, ends: bool) -> Array:
    """From each point to the nearest marked face below or above it along an axis.

    `marks` is true where a cell's upper face is marked. With `ends`, the sides of the box count too.
    """
    count = mesh.points[axis]
    marks = np.flip(marks, -1 - axis) if upper else np.roll(marks, 1, -1 - axis)
    if mesh.periodic[axis]:
        marks = np.concatenate([marks, marks], axis=-1 - axis)
    index = np.arange(marks.shape[-1 - axis]).reshape((-1,) + (1,) * axis)
    none = 0.0 if ends and not mesh.periodic[axis] else -np.inf
    faces = np.where(marks & (mesh.periodic[axis] | (index > 0)), index - 0.5, none)
    room = (index - np.maximum.accumulate(faces, axis=-1 - axis))[along(axis, slice(-count, None))]
    return (np.flip(room, -1 - axis) if upper else room) * mesh.spacing[axis]


class Floor:
    """`homes` gives the cell that each pixel belongs to, or −1. Without obstacles it is None, and pixels are cells."""

    def __init__(self, problem: Specification, geometry: Geometry) -> None:
        self.cells, self.pixels = geometry, geometry
        self.homes: Array | None = None
        if geometry.cuts:
            self.pixels = pixels = lay_out(problem, pixel_mesh(geometry.mesh, 6e5), all_walls=True)
            assert pixels.cuts
            homes = [geometry.cuts.owners(pixels.mesh.positions(box)) for box in pixels.mesh.slabs()]
            self.homes = np.where(pixels.cuts.centred[pixels.mesh.whole], np.concatenate(homes), -1)

    def walls(self, axis: int) -> Array:
        """The pixels whose upper face along an axis cannot be passed."""
        if self.homes is None or self.pixels.cuts is None:
            return np.zeros((self.pixels.mesh.points[axis],) + (1,) * axis, bool)
        is_closed = self.pixels.areas(self.pixels.mesh.whole, axis) == 0
        return np.asarray((self.homes < 0) | np.roll(self.homes < 0, -1, -1 - axis) | is_closed)

    def pixel_masses(self, masses: Array) -> Array:
        """Each cell's mass, spread evenly over its pixels."""
        if self.homes is None:
            return masses
        homes, volumes = self.homes.clip(0), self.pixels.mesh.volumes(self.pixels.mesh.whole) * (self.homes >= 0)
        totals = np.bincount(homes.ravel(), volumes.ravel(), masses.size)
        return volumes * (masses.ravel() / np.maximum(totals, 1e-300))[homes]

    def home_of(self, positions: Array) -> Array | None:
        return None if self.homes is None else self.homes[(*nearest_indices(self.pixels.mesh, positions)[::-1],)]

    @cached_property
    def joined(self) -> Array:
        """Per cell, a bit for each neighbour that it reaches directly. Bit Σ (offset + 1) 3^axis is an offset's."""
        cuts, axes = self.cells.cuts, range(self.cells.mesh.dimension)
        assert cuts
        open_faces = [own[cuts.mesh.whole] > 0 for own in cuts.apertures]
        bits = np.zeros(self.cells.mesh.shape, np.int32)
        for offsets, order in product(product((-1, 0, 1), repeat=len(axes)), permutations(axes)):
            reached = np.ones(bits.shape, bool)
            for axis in (axis for axis in order if offsets[axis]):
                passes = np.roll(open_faces[axis], int(offsets[axis] < 0), -1 - axis)
                reached = passes & np.roll(reached, -offsets[axis], -1 - axis)
            bits |= reached.astype(np.int32) << sum((offset + 1) * 3**axis for axis, offset in enumerate(offsets))
        return bits.ravel()
