"""The effort of a small change of the final densities, in the linearised Wasserstein metric. Collective.

To shift a density ρ by δρ within the time T costs ½ ∫ φ δρ, where −∇·(T s²ρ/γ ∇φ) = δρ (Otto, 2001).
"""

import numpy as np
from petsc4py import PETSc

from mfpetsc.arrays import Array
from mfpetsc.equations.chain import Chain
from mfpetsc.equations.elliptic import FACTORED, MULTIGRID, EllipticSolver
from mfpetsc.parallel.petsc import Owner
from mfpetsc.space.maps import sparse_map

_BACKGROUND = 0.1
"""The share of the typical density that is added to ρ. Mass can cross empty space, at a cost that is not quadratic."""
_MOST_FACTORED = (np.inf, 300_000, 30_000)
"""Points, by dimension."""
_TOLERANCE = 1e-8


class Displacement(Owner):
    """About a `density`, with the mean square selectivity `response` of each population."""

    def __init__(self, chain: Chain, density: Array, response: Array) -> None:
        super().__init__()
        grid, level, cells = chain.grid, chain.level, chain.cells
        self._volume = cells.volume * level.holding
        mobility = (density + _BACKGROUND * level.typical_density) * level.by_population(response / chain.gammas)
        own = int(grid.number(grid.indices).flat[0]) * len(density) + np.arange(density.size).reshape(density.shape)
        columns, values = [own], [np.zeros(density.shape)]
        for axis in grid.axes:
            ahead = chain.horizon * grid.blend(mobility, axis, 0.5, 0.5) * cells.area[axis] / cells.faces[axis, 2]
            columns += [grid.ahead(own, axis), grid.behind(own, axis)]
            values += [-ahead, -grid.behind(ahead, axis)]
        # A change of the mass itself counts as a shift across the box, which keeps the matrix regular.
        values[0] = chain.horizon * mobility * cells.volume / max(grid.mesh.lengths) ** 2 - np.sum(values, axis=0)
        values[0][values[0] == 0] = 1
        rows = (np.reshape(part, (len(part), -1)).T for part in (np.array(columns, PETSc.IntType), values))
        method = FACTORED if grid.mesh.size <= _MOST_FACTORED[grid.mesh.dimension - 1] else MULTIGRID
        with self.building():
            matrix = self.own(sparse_map(next(rows), next(rows), density.size, chain.team)).matrix
            self._solver = self.own(EllipticSolver(matrix, chain.team, method, True, _TOLERANCE))

    def __call__(self, change: Array) -> Array:
        """φ."""
        return self._solver((change * self._volume).ravel()).reshape(change.shape)
