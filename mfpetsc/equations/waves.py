"""Seeded smooth controls, for testing a gradient and for kicking a search."""

from collections.abc import Sequence

import numpy as np

from mfpetsc.arrays import Array, Values
from mfpetsc.equations.scheme import Scheme

_WAVES, _SHORTEST = 3, 3
"""So many waves, each with at most so many radians in half of the box or in the horizon."""
_AMPLITUDE = 0.6
"""Of each, in scales of the control. Together they move mass about a fifth of the way across."""


def smooth_control(scheme: Scheme, seed: int) -> Array:
    """Random waves, the same on any number of ranks."""
    mesh, horizon = scheme.grid.mesh, scheme.times[-1]
    shape = (*scheme.scales.shape, _WAVES, mesh.dimension + 2)
    waves = np.random.default_rng(seed).uniform(-_SHORTEST, _SHORTEST, shape)

    def component(population: int, index: int, time: float, positions: Sequence[Array]) -> Values:
        scaled = [2 * p / length for p, length in zip(positions, mesh.lengths, strict=True)] + [time / horizon, 1]
        total = sum(np.sin(sum(k * s for k, s in zip(wave, scaled, strict=True))) for wave in waves[population, index])
        return _AMPLITUDE * scheme.scales[population, index] * total

    return scheme.sample_control(component)
