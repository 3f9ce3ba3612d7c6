"""Sparse PETSc matrices for a field over all steps, whose entries go by step, population and point on each rank."""

import numpy as np
from petsc4py import PETSc

from mfpetsc.arrays import Array
from mfpetsc.equations.chain import Chain
from mfpetsc.model.hamiltonian import MOVES
from mfpetsc.space.maps import LinearMap, sparse_map

_LEAST_IMPLICIT = 0.6
"""Crank and Nicolson's ½ would leave the fastest changes in time undamped."""


class SpaceTime:
    """Collective."""

    def __init__(self, chain: Chain) -> None:
        grid, holding = chain.grid, chain.level.holding
        self._team, self._holding = chain.team, holding
        self.shape = (len(chain.steps), *holding.shape)
        self._count = int(np.prod(self.shape))
        first = int(grid.number(grid.indices).flat[0]) * (self._count // grid.size)
        self._own = first + np.arange(self._count, dtype=PETSc.IntType).reshape(self.shape)
        self._beside, self._holds = (
            np.array([[grid.ahead(field, axis), grid.behind(field, axis)] for axis in grid.axes])
            for field in (self._own, holding[None])
        )

    def _map(self, columns: Array, values: Array) -> LinearMap:
        """The first axis of both runs along a row."""
        columns, values = (part.reshape(len(part), -1).T for part in (columns, values))
        return sparse_map(columns, values, self._count, self._team)

    def steps(self, jumps: Array, loss: Array, linked: bool = True) -> LinearMap:
        """(1 − θτQ) χₖ and, if `linked`, less (1 + (1 − θ) τQ) χₖ₊₁.

        `jumps` go by axis and side. They and `loss` are rates times τ. Each cell's θ is that with which its own mass
        decays as under the exponential.
        """
        total = jumps.sum(axis=(0, 1)) + loss
        decay = np.maximum(total, 1e-4)
        implicit = np.maximum(-1 / np.expm1(-decay) - 1 / decay, _LEAST_IMPLICIT)
        columns = np.concatenate([self._own[None], *self._beside])
        generator = np.concatenate([-total[None], *(jumps * self._holds)]) * self._holding
        values = -implicit * generator
        values[0] += 1
        if not linked:
            return self._map(columns, values)
        later = (implicit - 1) * generator
        later[0] -= self._holding
        later[:, 0] = 0
        return self._map(
            *(np.concatenate([now, np.roll(then, -1, 1)]) for now, then in ((columns, columns), (values, later)))
        )

    def moves(self, slopes: Array) -> LinearMap:
        """What gives a change of the control, from each move's slopes in the rise ahead and in the one behind."""
        sides, holds = (np.repeat(np.moveaxis(field, 0, 3), MOVES, axis=3) for field in (self._beside, self._holds))
        columns = np.concatenate([np.broadcast_to(self._own[:, :, None], sides[:1].shape), sides])
        values = np.array([slopes[1] - slopes[0], slopes[0] * holds[0], -slopes[1] * holds[1]])
        return self._map(columns, values * self._holding[:, None])

    def within_cells(self, blocks: Array) -> LinearMap:
        """From entries by step and by two populations."""
        columns = np.broadcast_to(self._own[:, None], blocks.shape)
        return self._map(np.moveaxis(columns, 2, 0), np.moveaxis(blocks, 2, 0))
