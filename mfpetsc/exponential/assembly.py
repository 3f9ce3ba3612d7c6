"""A sparse PETSc matrix whose values are picked from one array."""

import numpy as np
from petsc4py import PETSc

from mfpetsc.arrays import Array
from mfpetsc.parallel.petsc import Owner
from mfpetsc.parallel.team import Team

Piece = tuple[Array, Array, Array]
"""Local rows, global columns, and the places of their values."""


class Assembly(Owner):
    """Square, with `size` rows on this rank, the first of which has the number `first`. Collective.

    The matrix lies over arrays of our own, so `load` changes it in place.
    """

    def __init__(self, pieces: list[Piece], first: int, size: int, team: Team) -> None:
        super().__init__()
        rows, columns, places = (np.concatenate(part, dtype=PETSc.IntType) for part in zip(*pieces, strict=True))
        pieces.clear()
        remote = (columns < first) | (columns >= first + size)
        order, split = np.lexsort((columns, rows, remote)), len(rows) - int(remote.sum())
        rows, columns, self._places = rows[order], columns[order], places[order].astype(np.intp)
        self._diagonal_places = np.flatnonzero(columns == rows + first)
        self._values = np.zeros(len(rows))
        columns[:split] -= first

        def compressed(part: slice) -> tuple[Array, Array, Array]:
            starts = np.searchsorted(rows[part], np.arange(size + 1)).astype(PETSc.IntType)
            return starts, columns[part], self._values[part]

        arrays: object = compressed(slice(split))
        if team.size > 1:
            arrays = (arrays, compressed(slice(split, None)))
        self.matrix = self.own(PETSc.Mat().createAIJWithArrays(((size, None),) * 2, arrays, comm=team.comm))
        self.matrix.setOption(PETSc.Mat.Option.USE_INODES, False)  # With them, a product visits every empty row.

    def load(self, entries: Array, factor: float, shift: float = 0.0) -> None:
        entries.take(self._places, out=self._values, mode="wrap")  # The default mode copies twice.
        self._values *= factor
        if shift:
            self._values[self._diagonal_places] += shift
        self.matrix.stateIncrease()
