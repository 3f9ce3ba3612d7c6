"""Equally spaced points in a box, with trapezoid weights."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mfpetsc.arrays import Array, Box, spread

_SLAB = 1 << 16


@dataclass(frozen=True)
class Mesh:
    """The points include both ends of an axis, except the upper end of a periodic one."""

    bounds: tuple[tuple[float, float], ...]
    points: tuple[int, ...]
    periodic: tuple[bool, ...]

    @property
    def dimension(self) -> int:
        return len(self.points)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.points[::-1]

    @property
    def size(self) -> int:
        return math.prod(self.points)

    @property
    def label(self) -> str:
        """The size, for messages: "121 × 73 points"."""
        return f"{' × '.join(map(str, self.points))} points"

    @property
    def whole(self) -> Box:
        return tuple(slice(0, count) for count in self.shape)

    @cached_property
    def lengths(self) -> tuple[float, ...]:
        return tuple(upper - lower for lower, upper in self.bounds)

    @cached_property
    def intervals(self) -> tuple[int, ...]:
        return tuple(n if wraps else n - 1 for n, wraps in zip(self.points, self.periodic, strict=True))

    @cached_property
    def spacing(self) -> tuple[float, ...]:
        return tuple(length / n for length, n in zip(self.lengths, self.intervals, strict=True))

    def with_intervals(self, intervals: list[int]) -> "Mesh":
        """The same box, divided differently."""
        points = tuple(n if wraps else n + 1 for n, wraps in zip(intervals, self.periodic, strict=True))
        return replace(self, points=points)

    def line(self, axis: int) -> Array:
        """The coordinates along one axis."""
        return np.linspace(*self.bounds[axis], self.points[axis], endpoint=not self.periodic[axis])

    def widths(self, axis: int) -> Array:
        """The widths of the cells along one axis."""
        widths = np.full(self.points[axis], self.spacing[axis])
        if not self.periodic[axis]:
            widths[[0, -1]] /= 2
        return widths

    def faces(self, axis: int) -> Array:
        """The ends of the cells along one axis."""
        faces = self.bounds[axis][0] + (np.arange(self.points[axis] + 1) - 0.5) * self.spacing[axis]
        return faces if self.periodic[axis] else faces.clip(*self.bounds[axis])

    def positions(self, box: Box) -> list[Array]:
        """The coordinates x, y, z of a block, shaped to broadcast over it."""
        return [spread(self.line(a)[box[-1 - a]], a) for a in range(self.dimension)]

    def volumes(self, box: Box, without: int | None = None) -> Array:
        """The volumes of a block's cells or, `without` one axis, the areas of their faces across it."""
        product = np.ones([part.stop - part.start for part in box])
        for axis in range(self.dimension):
            if axis != without:
                product *= spread(self.widths(axis)[box[-1 - axis]], axis)
        return product

    def shifted(self, positions: list[Array], axis: int, cells: Array | float) -> list[Array]:
        """Move positions along one axis by a number of cells, keeping them in the box."""
        return [
            self.confined(line + cells * self.spacing[axis], axis) if a == axis else line
            for a, line in enumerate(positions)
        ]

    def confined(self, coordinate: Array, axis: int) -> Array:
        """Wrap a coordinate round a periodic axis, or hold it at the end of another."""
        lower, upper = self.bounds[axis]
        if self.periodic[axis]:
            return lower + (coordinate - lower) % (upper - lower)
        return np.clip(coordinate, lower, upper)

    def step(self, cells: Array, axis: int, by: Array | int) -> Array:
        """The flat indices of the cells this far along an axis, wrapping round."""
        stride, count = math.prod(self.points[:axis]), self.points[axis]
        index = cells // stride % count
        return np.asarray(cells + ((index + by) % count - index) * stride)

    def around(self, cells: Array) -> Array:
        """Some cells and all that touch each, shaped (neighbour, cell). At a side of the box the cell stands in."""
        found = cells[None]
        for axis, (count, wraps) in enumerate(zip(self.points, self.periodic, strict=True)):
            index = self.index(found, axis)
            steps = (by if wraps else np.clip(index + by, 0, count - 1) - index for by in (-1, 0, 1))
            found = np.concatenate([self.step(found, axis, by) for by in steps])
        return found

    def index(self, cells: Array, axis: int) -> Array:
        return np.asarray(cells // math.prod(self.points[:axis]) % self.points[axis])

    def numbers(self, box: Box) -> Array:
        """The flat indices of a block's cells."""
        return np.ravel_multi_index(np.ix_(*(np.arange(part.start, part.stop) for part in box)), self.shape)

    def volumes_at(self, cells: Array, without: int | None = None) -> Array:
        """`volumes`, at flat indices."""
        widths = (self.widths(axis)[self.index(cells, axis)] for axis in range(self.dimension) if axis != without)
        return np.asarray(math.prod(widths, start=np.ones(np.shape(cells))))

    def slabs(self, size: int = _SLAB) -> Iterator[Box]:
        """Cut the mesh into blocks of about `size` points, to bound the memory of a pass over it."""
        return self.strips(self.dimension - 1, size)

    def strips(self, axis: int, size: int = _SLAB) -> Iterator[Box]:
        """The same along any axis."""
        count, box = self.points[axis], list(self.whole)
        length = max(1, size * count // self.size)
        for start in range(0, count, length):
            box[-1 - axis] = slice(start, min(start + length, count))
            yield tuple(box)
