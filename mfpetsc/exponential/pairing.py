"""The integral over a step of ψ(θ) ⊗ m(θ), exactly, on the Krylov bases of both.

Its entry (j, i) is the derivative of ψᵀ exp(X) m with respect to Xⱼᵢ.
"""

from dataclasses import dataclass

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.exponential.arnoldi import Trace
from mfpetsc.exponential.functions import DenseExponential
from mfpetsc.space.grid import Grid


@dataclass(frozen=True)
class Pairing:
    """∫ ψ ⊗ m dt = Σᵣ adjoints[r] ⊗ masses[r], and ∫ m dt = occupancy, over one step or substep."""

    adjoints: Array
    masses: Array
    occupancy: Array


def pair(adjoint: Trace, mass: Trace, step: float, grid: Grid, tolerance: float, expm: DenseExponential) -> Pairing:
    """Van Loan's block exponential gives ∫₀¹ exp((1 − θ)S) e₁ e₁ᵀ exp(θTᵀ) dθ. A zero added to S gives ∫m."""
    rows, points = len(adjoint.projected), grid.size
    block = np.zeros((rows + 1 + len(mass.projected),) * 2)
    block[:rows, :rows] = adjoint.projected
    block[rows + 1 :, rows + 1 :] = mass.projected.T
    block[0, rows + 1] = block[rows, rows + 1] = 1
    integral = expm(block)[: rows + 1, rows + 1 :] * (step * mass.norm)
    core, adjoints = integral[:rows] * adjoint.norm, adjoint.basis[:, :points]
    # The integral has low rank, which on large grids is worth an SVD. All ranks must decide alike.
    if grid.mesh.size / grid.team.size * rows > 40_000:
        left, values, right = np.linalg.svd(core, full_matrices=False)
        rank = max(1, int((values > tolerance * values[0]).sum()))
        adjoints, core = (left[:, :rank] * values[:rank]).T @ adjoint.basis, right[:rank]
    masses = np.vstack([core, integral[rows]]) @ mass.basis
    adjoints, masses = (fields[:, :points].reshape(-1, *grid.shape) for fields in (adjoints, masses))
    return Pairing(adjoints, masses[:-1], masses[-1])
