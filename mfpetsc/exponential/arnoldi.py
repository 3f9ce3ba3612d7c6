"""One MFN solver, whose verdict is checked, and whose Krylov basis can be kept."""

import ctypes
from collections.abc import Callable

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from mfpetsc.arrays import Array
from mfpetsc.exponential.trace import Trace
from mfpetsc.parallel.petsc import PETSC_ERRORS, Owner, call_c, reading_options
from mfpetsc.parallel.team import Team
from mfpetsc.space.maps import shared_vector

_LARGEST_PROJECTION = 400
_LARGEST_UPDATE = 1e3
"""Restart cycles that add more than this, relative to the input, cancel each other and lose digits."""


class ActionError(Exception):
    """An action failed on every rank. A shorter step or another route may succeed."""


class Arnoldi(Owner):
    """Restarted Arnoldi for f(operator) b. Unless `configurable` is false, PETSc's options win.

    A trace covers the first `points` of a rank's entries. A new vector is orthogonalised a second time if the first
    leaves less than the share `cancelled` of it.
    """

    def __init__(
        self,
        operator: PETSc.Mat,
        function: SLEPc.FN,
        restart: int,
        tolerance: float,
        team: Team,
        points: int,
        configurable: bool = True,
        cancelled: float | None = None,
    ) -> None:
        super().__init__()
        self._team = team
        self._arrays = np.zeros((2, operator.getLocalSize()[0]))
        self._vectors = [self.own(shared_vector(array, team)) for array in self._arrays]
        self._mfn = mfn = self.own(SLEPc.MFN().create(team.comm))
        mfn.setOperator(operator)
        mfn.setFN(function)
        mfn.setDimensions(restart)
        mfn.setTolerances(tolerance, _LARGEST_PROJECTION // restart)
        self._basis = self.own(mfn.getBV())
        if cancelled:
            self._basis.setOrthogonalization(eta=cancelled)
        with self.building(), reading_options():
            if configurable:
                mfn.setFromOptions()
            mfn.setUp()
        self._tolerance = None if configurable and PETSc.Options().hasName("mfn_tol") else tolerance
        self.is_arnoldi = mfn.getType() == "krylov"
        self._is_cancelling = self._is_tracing = False
        self._size = 0
        self._kept, self._hessenberg = np.empty((0, points)), np.zeros((1, 0))
        self._columns: Array | None = None
        if self.is_arnoldi:
            # MFN does not hand out its Hessenberg matrix, but BV keeps it in a buffer, which may be ours.
            self._restart = mfn.getDimensions()
            self._buffer = np.zeros((self._restart + 1,) * 2)
            buffer = self.own(PETSc.Vec().createWithArray(self._buffer.ravel(), comm=PETSc.COMM_SELF))
            call_c(
                "slepc4py.SLEPc",
                "BVSetBufferVec",
                *(ctypes.c_void_p(o.handle) for o in (self._basis, buffer)),
            )
            self._hessenberg_part = np.triu(np.ones((self._restart + 1, self._restart)), -1)
            mfn.setMonitor(self._after_cycle)

    def _after_cycle(self, _mfn: SLEPc.MFN, _cycle: int, update: float) -> None:
        """Glue the cycles together as MFN does."""
        if not update < _LARGEST_UPDATE:
            self._is_cancelling = True
        if self._is_tracing:
            start, end = self._size, self._size + self._restart
            if end > len(self._kept):
                more = 2 * end - len(self._kept)
                kept, self._kept = self._kept, np.empty((2 * end, self._kept.shape[1]))
                self._kept[:start], self._hessenberg = kept[:start], np.pad(self._hessenberg, (0, more))
            self._kept[start:end] = self._cycle_vectors() if self._columns is None else self._columns
            np.multiply(self._buffer[1:].T, self._hessenberg_part, out=self._hessenberg[start : end + 1, start:end])
            self._size = end

    def _cycle_vectors(self) -> Array:
        self._basis.setActiveColumns(0, self._restart)
        matrix = self._basis.getMat()
        vectors = matrix.getDenseArray().T[:, : self._kept.shape[1]]
        if self._basis.getType() in ("svec", "mat"):  # These lend their own memory, which stays where it is.
            self._columns = vectors
        else:
            vectors = vectors.copy()
        self._basis.restoreMat(matrix)
        return vectors

    def solve(
        self,
        vector: Array,
        transposed: bool,
        tolerance: float,
        project: Callable[[Array], Array] | None = None,
    ) -> tuple[Array, Trace | None]:
        """With `project`, which turns the Hessenberg matrix into τÂ's projection, also return the trace."""
        self._arrays[0] = vector
        self._vectors[0].stateIncrease()  # Or PETSc would reuse the norm of the previous input.
        norm = self._vectors[0].norm()
        if norm == 0:
            return np.zeros_like(vector), Trace(np.zeros((1, self._kept.shape[1])), np.zeros((1, 1)), 0.0)
        if self._tolerance not in (None, tolerance):
            self._mfn.setTolerances(tolerance, self._mfn.getTolerances()[1])
            self._tolerance = tolerance
        self._is_cancelling, self._is_tracing, self._size = False, project is not None, 0
        try:
            (self._mfn.solveTranspose if transposed else self._mfn.solve)(*self._vectors)
        except PETSC_ERRORS as error:
            self._recover()
            raise ActionError(str(error.__cause__ or error).splitlines()[-1]) from error
        if self._mfn.getConvergedReason() <= 0:
            raise ActionError(f"it stopped after {self._mfn.getIterationNumber()} iteration(s)")
        if self._is_cancelling:
            raise ActionError("its restarts lost their accuracy")
        return self._arrays[1].copy(), self._trace(project, norm) if project else None

    def _recover(self) -> None:
        """An error leaves the input locked."""
        self._arrays = np.zeros_like(self._arrays)
        self._vectors = [self.own(shared_vector(array, self._team)) for array in self._arrays]

    def _trace(self, project: Callable[[Array], Array], norm: float) -> Trace:
        """Up to the first cycle that found an invariant subspace."""
        below = self._hessenberg.diagonal(-1)[: self._size].tolist()
        size = below.index(0.0) + 1 if 0.0 in below else self._size
        return Trace(self._kept[:size], project(self._hessenberg[:size, :size].copy()), norm)
