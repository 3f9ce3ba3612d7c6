"""Kernels that are a short sum of products f(x) g(x′), found by cross approximation."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.space.grid import Grid
from mfpetsc.space.kernels.base import Interaction, Placement
from mfpetsc.space.kernels.cross import eliminate
from mfpetsc.space.kernels.kernel import Kernel, Points
from mfpetsc.space.maps import dense_map


@dataclass(frozen=True)
class _Skeleton:
    """K(x, x′) = K(x, sources) (lower · upper)⁻¹ K(targets, x′)."""

    targets: Points
    sources: Points
    lower: Array
    upper: Array

    def factors(
        self, kernel: Kernel, axis: int, targets: Points, sources: Points, spacing: Sequence[float] | None = None
    ) -> tuple[Array, Array]:
        """With a `spacing`, jumps are averaged over the cells of the sources."""
        left = np.linalg.inv(self.upper).T @ _block(kernel, axis, targets, self.sources).T
        right = np.linalg.inv(self.lower) @ _block(kernel, axis, self.targets, sources, spacing)
        return left.T, right.T


def _block(
    kernel: Kernel, axis: int, targets: Points, sources: Points, spacing: Sequence[float] | None = None
) -> Array:
    column = [part[:, None] for part in targets]
    return kernel.entries(axis, column, kernel.displacement(column, sources), spacing)


def _find_skeleton(kernel: Kernel, axis: int, largest_rank: int, tolerance: float) -> _Skeleton | None:
    """Eliminate on a random block, then test the result at the kernel's probes."""
    count = 8 * largest_rank + 50
    targets, sources = kernel.random_points(count, 3), kernel.random_points(count, 4)
    if not (cross := eliminate(_block(kernel, axis, targets, sources), largest_rank, tolerance * kernel.scale)):
        return None
    skeleton = _Skeleton(
        [part[cross.rows] for part in targets],
        [part[cross.columns] for part in sources],
        cross.left[cross.rows],
        cross.right[:, cross.columns],
    )
    here, displacement, _ = kernel.probes
    there = [kernel.mesh.confined(here[a] + displacement[a], a) for a in kernel.axes]
    rebuilt = np.einsum("ir,ir->i", *skeleton.factors(kernel, axis, here, there))
    error = np.abs(rebuilt - kernel.values(axis, here, displacement)).max()
    return skeleton if error <= 1000 * tolerance * kernel.scale else None


class _LowRank(Interaction):
    def __init__(self, factors: list[tuple[Array, Array]], grid: Grid) -> None:
        super().__init__()
        self.form = f"rank {max(left.shape[1] for left, _ in factors)}"
        self.factors, self._shape = factors, grid.shape
        self._maps = [[self.own(dense_map(part, None, grid.team)) for part in pair] for pair in factors]

    def apply(self, masses: Array) -> list[Array]:
        return [left(right.transposed(masses)).reshape(self._shape) for left, right in self._maps]

    def transposed(self, fields: Array) -> Array:
        parts = (right(left.transposed(f)) for (left, right), f in zip(self._maps, fields, strict=True))
        return sum(parts, np.zeros(1)).reshape(self._shape)


def _build(kernel: Kernel, grid: Grid, placement: Placement, rank: int, tolerance: float) -> Interaction | None:
    found = kernel.finding(
        f"rank {rank}", lambda: [_find_skeleton(kernel, a, rank, tolerance) for a in kernel.components]
    )
    if len(skeletons := [skeleton for skeleton in found if skeleton]) < len(found):
        return None
    factors, spacing = [], grid.mesh.spacing if placement.averaged else None
    with grid.team.locally():
        for axis, skeleton in enumerate(skeletons):
            factors.append(
                skeleton.factors(kernel, axis, placement.targets(grid, axis), grid.flat(grid.positions), spacing)
            )
    grid.team.check()
    return _LowRank(factors, grid)


def low_rank(kernel: Kernel, grid: Grid, placement: Placement) -> Interaction | None:
    """Cheaper than an FFT."""
    return _build(kernel, grid, placement, 12, 1e-13)


def moderate_rank(kernel: Kernel, grid: Grid, placement: Placement) -> Interaction | None:
    """Smooth kernels with no other structure, to about ten digits."""
    return _build(kernel, grid, placement, 80, 1e-12) if grid.mesh.size > 400 else None
