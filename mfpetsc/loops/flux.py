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


def effort_share(velocity: Array, conductance: Array | float) -> Array:
    """The share ω̄ for which v² ((1 − ω̄) ρ_L + ω̄ ρ_R) has the slope 2v ∂F/∂v.

    With that effort, v = −∇ψ is an agent's only local optimum at any Péclet number. With a share that fell faster, a
    steep fence would hold mass for nothing. It uses ∫₀ᶻ B = Li₂(1 − e⁻ᶻ).
    """
    from scipy.special import spence

    z, bernoulli = _bernoulli(velocity, conductance)
    exact = 2 * (spence(np.exp(-z)) - z * bernoulli) / np.maximum(np.abs(velocity) / conductance, 0.01) ** 2
    return 0.5 - np.copysign(np.where(z < 0.01, z / 9 - z**3 / 450, 0.5 - exact), velocity)
