"""Seeded smooth controls, for testing a gradient and for kicking a search."""

from collections.abc import Sequence

import numpy as np

from mfpetsc.arrays import Array, Values
from mfpetsc.schemes.base import Scheme


def smooth_control(scheme: Scheme, seed: int) -> Array:
    """Random waves, the same on any number of ranks, that would move mass a fifth of the way across."""
    mesh, horizon = scheme.grid.mesh, scheme.times[-1]
    waves = np.random.default_rng(seed).uniform(-3, 3, (*scheme.control_shape[1:3], 3, mesh.dimension + 2))

    def component(population: int, axis: int, time: float, positions: Sequence[Array]) -> Values:
        scaled = [2 * p / length for p, length in zip(positions, mesh.lengths, strict=True)] + [time / horizon, 1]
        total = sum(np.sin(sum(k * s for k, s in zip(wave, scaled, strict=True))) for wave in waves[population, axis])
        return 0.15 * mesh.lengths[axis] / horizon * total

    return scheme.sample_control(component)
