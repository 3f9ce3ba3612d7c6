"""The integral over a step of ψ(θ) ⊗ m(θ), exactly, on the Krylov bases of both.

Its entry (j, i) is the derivative of ψᵀ exp(X) m with respect to Xⱼᵢ.
"""

from dataclasses import dataclass

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.exponential.decomposition import KrylovDecomposition
from mfpetsc.exponential.functions import DenseExponential
from mfpetsc.space.grid import Grid


@dataclass(slots=True)
class Pairing:
    """∫ ψ ⊗ m dt = Σᵣ adjoints[r] ⊗ masses[r], and ∫ m dt = occupancy, over one step or substep.

    `value` is ∫ ψ dt, if it was asked for.
    """

    adjoints: Array
    masses: Array
    occupancy: Array
    value: Array | None = None


def pair(
    adjoint: KrylovDecomposition,
    mass: KrylovDecomposition,
    step: float,
    grid: Grid,
    tolerance: float,
    expm: DenseExponential,
    with_value: bool = False,
) -> Pairing:
    """Van Loan's block exponential gives ∫₀¹ exp((1 − θ)S) e₁ e₁ᵀ exp(θTᵀ) dθ. A zero added to S gives ∫m."""
    rows = len(adjoint.projected)
    block = np.zeros((rows + 1 + len(mass.projected),) * 2)
    block[:rows, :rows] = adjoint.projected
    block[rows + 1 :, rows + 1 :] = mass.projected.T
    block[0, rows + 1] = block[rows, rows + 1] = 1
    integral = expm(block)[: rows + 1, rows + 1 :] * (step * mass.norm)
    if mass.reduction is not None:
        integral = integral @ mass.reduction.T
    integral[:rows] *= adjoint.norm
    adjoints, value = adjoint.basis, None
    if with_value:
        bordered = np.zeros((rows + 1, rows + 1))
        bordered[:rows, :rows], bordered[0, rows] = adjoint.projected, 1
        value = (step * adjoint.norm * expm(bordered)[:rows, rows] @ adjoints).reshape(grid.shape)
    if is_large(grid, rows):
        left, values, right = np.linalg.svd(integral[:rows], full_matrices=False)
        rank = max(1, int((values > tolerance * values[0]).sum()))
        adjoints, integral = (left[:, :rank] * values[:rank]).T @ adjoints, np.vstack([right[:rank], integral[rows]])
    masses = (integral.astype(mass.basis.dtype, copy=False) @ mass.basis).astype(float, copy=False)
    masses = masses.reshape(-1, *grid.shape)
    return Pairing(np.ascontiguousarray(adjoints).reshape(-1, *grid.shape), masses[:-1], masses[-1], value)


def is_large(grid: Grid, vectors: int) -> bool:
    """Whether it is worth an SVD to replace so many vectors by fewer. All ranks decide alike."""
    return grid.mesh.size / grid.team.size * vectors > 40_000
