"""Functions of position that are given by values at points, or on cells."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mfpetsc.arrays import AXES, Array, along, interpolate
from mfpetsc.errors import InputError
from mfpetsc.problem.mesh import Mesh


@dataclass(frozen=True, eq=False)
class Samples:
    """Values on a tensor grid that covers the domain."""

    lines: tuple[Array, ...]
    values: Array

    def __call__(self, positions: Sequence[Array]) -> Array:
        return interpolate(self.lines[::-1], self.values, positions[::-1])

    @classmethod
    def covering(cls, lines: Sequence[Array], values: Array, mesh: Mesh) -> "Samples":
        lines = list(lines)
        for axis in range(mesh.dimension):
            lines[axis], values = _covering(lines[axis], values, mesh, axis)
        return cls(tuple(lines), values)

    @classmethod
    def of_rows(cls, rows: Array, mesh: Mesh) -> "Samples":
        return cls.covering(*_tensor(rows), mesh)

    @classmethod
    def on(cls, mesh: Mesh, values: Array) -> "Samples":
        return cls.covering([mesh.line(axis) for axis in range(mesh.dimension)], values, mesh)


@dataclass(frozen=True, eq=False)
class Pixels:
    """Values on equal cells that fill the box, lowest y first. Along an axis that they lack, they are the same."""

    mesh: Mesh
    values: Array

    def __call__(self, positions: Sequence[Array]) -> Array:
        index = []
        for axis, count in enumerate(self.values.shape[::-1]):
            fraction = (positions[axis] - self.mesh.bounds[axis][0]) / self.mesh.lengths[axis]
            index.append(np.clip((np.asarray(fraction) * count).astype(int), 0, count - 1))
        return self.values[(*index[::-1],)]


@dataclass(frozen=True, eq=False)
class Indicator:
    """1 in an area of the x-y plane, and 0 outside."""

    covers: Callable[[Sequence[Array]], Array]

    def __call__(self, positions: Sequence[Array]) -> Array:
        return self.covers(positions) * 1.0


def _tensor(rows: Array) -> tuple[list[Array], Array]:
    """Sort rows (x, y, z, value), given in any order, into a grid."""
    found = [np.unique(column, return_inverse=True) for column in rows.T[:-1]]
    lines = [line for line, _ in found]
    shape = tuple(len(line) for line in lines[::-1])
    index = tuple(inverse for _, inverse in found[::-1])
    if math.prod(shape) > len(np.unique(rows[:, :-1], axis=0)):
        counts = " × ".join(f"{len(line)} values of {AXES[a]}" for a, line in enumerate(lines))
        raise InputError(f"its {len(rows)} rows do not fill the grid of {counts}. Give every combination")
    values = np.empty(shape)
    values[index] = rows[:, -1]
    if (clash := np.flatnonzero(values[index] != rows[:, -1])).size:
        place = ", ".join(f"{AXES[a]} = {value:g}" for a, value in enumerate(rows[clash[0], :-1]))
        raise InputError(f"it has two different values at {place}. Keep one")
    return lines, values


def _covering(line: Array, values: Array, mesh: Mesh, axis: int) -> tuple[Array, Array]:
    lower, upper = mesh.bounds[axis]
    length = upper - lower
    gap = line[0] + length - line[-1]
    if mesh.periodic[axis] and len(line) > 1 and 0 < gap <= 1.01 * np.diff(line).max():
        line = np.concatenate([[line[-1] - length], line, [line[0] + length]])
        ends = values[along(axis, [-1])], values[along(axis, [0])]
        values = np.concatenate([ends[0], values, ends[1]], axis=-1 - axis)
    if line[0] > lower + 1e-6 * length or line[-1] < upper - 1e-6 * length:
        raise InputError(
            f"the data covers {AXES[axis]} in [{line[0]:g}, {line[-1]:g}], but the domain is "
            f"[{lower:g}, {upper:g}]. Extend the data or shrink domain.bounds"
        )
    return line, values
