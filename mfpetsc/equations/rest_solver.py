"""Solve with a Jacobian of the stationary equations, by PETSc's KSP. Collective.

A class of populations that keeps its mass makes the matrix singular: a multiple of its density may be added, and
without a discount a constant to its ψ. So its fullest cell is pinned, by a second diagonal entry, and the exact
answer is put together from one more solve for each pin. That keeps the matrix sparse, for multigrid and a parallel LU.
"""

from collections.abc import Sequence

import numpy as np

from mfpetsc.arrays import Array, Values
from mfpetsc.equations.elliptic import FACTORED, MULTIGRID, EllipticSolver
from mfpetsc.equations.rest import Balance, Rest
from mfpetsc.errors import BreakdownError
from mfpetsc.parallel.petsc import Owner, stage
from mfpetsc.space.stencils import Stencil

VALUES, MASSES = "values", "masses"
"""The kinds of fields, of which each population has one."""
_LEAK = (1e-13, 1e-11)
"""Every cell leaks so much, as a share of its diagonal and per time scale. Parts that never exchange mass would
otherwise make the matrix singular."""
_MOST_FACTORED = (np.inf, 20_000, 5_000)
"""By dimension, the most unknowns for which a factorisation is tried before multigrid."""
_FILL = (300, 100, 200)
"""An LU takes about so many bytes per unknown, times the unknowns to the power 0, 1/3 and 1/2."""
_TOLERANCE = 1e-8
_ITERATIONS = (30, 400)
"""The most of GMRES, if an LU can take over and if not. A strong coupling needs many, and then the LU is faster."""
_SINGULAR = "the stationary equations could not be solved: their matrix is singular"


class RestSolver(Owner):
    """`kinds` are those of the stencil's fields, and ψ is of about the size `value_scale`.

    With a discount, ψ has no pins unless it `pins_values`.
    """

    def __init__(
        self,
        rest: Rest,
        found: Balance,
        stencil: Stencil,
        kinds: Sequence[str],
        value_scale: float = 1.0,
        pins_values: bool = False,
    ) -> None:
        super().__init__()
        self._chain = chain = rest.chain
        level, count = chain.level, len(chain.models)
        self._unknown = unknown = np.concatenate([level.holding] * len(kinds))
        sizes: dict[str, Values] = {VALUES: value_scale, MASSES: level.typical_density * chain.cells.volume}
        self._scales = np.concatenate([np.where(level.holding, sizes[kind], 1.0) for kind in kinds])
        diagonals = np.abs([stencil.diagonal(field) for field in range(len(unknown))])
        self.leak = (_LEAK[0] * diagonals + _LEAK[1] / chain.horizon) * unknown
        self._conditions: list[Array] = []
        rights, pins = [], np.zeros(unknown.shape)
        for number, kind in enumerate(kinds):
            for members in rest.closed_classes if kind == MASSES or pins_values or not chain.problem.discount else ():
                inside, cell = np.zeros((2, *unknown.shape))
                inside[number * count + np.array(members)] = level.holding[members]
                cell[number * count :][:count] = self._fullest(found.guess.density, members)
                pins += cell * (diagonals + 1 / chain.horizon)
                rights.append(cell if kind == MASSES else inside)
                self._conditions.append(inside if kind == MASSES else cell)
        for field, added in enumerate(self.leak + pins):
            stencil.add(field, field, stencil.here, added)
        with self.building():
            self._matrix = self.own(stencil.matrix(unknown))
            self._scale_matrix()
            self._methods, self._solver = self._choose(), self.own(Owner())
            self._solve: EllipticSolver | None = None
            self.modes = [self.pinned(right) for right in rights]
            """The answers to the pins' own right-hand sides. One of masses is a stationary density."""
        self._capacitance = np.array([self._measure(mode) for mode in self.modes]).T

    def _fullest(self, density: Array, members: list[int]) -> Array:
        team, own = self._chain.team, np.full(density.shape, -np.inf)
        own[members] = np.where(self._chain.level.holding, density, -np.inf)[members]
        highest = team.max(float(own.max()))
        is_first = team.max(float(team.rank if own.max() == highest else -1)) == team.rank
        return (np.arange(own.size) == own.argmax()).reshape(own.shape) * is_first

    def _scale_matrix(self) -> None:
        with Owner() as scratch:
            right, left = (scratch.own(vector) for vector in self._matrix.createVecs())
            right.array[:] = _interleaved(self._scales)
            left.array[:] = 1 / right.array_r
            self._matrix.diagonalScale(left, right)

    def _choose(self) -> list[str]:
        """In the order in which they are tried."""
        mesh, order = self._chain.grid.mesh, self._chain.grid.mesh.dimension - 1
        unknowns = mesh.size * len(self._unknown)
        if unknowns <= _MOST_FACTORED[order]:
            return [FACTORED]
        needed = _FILL[order] * unknowns ** (1 + (0, 1 / 3, 1 / 2)[order]) / self._chain.team.size
        return [MULTIGRID] + [FACTORED] * bool(needed < self._chain.level.setting.spare)

    def _measure(self, fields: Array) -> Array:
        return self._chain.team.sum(np.array([np.vdot(condition, fields) for condition in self._conditions]))

    def pinned(self, right: Array) -> Array:
        """The solution with the pins in place."""
        count, scaled = len(right), _interleaved(right * self._unknown / self._scales)
        with stage("newton"):
            found = self._by_any_method(scaled).reshape(-1, count).T.reshape(right.shape) * self._scales
        if self._chain.team.max(float(not np.isfinite(found).all())):
            raise BreakdownError(_SINGULAR)
        return found

    def _by_any_method(self, right: Array) -> Array:
        try:
            if not self._solve:
                method, fields, most = self._methods[0], len(self._unknown), _ITERATIONS[len(self._methods) == 1]
                made = EllipticSolver(self._matrix, self._chain.team, method, False, _TOLERANCE, fields, most)
                self._solve = self._solver.own(made)
            return self._solve(right)
        except BreakdownError:
            if len(self._methods) == 1:
                raise
        self._solver.destroy()
        self._solve, self._methods = None, self._methods[1:]
        return self._by_any_method(right)

    def __call__(self, right: Array) -> Array:
        """The change that keeps each closed class's mass, and its ψ at the pin."""
        found = self.pinned(right)
        if self.modes:
            scales = np.abs(self._capacitance).max(axis=0) + 1e-300
            try:
                shares = np.linalg.solve(self._capacitance / scales, self._measure(found)) / scales
            except np.linalg.LinAlgError:
                raise BreakdownError(_SINGULAR) from None
            found -= np.tensordot(shares, self.modes, 1)
        return found


def _interleaved(fields: Array) -> Array:
    return fields.reshape(len(fields), -1).T.ravel()
