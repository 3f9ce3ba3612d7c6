"""Kernels f(x) k(x′ − x) g(x′) whose k is a short sum of products along the axes, as a sum of Gaussians is.

The table of k over all displacements is factored as a tensor train: k = Σ X_a(δx) Y_ab(δy) Z_b(δz). Each factor acts
along its own axis as a small dense matrix, which is several times faster than a padded FFT.
"""

import math
from collections.abc import Callable
from functools import reduce
from operator import iadd

import numpy as np

from mfpetsc.arrays import Array, Values, spread
from mfpetsc.space.grid import Grid
from mfpetsc.space.kernels.base import Interaction, Placement
from mfpetsc.space.kernels.convolution import Factors, factors_of
from mfpetsc.space.kernels.cross import eliminate
from mfpetsc.space.kernels.kernel import Kernel

_LARGEST_TABLE = 4e6
"""Every rank forms all of it."""
_MOST_PRODUCTS = 1500
"""Multiplications for each point and component, which take about as long as the FFTs."""
_LARGEST_RANK = 6
Train = list[Array]
"""By axis, shaped (rank before, displacement, rank after)."""


def _train(core: Kernel, component: int, grid: Grid, placement: Placement) -> Train | None:
    mesh = grid.mesh
    steps = [
        spread((np.arange(1 - n, n) - placement.offset * (axis == component)) * h, mesh.dimension - 1 - axis)
        for axis, (n, h) in enumerate(zip(mesh.points, mesh.spacing, strict=True))
    ]
    rest = core.entries(component, None, steps, mesh.spacing if placement.averaged else None)[None]
    train: Train = []
    for n in mesh.points[:-1]:
        table = rest.reshape(len(rest) * (2 * n - 1), -1)
        if not (cross := eliminate(table, _LARGEST_RANK, 1e-13 * np.abs(table).max())):
            return None
        train.append(cross.left.reshape(len(rest), 2 * n - 1, -1))
        rest = cross.right
    train.append(rest[..., None])
    products = sum(n * len(car) * car.shape[2] for n, car in zip(mesh.points, train, strict=True))
    return train if products <= _MOST_PRODUCTS else None


class _Separable(Interaction):
    form = "separable"

    def __init__(self, factors: Factors, trains: list[Train], grid: Grid, placement: Placement) -> None:
        super().__init__()
        self._grid = grid
        self._before: list[Values] = []
        self._after: Values = 1.0
        with grid.team.locally():
            self._before, self._after = factors.outer(grid, placement)
        grid.team.check()
        self._forward = [self._matrices(train, 1) for train in trains]
        self._backward = [self._matrices(train, -1) for train in trains]

    def _matrices(self, train: Train, sign: int) -> list[Array]:
        """By axis, shaped (rank after, rank before, this rank's points, all points)."""
        matrices = []
        for car, own, n in zip(train, self._grid.indices, self._grid.mesh.points, strict=True):
            places = n - 1 + sign * (np.arange(n) - own.reshape(-1, 1))
            matrices.append(np.ascontiguousarray(car.transpose(2, 0, 1)[..., places]))
        return matrices

    def _convolve(self, matrices: list[Array], values: Array) -> Array:
        fields = [values.reshape(self._grid.shape)]
        for axis, by_rank in enumerate(matrices):
            fields = [self._grid.whole_lines(field, axis) for field in fields]
            fields = [reduce(iadd, map(_PRODUCTS[axis], row, fields)) for row in by_rank]
        return fields[0].ravel()

    def apply(self, masses: Array) -> list[Array]:
        weighted, pairs = masses.ravel() * self._after, zip(self._forward, self._before, strict=True)
        return [(self._convolve(own, weighted) * before).reshape(self._grid.shape) for own, before in pairs]

    def transposed(self, fields: Array) -> Array:
        parts = zip(self._backward, fields, self._before, strict=True)
        total = reduce(iadd, (self._convolve(own, field.ravel() * before) for own, field, before in parts))
        return (total * self._after).reshape(self._grid.shape)


_PRODUCTS: list[Callable[[Array, Array], Array]] = [
    lambda matrix, field: (field.reshape(-1, field.shape[-1]) @ matrix.T).reshape(*field.shape[:-1], -1),
    np.matmul,
    lambda matrix, field: (matrix @ field.reshape(len(field), -1)).reshape(-1, *field.shape[1:]),
]
"""A matrix times a field, along each axis."""


def separable(kernel: Kernel, grid: Grid, placement: Placement) -> Interaction | None:
    mesh, factors = grid.mesh, factors_of(kernel)
    if not factors or mesh.dimension == 1 or math.prod(2 * n - 1 for n in mesh.points) > _LARGEST_TABLE:
        return None
    if factors.core.scope.may_jump(factors.core.term):
        return None
    trains: list[Train] = []
    with grid.team.locally():
        for component in factors.core.components:
            if not (train := _train(factors.core, component, grid, placement)):
                break
            trains.append(train)
    grid.team.check()
    if grid.team.max(float(len(trains) < len(factors.core.components))):
        return None
    return _Separable(factors, trains, grid, placement)
