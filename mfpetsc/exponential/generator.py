"""The augmented matrix of one time step,

    Â = [ G  source  tallies ]        exp(τÂ) [y; 1; 0] = [exp(τG) y + τ φ₁(τG) source; 1; 0]
        [ 0    0        0    ]        exp(τÂᵀ)[m; 0; 0] = [exp(τGᵀ) m; ∫ source·m dt; ∫ tallies·m dt]

G couples each point to its neighbours along the axes. Every rank has its own extra rows and columns,
so the border costs no message.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from mfpetsc.arrays import Array
from mfpetsc.parallel.petsc import Owner
from mfpetsc.space.grid import Grid


@dataclass(frozen=True)
class Coupling:
    """A non-local term that is added to G. With `factors` (U, V), it is U Vᵀ."""

    apply: Callable[[Array], Array]
    factors: tuple[Array, Array] | None = None


class Generator(Owner):
    """Schemes write `diagonal`, `ahead`, `behind` and `source`; `load` carries them into `matrix`.

    Each of `tallies` is a fixed sparse column, given as flat indices and values.
    """

    def __init__(self, grid: Grid, tallies: Sequence[tuple[Array, Array]] = ()) -> None:
        super().__init__()
        self.grid, self.points, self.border = grid, grid.size, 1 + len(tallies)
        self.rows = self.points + self.border
        dimension = grid.mesh.dimension
        slots = 2 * dimension + 2
        self._entries = np.concatenate([np.zeros(slots * self.points), *(v for _, v in tallies), [0.0]])
        planes = self._entries[: slots * self.points].reshape(slots, *grid.shape)
        self.stencil, self._scaled_source = planes[:-1], planes[-1]
        self.diagonal, self.ahead, self.behind = (
            planes[0],
            planes[1 : 1 + dimension],
            planes[1 + dimension : -1],
        )
        self.source = np.zeros(grid.shape)
        self.coupling: Coupling | None = None
        self.source_scale = 0.0
        """The source column is stored divided by this, and so the extra entry of a vector stands for it."""
        self._tallies = tallies
        self._build()

    def _build(self) -> None:
        """Lay the matrix over arrays of our own, with a table from its entries to the schemes' planes."""
        grid, points = self.grid, self.points
        own = grid.number(grid.indices, self.border).ravel()
        first, local = int(own[0]), np.arange(points, dtype=PETSc.IntType)
        pieces = [(local, own, local)]  # Rows, global columns, places in `_entries`.
        for slot, (step, axis) in enumerate(((s, a) for s in (1, -1) for a in grid.axes), 1):
            indices, count = list(grid.indices), grid.mesh.points[axis]
            wanted = indices[axis] + step
            indices[axis] = wanted % count
            (present,) = grid.flat([grid.mesh.periodic[axis] | (wanted == indices[axis])])
            rows = local[present]
            pieces.append((rows, grid.number(indices, self.border).ravel()[present], slot * points + rows))
        place = len(pieces) * points
        for extra, rows in enumerate([local, *(cells for cells, _ in self._tallies)], points):
            pieces.append((rows, np.full(len(rows), first + extra), place + np.arange(len(rows))))
            place += len(rows)
        extras = np.arange(points, self.rows)
        pieces.append((extras, first + extras, np.full(self.border, place)))
        rows, columns, places = (np.concatenate(part, dtype=PETSc.IntType) for part in zip(*pieces, strict=True))
        del pieces

        remote = (columns < first) | (columns >= first + self.rows)
        order, split = np.lexsort((columns, rows, remote)), len(rows) - int(remote.sum())
        rows, columns, self._places = rows[order], columns[order], places[order].astype(np.intp)
        self._diagonal_places = np.flatnonzero(columns == rows + first)
        self._values = np.zeros(len(rows))
        columns[:split] -= first

        def compressed(part: slice) -> tuple[Array, Array, Array]:
            starts = np.searchsorted(rows[part], np.arange(self.rows + 1)).astype(PETSc.IntType)
            return starts, columns[part], self._values[part]

        arrays: object = compressed(slice(split))
        if grid.team.size > 1:
            arrays = (arrays, compressed(slice(split, None)))
        self.matrix = self.own(PETSc.Mat().createAIJWithArrays(((self.rows, None),) * 2, arrays, comm=grid.team.comm))

    def load(self, step: float, factor: float = 1.0, shift: float = 0.0) -> None:
        """Set `matrix` to shift·I + factor·step·Â, in place.

        The source is scaled to norm 1, because MFN measures its tolerance on the whole vector.
        """
        self.source_scale = step * float(np.sqrt(np.vdot(self.source, self.source)))
        np.multiply(self.source, 1 / self.source_scale if self.source_scale else 0.0, out=self._scaled_source)
        self._entries.take(self._places, out=self._values, mode="wrap")  # The default mode copies twice.
        self._values *= factor * step
        if shift:
            self._values[self._diagonal_places] += shift
        self.matrix.stateIncrease()

    def border_columns(self, step: float) -> Array:
        """The extra columns of step·Â as loaded, one in each row of the result."""
        columns = np.zeros((self.border, self.rows))
        columns[0, : self.points] = self._scaled_source.ravel()
        for column, (cells, values) in zip(columns[1:], self._tallies, strict=True):
            column[cells] = values
        return step * columns

    def shell(self, owner: Owner, product: Callable[[PETSc.Vec, PETSc.Vec], None]) -> PETSc.Mat:
        """A matrix of Â's layout whose product with x is `product(x, y)`."""

        class Context:
            def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
                product(x, y)

        matrix = PETSc.Mat().createPython(self.matrix.getSizes(), Context(), comm=self.grid.team.comm)
        matrix.setUp()
        return owner.own(matrix)

    def coupled_product(self, x: PETSc.Vec, y: PETSc.Vec, factor: float) -> None:
        """y = `matrix` x + factor × the coupling of x."""
        assert self.coupling is not None
        self.matrix.mult(x, y)
        y.array[: self.points] += factor * self.coupling.apply(x.array_r[: self.points])
