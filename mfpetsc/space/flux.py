"""The Scharfetter–Gummel flux from a cell L to its neighbour R:

    F = (D/h) (B(−z) ρ_L − B(z) ρ_R),   z = v h / D,   B(z) = z / (eᶻ − 1).

`conductance` is D/h, and must be positive; as it tends to zero, the flux becomes the upwind one.
"""

import numpy as np

from mfpetsc.arrays import Array

_UPWIND = 45.0
"""Past this |z|, B(|z|) is below rounding."""


def _bernoulli(velocity: Array, conductance: Array | float) -> tuple[Array, Array]:
    """|z| and B(|z|)."""
    z = np.abs(velocity)
    z /= conductance
    z += 1e-300
    np.minimum(z, _UPWIND, out=z)
    bernoulli = np.expm1(z)
    return z, np.divide(z, bernoulli, out=bernoulli)


def flux_weights(velocity: Array, conductance: Array | float) -> tuple[Array, Array]:
    """The weights of ρ_L and of −ρ_R in F, both non-negative. Uses B(−z) = B(z) + z."""
    diffusive = _bernoulli(velocity, conductance)[1]
    diffusive *= conductance
    forward = np.maximum(velocity, 0)
    backward = forward - velocity
    forward += diffusive
    backward += diffusive
    return forward, backward


def right_share(velocity: Array, conductance: Array | float) -> Array:
    """−B′(z), the share ω in ∂F/∂v = (1 − ω) ρ_L + ω ρ_R."""
    z, bernoulli = _bernoulli(velocity, conductance)
    upwinding = np.where(z < 1e-3, z / 6, 0.5 - bernoulli * (bernoulli + z - 1) / z)
    return 0.5 - np.copysign(upwinding, velocity)
