"""Equally spaced points in a box, with trapezoid weights."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mfpetsc.arrays import Array, Box, spread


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

    def slabs(self, size: int = 1 << 20) -> Iterator[Box]:
        """Cut the mesh into blocks of about `size` points, to bound the memory of a pass over it."""
        rows = max(1, size * self.shape[0] // self.size)
        for start in range(0, self.shape[0], rows):
            yield (slice(start, min(start + rows, self.shape[0])), *self.whole[1:])
