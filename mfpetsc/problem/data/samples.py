"""Fields sampled on a grid, from tables and .npy files."""

import io
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mfpetsc.arrays import AXES, Array, along, interpolate
from mfpetsc.errors import InputError
from mfpetsc.problem import limits
from mfpetsc.problem.data.tables import read_rows
from mfpetsc.problem.mesh import Mesh
from mfpetsc.problem.text import read_bytes


@dataclass(frozen=True, eq=False)
class Samples:
    """Values on a tensor grid that covers the domain. `content` is the file, kept for the result."""

    content: bytes
    suffix: str
    lines: tuple[Array, ...]
    values: Array

    def __call__(self, positions: Sequence[Array]) -> Array:
        return interpolate(self.lines[::-1], self.values, positions[::-1])


def read_samples(path: Path, mesh: Mesh) -> Samples:
    binary = path.suffix.lower() == ".npy"
    content = read_bytes(path, limits.DATA_BYTES if binary else limits.TABLE_BYTES)
    if not binary:
        lines, values = _tensor(read_rows(content, mesh.dimension))
    elif (array := _array(content)).ndim == mesh.dimension and min(array.shape) >= 2:
        own = Mesh(mesh.bounds, array.shape[::-1], mesh.periodic)
        lines, values = [own.line(axis) for axis in range(mesh.dimension)], array
    elif mesh.dimension == 1 and array.ndim == 2 and array.shape[1] == 2 and len(array):
        lines, values = _tensor(array)
    else:
        order = ", ".join(AXES[: mesh.dimension][::-1])
        raise InputError(f"the array has shape {array.shape}; give two or more samples on each of ({order})")
    for axis in range(mesh.dimension):
        lines[axis], values = _covering(lines[axis], values, mesh, axis)
    return Samples(content, ".npy" if binary else ".csv", tuple(lines), values)


def _array(content: bytes) -> Array:
    """Read a .npy file without pickles, and without trusting the size that its header claims."""
    stream, npy = io.BytesIO(content), np.lib.format
    try:
        reader = npy.read_array_header_1_0 if npy.read_magic(stream)[0] == 1 else npy.read_array_header_2_0
        shape, fortran, kind = reader(stream)
        if kind.kind not in "fiub":
            raise ValueError(f"it holds {kind}")
        flat = np.frombuffer(content, kind, math.prod(shape), stream.tell())
        array = flat.reshape(shape, order="F" if fortran else "C").astype(float)
    except Exception as error:  # NumPy's header reader raises many kinds on damaged input.
        raise InputError(f"not a .npy file of real numbers ({error}). Write it with numpy.save") from None
    if not np.isfinite(array).all():
        raise InputError("the array holds NaN or infinite values")
    return array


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
