"""Fields over a whole mesh that take little room: a bit for each point, and values only where a wall passes."""

from collections.abc import Callable

import numpy as np

from mfpetsc.arrays import Array, Box, Values, batches
from mfpetsc.problem.mesh import Mesh


class Bits:
    """Truth values by flat index. Each row along x begins a new byte, so that slabs of rows can be packed apart."""

    def __init__(self, mesh: Mesh, packed: Array) -> None:
        self._packed, self._width = packed.reshape(-1), mesh.points[0]
        self.count = int(np.array([own.bit_count() for own in range(256)], np.uint8)[self._packed].sum())
        """Of those that are true."""

    @staticmethod
    def packed(block: Array) -> Array:
        return np.packbits(block, axis=-1, bitorder="little")

    def __call__(self, cells: Array) -> Array:
        row, column = np.divmod(cells, self._width)
        return np.asarray(self._packed[row * -(-self._width // 8) + (column >> 3)] >> (column & 7) & 1, bool)


class Patched:
    """A `rule` of the flat index, but for some `cells` with their own `values`. It is indexed by a block."""

    def __init__(self, mesh: Mesh, rule: Callable[[Array], Array], dtype: type) -> None:
        self._mesh, self._rule = mesh, rule
        self.cells: Array = np.zeros(0, np.int64)
        self.values: Array = np.zeros(0, dtype)

    def at(self, cells: Array) -> Array:
        found = np.array(self._rule(cells), self.values.dtype)
        places, is_own = find(self.cells, cells)
        found[is_own] = self.values[places[is_own]]
        return found

    def __getitem__(self, box: Box) -> Array:
        found, first = np.empty([part.stop - part.start for part in box], self.values.dtype), box[0].start
        for rows in batches(found):
            own = slice(first + rows.start, min(first + rows.stop, box[0].stop))
            found[rows] = self.at(self._mesh.numbers((own, *box[1:])))
        return found

    def _places(self, cells: Array) -> Array:
        wider = np.union1d(self.cells, cells)
        self.cells, self.values = wider, self.at(wider)
        return np.searchsorted(wider, cells)

    def put(self, cells: Array, values: Values) -> None:
        places = self._places(cells)
        self.values[places] = values

    def add(self, cells: Array, values: Values) -> None:
        """A cell may come several times."""
        places = self._places(cells)
        np.add.at(self.values, places, values)


def find(ordered: Array, cells: Array) -> tuple[Array, Array]:
    """The places of some cells among ordered ones, and whether they are there."""
    places = np.searchsorted(ordered, cells).clip(max=max(len(ordered) - 1, 0))
    return places, ordered[places] == cells if len(ordered) else np.zeros(np.shape(cells), bool)
