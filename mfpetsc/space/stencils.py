"""A sparse matrix between several fields of a grid, given by its entries for each offset. Collective."""

from collections.abc import Iterator

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from mfpetsc.arrays import Array, Values
from mfpetsc.space.grid import Grid

Offset = tuple[int, ...]
"""From a row's point to its column's, by axis."""


class Stencil:
    """In a vector the fields are interleaved. Offsets wrap round, so an entry beyond a wall must be zero."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self.here: Offset = (0,) * len(grid.axes)
        self._entries: dict[tuple[int, int, Offset], Array] = {}

    def __iter__(self) -> Iterator[tuple[int, int, Offset, Array]]:
        return ((*key, values) for key, values in self._entries.items())

    def beside(self, offset: Offset, axis: int, step: int) -> Offset:
        return tuple(own + step * (other == axis) for other, own in enumerate(offset))

    def at(self, values: Array, offset: Offset) -> Array:
        """A field's values at that offset from each point."""
        for axis, steps in enumerate(offset):
            for _ in range(abs(steps)):
                values = (self._grid.ahead if steps > 0 else self._grid.behind)(values, axis)
        return values

    def add(self, row: int, column: int, offset: Offset, values: Values) -> None:
        self._entries[row, column, offset] = self._entries.get((row, column, offset), self._grid.zeros) + values

    def add_transposed(self, row: int, column: int, offset: Offset, values: Array) -> None:
        """The transpose of such an entry."""
        back = tuple(-steps for steps in offset)
        self.add(column, row, back, self.at(values, back))

    def diagonal(self, field: int) -> Array:
        return self._entries.get((field, field, self.here), self._grid.zeros)

    def matrix(self, unknown: Array) -> PETSc.Mat:
        """Where a field is not `unknown`, its row and column are those of the identity. The caller destroys it."""
        grid, count = self._grid, len(unknown)
        local, own = np.arange(grid.size) * count, grid.number(grid.indices).ravel() * count
        pieces = [(local + field, own + field, 1.0 * ~unknown[field].ravel()) for field in range(count)]
        for row, column, offset, values in self:
            places = [(index + by) % n for index, by, n in zip(grid.indices, offset, grid.mesh.points, strict=True)]
            values = (values * (unknown[row] & self.at(unknown[column], offset))).ravel()
            kept = np.flatnonzero(values)
            pieces.append((local[kept] + row, grid.number(places).ravel()[kept] * count + column, values[kept]))
        rows, columns, values = (np.concatenate(part) for part in zip(*pieces, strict=True))
        whole = sparse.csr_matrix((values, (rows, columns)), (grid.size * count, grid.mesh.size * count))
        arrays = whole.indptr.astype(PETSc.IntType), whole.indices.astype(PETSc.IntType), whole.data
        matrix = PETSc.Mat().createAIJ(((grid.size * count, None),) * 2, csr=arrays, comm=grid.team.comm)
        matrix.assemble()
        return matrix


def colours(grid: Grid, reach: int) -> Array:
    """A number for each point that no other point within twice the `reach` along every axis has."""
    found, width = np.zeros(grid.shape, int), 2 * reach + 1
    for index, count in zip(grid.indices, grid.mesh.points, strict=True):
        runs = max(count // width, 1)
        starts = np.arange(runs) * count // runs
        found = found * -(-count // runs) + index - starts[np.searchsorted(starts, index, "right") - 1]
    return found
