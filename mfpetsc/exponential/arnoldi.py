"""MFN solvers whose verdicts are checked, and whose Krylov bases can be kept."""

import ctypes
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from mfpetsc.arrays import Array
from mfpetsc.exponential.decomposition import KrylovDecomposition
from mfpetsc.parallel.petsc import PETSC_ERRORS, Owner, call_c, raise_own_cause, reading_options
from mfpetsc.parallel.team import Team
from mfpetsc.space.maps import shared_vector

_LARGEST_PROJECTION = 400
_LARGEST_UPDATE = 1e3
"""Restart cycles that add more than this, relative to the input, cancel each other and lose digits."""
_TAIL = 2


class ActionError(Exception):
    """An action failed on every rank. A shorter step or another route may succeed."""


Projection = Callable[[Array], Array]
"""Turns a Hessenberg matrix into the projection of τÂ."""


@dataclass(frozen=True, eq=False)
class Action:
    """f(operator) b. A decomposition covers the first `points` of a rank's entries.

    A new vector is orthogonalised a second time if the first leaves less than the share `cancelled` of it.
    """

    operator: PETSc.Mat
    function: SLEPc.FN
    project: Projection
    team: Team
    points: int
    cancelled: float | None = None


class _Solver(Owner):
    """With at most so many `cycles` of so many vectors. If it is `configurable`, PETSc's options win."""

    def __init__(self, action: Action, length: int, cycles: int, configurable: bool) -> None:
        super().__init__()
        self._action = action
        self._make_vectors()
        self._mfn = mfn = self.own(SLEPc.MFN().create(action.team.comm))
        mfn.setOperator(action.operator)
        mfn.setFN(action.function)
        mfn.setDimensions(length)
        mfn.setTolerances(max_it=cycles)
        self._basis = self.own(mfn.getBV())
        if action.cancelled:
            self._basis.setOrthogonalization(eta=action.cancelled)
        with self.building(), reading_options():
            if configurable:
                mfn.setFromOptions()
            mfn.setUp()
        self.is_arnoldi, self._length = mfn.getType() == "krylov", mfn.getDimensions()
        self._lent: Array | None = None
        if self.is_arnoldi:
            # MFN does not hand out its Hessenberg matrix, but BV keeps it in a buffer, which may be ours.
            self._buffer = np.zeros((self._length + 1,) * 2)
            buffer = self.own(PETSc.Vec().createWithArray(self._buffer.ravel(), comm=PETSc.COMM_SELF))
            call_c("slepc4py.SLEPc", "BVSetBufferVec", *(ctypes.c_void_p(o.handle) for o in (self._basis, buffer)))
            self._hessenberg_part = np.triu(np.ones((self._length + 1, self._length)), -1)

    def _make_vectors(self) -> None:
        self._arrays = np.zeros((2, self._action.operator.getLocalSize()[0]))
        self._vectors = [self.own(shared_vector(array, self._action.team)) for array in self._arrays]

    def _load(self, vector: Array) -> float:
        """Gives its norm."""
        self._arrays[0] = vector
        self._vectors[0].stateIncrease()  # Or PETSc would reuse the norm of the previous input.
        return float(self._vectors[0].norm())

    def _run(self, transposed: bool) -> Array:
        try:
            (self._mfn.solveTranspose if transposed else self._mfn.solve)(*self._vectors)
        except PETSC_ERRORS as error:
            self._make_vectors()  # An error leaves the input locked.
            raise_own_cause(error)
            raise ActionError(str(error.__cause__ or error).splitlines()[-1]) from error
        return self._arrays[1].copy()

    def _cycle_vectors(self) -> Array:
        if self._lent is not None:
            return self._lent
        self._basis.setActiveColumns(0, self._length)
        matrix = self._basis.getMat()
        vectors = matrix.getDenseArray().T
        if self._basis.getType() in ("svec", "mat"):  # These lend their own memory, which stays where it is.
            self._lent = vectors
        else:
            vectors = vectors.copy()
        self._basis.restoreMat(matrix)
        return vectors

    def _of_zero(self) -> tuple[Array, KrylovDecomposition]:
        return np.zeros(self._arrays.shape[1]), KrylovDecomposition(
            np.zeros((1, self._action.points)), np.zeros((1, 1)), 0.0
        )


