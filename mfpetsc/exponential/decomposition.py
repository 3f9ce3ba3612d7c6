"""The whole path of an action, on its Krylov basis."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mfpetsc.arrays import Array

_DOUBLINGS = 6
_SINGLE = 1e-7
"""From this accuracy on, single precision holds a basis."""


@dataclass(slots=True)
class KrylovDecomposition:
    """exp(θτÂ) b ≈ norm · basisᵀ reduction exp(θ projected) e₁ at the grid's points, for θ in [0, 1].

    Without a `reduction` that is the identity. A solver's own decomposition lasts only until its next action.
    """

    basis: Array
    projected: Array
    norm: float
    reduction: Array | None = None

    def copy(self) -> "KrylovDecomposition":
        return KrylovDecomposition(self.basis.copy(), self.projected, self.norm, self.reduction)

    def compressed(self, accuracy: float, expm: Callable[[Array], Array]) -> "KrylovDecomposition":
        """A copy on the few directions that the path takes, which are those of its samples at 64 times."""
        power = expm(self.projected / 2**_DOUBLINGS)
        samples = np.eye(len(power), 1)
        for _ in range(_DOUBLINGS):
            samples, power = np.hstack([samples, power @ samples]), power @ power
        directions, sizes, _ = np.linalg.svd(np.hstack([samples, power[:, :1]]), full_matrices=False)
        reduction = directions[:, sizes >= accuracy * sizes[0]].T
        basis = (reduction @ self.basis).astype(np.float32 if accuracy >= _SINGLE else float, copy=False)
        return KrylovDecomposition(basis, self.projected, self.norm, reduction)
