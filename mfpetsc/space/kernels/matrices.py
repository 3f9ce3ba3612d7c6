"""Kernels with no structure but, perhaps, a short range: assembled matrices."""

import math
from collections.abc import Iterator

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.errors import InputError
from mfpetsc.parallel.memory import available_per_rank, format_bytes
from mfpetsc.space.grid import Grid
from mfpetsc.space.kernels.base import Interaction, Placement
from mfpetsc.space.kernels.kernel import Kernel
from mfpetsc.space.maps import LinearMap, dense_map, sparse_map

_LARGEST_MATRIX = 1.5e9
"""Bytes per rank. Every step reads them all, so more would be too slow even where it fits."""


class _Assembled(Interaction):
    def __init__(self, form: str, grid: Grid) -> None:
        super().__init__()
        self.form, self._shape = form, grid.shape
        self.maps: list[LinearMap] = []

    def apply(self, masses: Array) -> list[Array]:
        return [matrix(masses).reshape(self._shape) for matrix in self.maps]

    def transposed(self, fields: Array) -> Array:
        parts = (matrix.transposed(field) for matrix, field in zip(self.maps, fields, strict=True))
        return sum(parts, np.zeros(1)).reshape(self._shape)


def _chunks(rows: int, width: int) -> Iterator[slice]:
    size = max(1, (1 << 18) // width)
    return (slice(start, start + size) for start in range(0, rows, size))


def _budget(grid: Grid) -> float:
    return min(_LARGEST_MATRIX, available_per_rank(grid.team) / 4) * grid.team.size


def short_range(kernel: Kernel, grid: Grid, placement: Placement) -> Interaction | None:
    """A sparse matrix, for kernels that vanish beyond a distance."""
    mesh = grid.mesh
    coupling = kernel.sizes > 1e-14 * kernel.scale
    distance = 1.05 * np.sqrt(sum(part[coupling] ** 2 for part in kernel.probes[1])).max(initial=0)
    lines = []
    for count, spacing, wraps in zip(mesh.points, mesh.spacing, mesh.periodic, strict=True):
        reach = min(math.ceil(distance / spacing) + 1, count - 1)
        lines.append(np.arange(-reach, reach + 1)[: count if wraps else None])
    width = math.prod(map(len, lines))
    if 2 * width > mesh.size or 20 * len(kernel.components) * mesh.size * width > _budget(grid):
        return None
    offsets = [part.ravel() for part in np.meshgrid(*lines)]
    indices = grid.flat(grid.indices)
    with (interaction := _Assembled("short range", grid)).building():
        for axis in kernel.components:
            targets = placement.targets(grid, axis)
            columns, values = np.zeros((grid.size, width), np.int32), np.zeros((grid.size, width))
            with grid.team.locally():
                for rows in _chunks(grid.size, width):
                    wanted = [indices[a][rows, None] + offsets[a] for a in grid.axes]
                    sources = [index % count for index, count in zip(wanted, mesh.points, strict=True)]
                    inside = np.all([mesh.periodic[a] | (wanted[a] == sources[a]) for a in grid.axes], axis=0)
                    columns[rows] = grid.number(sources)
                    values[rows] = inside * _entries(kernel, grid, placement, axis, targets, rows, sources)
            grid.team.check()
            interaction.maps.append(interaction.own(sparse_map(columns, values, grid.size, grid.team)))
    return interaction


def _entries(
    kernel: Kernel,
    grid: Grid,
    placement: Placement,
    axis: int,
    targets: list[Array],
    rows: slice,
    sources: list[Array],
) -> Array:
    here = [part[rows, None] for part in targets]
    there = [grid.mesh.line(a)[sources[a]] for a in grid.axes]
    spacing = grid.mesh.spacing if placement.averaged else None
    return kernel.entries(axis, here, kernel.displacement(here, there), spacing)


def dense(kernel: Kernel, grid: Grid, placement: Placement) -> Interaction:
    """The last resort, for small grids."""
    mesh = grid.mesh
    need = 8.0 * len(kernel.components) * mesh.size**2
    if need > _budget(grid):
        raise InputError(
            f"{kernel.term.label}: it has neither low rank nor a short range, and is no convolution, so it needs "
            f"a dense matrix of {format_bytes(need)}. Write it as f(x) * k(r) * g(xo), cut it off with "
            "* (r < radius), or use fewer points"
        )
    natural = list(np.unravel_index(np.arange(mesh.size), mesh.shape)[::-1])
    order = np.argsort(grid.number(natural))
    sources = [index[order] for index in natural]
    with (interaction := _Assembled("dense", grid)).building():
        for axis in kernel.components:
            targets, values = placement.targets(grid, axis), np.zeros((grid.size, mesh.size), order="F")
            with grid.team.locally():
                for rows in _chunks(grid.size, mesh.size):
                    values[rows] = _entries(kernel, grid, placement, axis, targets, rows, sources)
            grid.team.check()
            interaction.maps.append(interaction.own(dense_map(values, grid.size, grid.team)))
    return interaction
