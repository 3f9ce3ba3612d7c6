"""Average a function over those cells in which it jumps. Sampling a jump would cost an order."""

from collections.abc import Callable, Sequence
from itertools import product

import numpy as np

from mfpetsc.arrays import Array, Index, Values

Sampler = Callable[[Sequence[Values], Index], Array]
"""Gives a function at (offsets from the centres, in cells, per axis; an index that selects cells)."""


def average_jumps(sample: Sampler, centres: Array, dimension: int, scale: float) -> Array:
    """Return the flat `centres` with averages put in. Jumps under 1% of `scale` are left alone."""
    corners = [sample(corner, slice(None)) for corner in product((-0.4999, 0.4999), repeat=dimension)]
    suspects = np.flatnonzero(np.abs(sum(corners) / len(corners) - centres) > 0.01 * scale / len(corners))
    count = (128, 12, 6)[dimension - 1]
    probes = [p.reshape(-1, 1) for p in np.meshgrid(*[(np.arange(count) + 0.5) / count - 0.5] * dimension)]
    averaged = np.array(centres)
    chunk = (1 << 18) // count**dimension
    for start in range(0, len(suspects), chunk):
        cells = suspects[start : start + chunk]
        values = sample(probes, cells)
        cube = values.reshape((count,) * dimension + (-1,))
        steps = [np.abs(np.diff(cube, axis=a)).reshape(-1, len(cells)).max(axis=0) for a in range(dimension)]
        jumps = np.max(steps, axis=0) > np.maximum(0.5 * np.ptp(values, axis=0), 0.01 * scale)
        jumps &= np.abs(values).max(axis=0) < 10 * scale  # A singularity is no jump, and may have no average.
        averaged[cells[jumps]] = values.mean(axis=0)[jumps]
    return averaged
