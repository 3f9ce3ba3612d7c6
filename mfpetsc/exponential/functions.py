"""SLEPc's FN objects, and the exponential of a small dense matrix."""

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from mfpetsc.arrays import Array
from mfpetsc.parallel.petsc import Owner
from mfpetsc.parallel.team import Comm


def make_function(owner: Owner, kind: str, comm: Comm) -> SLEPc.FN:
    function = owner.own(SLEPc.FN().create(comm))
    function.setType(kind)
    if kind == "exp":
        function.setMethod(1)  # Fixed-order Padé: the default's norm estimates cost more than they save.
    return function


class DenseExponential(Owner):
    """Not collective."""

    def __init__(self) -> None:
        super().__init__()
        self._by_size: dict[int, tuple[SLEPc.FN, Array, PETSc.Mat, PETSc.Mat]] = {}

    def __call__(self, matrix: Array) -> Array:
        size = len(matrix)
        if size in self._by_size:
            return self._evaluate(matrix, *self._by_size[size])
        with Owner() as scratch:
            keep = size <= 64  # Making these costs as much as a small exponential.
            owner = self if keep else scratch
            arrays = np.zeros((2, size * size))
            pair = [owner.own(PETSc.Mat().createDense(size, array=a, comm=PETSc.COMM_SELF)) for a in arrays]
            tools = (make_function(owner, "exp", PETSc.COMM_SELF), arrays, pair[0], pair[1])
            if keep:
                self._by_size[size] = tools
            return self._evaluate(matrix, *tools)

    @staticmethod
    def _evaluate(matrix: Array, function: SLEPc.FN, arrays: Array, argument: PETSc.Mat, result: PETSc.Mat) -> Array:
        arrays[0] = matrix.ravel()  # PETSc sees the transpose, and gives the transpose back.
        function.evaluateFunctionMat(argument, result)
        return arrays[1].reshape(matrix.shape).copy()
