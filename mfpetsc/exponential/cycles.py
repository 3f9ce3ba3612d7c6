"""Choose the solver for an action.

MFN makes new PETSc objects in every cycle, and runs at least two before it gives a verdict. On a small grid that takes
longer than the arithmetic. There one cycle serves, whose length is what the previous action needed.
"""

from petsc4py import PETSc

from mfpetsc.arrays import Array
from mfpetsc.exponential.arnoldi import Action, Restarted, Single
from mfpetsc.exponential.decomposition import KrylovDecomposition
from mfpetsc.parallel.petsc import Owner

_LENGTHS = (6, 8, 10, 12, 14, 17, 20, 24, 28, 32, 40)


class Cycles(Owner):
    """A single cycle has at most `longest` vectors. Collective.

    The user's -mfn_ options are for restarted cycles, so with any of them no single one is tried.
    """

    def __init__(self, action: Action, longest: int) -> None:
        super().__init__()
        self._action = action
        is_configured = any(option.startswith(("mfn_", "bv_")) for option in PETSc.Options().getAll())
        longest = 0 if is_configured else min(longest, action.operator.getSize()[0] // 2)
        self._lengths = [length for length in _LENGTHS if length <= longest]
        self._singles: dict[int, Single] = {}
        self._restarted: dict[tuple[int, bool], Restarted] = {}
        self._needed: dict[tuple[bool, float], int] = {}

    def solve(
        self, vector: Array, transposed: bool, tolerance: float, decomposed: bool, restart: int, slack: float = 1.0
    ) -> tuple[Array, KrylovDecomposition | None]:
        """Restarted cycles have `restart` vectors, and the last may add `slack` times the tolerance."""
        key = transposed, tolerance
        needed = self._needed.get(key, 12)
        for length in self._lengths:
            if length >= needed:
                if length not in self._singles:
                    self._singles[length] = self.own(Single(self._action, length))
                if found := self._singles[length].solve(vector, transposed, tolerance, decomposed):
                    self._needed[key] = self._singles[length].needed + 1
                    return found
                needed = length + length // 3
        solver = self._restarted_solver(restart, configurable=True)
        if decomposed and not solver.is_arnoldi:  # The user's -mfn_type keeps no single basis.
            solver = self._restarted_solver(restart, configurable=False)
        found = solver.solve(vector, transposed, slack * tolerance, decomposed)
        self._needed[key] = solver.size
        return found

    def _restarted_solver(self, restart: int, configurable: bool) -> Restarted:
        if (key := (restart, configurable)) not in self._restarted:
            self._restarted[key] = self.own(Restarted(self._action, restart, configurable))
        return self._restarted[key]