class Restarted(_Solver):
    """As many short cycles as MFN finds that the tolerance needs. `size` counts the last action's vectors."""

    def __init__(self, action: Action, length: int, configurable: bool = True) -> None:
        super().__init__(action, length, _LARGEST_PROJECTION // length, configurable)
        self._tolerance = None if configurable and PETSc.Options().hasName("mfn_tol") else 0.0
        self._is_cancelling = self._is_decomposing = False
        self.size = 0
        self._kept, self._hessenberg = np.empty((0, action.points)), np.zeros((1, 0))
        if self.is_arnoldi:
            self._mfn.setMonitor(self._after_cycle)

    def _after_cycle(self, _mfn: SLEPc.MFN, _cycle: int, update: float) -> None:
        """Glue the cycles together as MFN does."""
        if not update < _LARGEST_UPDATE:
            self._is_cancelling = True
        start, self.size = self.size, self.size + self._length
        if self._is_decomposing:
            end = self.size
            if end > len(self._kept):
                more = 2 * end - len(self._kept)
                kept, self._kept = self._kept, np.empty((2 * end, self._kept.shape[1]))
                self._kept[:start], self._hessenberg = kept[:start], np.pad(self._hessenberg, (0, more))
            self._kept[start:end] = self._cycle_vectors()[:, : self._action.points]
            np.multiply(self._buffer[1:].T, self._hessenberg_part, out=self._hessenberg[start : end + 1, start:end])

    def solve(
        self, vector: Array, transposed: bool, tolerance: float, decomposed: bool
    ) -> tuple[Array, KrylovDecomposition | None]:
        if (norm := self._load(vector)) == 0:
            return self._of_zero()
        if self._tolerance not in (None, tolerance):
            self._mfn.setTolerances(tolerance, self._mfn.getTolerances()[1])
            self._tolerance = tolerance
        self._is_cancelling, self._is_decomposing, self.size = False, decomposed, 0
        result = self._run(transposed)
        if self._mfn.getConvergedReason() <= 0:
            raise ActionError(f"it stopped after {self._mfn.getIterationNumber()} iteration(s)")
        if self._is_cancelling:
            raise ActionError("its restarts lost their accuracy")
        if not decomposed:
            return result, None
        below = self._hessenberg.diagonal(-1)[: self.size].tolist()
        size = below.index(0.0) + 1 if 0.0 in below else self.size  # A zero marks an invariant subspace.
        return result, KrylovDecomposition(
            self._kept[:size], self._action.project(self._hessenberg[:size, :size].copy()), norm
        )


class Single(_Solver):
    """One cycle, on which MFN gives no verdict. It passes if its last two vectors each add less than the tolerance.

    `needed` is how many vectors would have passed, or more than it has if it failed.
    """

    def __init__(self, action: Action, length: int) -> None:
        super().__init__(action, length, 1, False)
        self.needed = _TAIL

    def solve(
        self, vector: Array, transposed: bool, tolerance: float, decomposed: bool
    ) -> tuple[Array, KrylovDecomposition | None] | None:
        if (norm := self._load(vector)) == 0:
            return self._of_zero()
        result, size, vectors = self._run(transposed), self._length, self._cycle_vectors()
        below = self._buffer.diagonal()[1:].tolist()
        is_invariant = 0.0 in below
        size = below.index(0.0) + 1 if is_invariant else size
        shares, allowed, self.needed = (
            self._action.team.sum(vectors[:size].dot(result)).tolist(),
            tolerance * norm,
            size,
        )
        for share in shares[:0:-1]:
            if not abs(share) < allowed:
                break
            self.needed -= 1
        self.needed += _TAIL
        if (self.needed > size and not is_invariant) or not math.isfinite(shares[0]):
            return None
        if not decomposed:
            return result, None
        hessenberg = self._buffer[1 : size + 1, :size].T * self._hessenberg_part[:size, :size]
        return result, KrylovDecomposition(
            vectors[:size, : self._action.points], self._action.project(hessenberg), norm
        )
