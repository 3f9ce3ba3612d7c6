"""The lag of a substep: the share of a population that it misplaces because ρ* is not its density."""

from collections.abc import Callable

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.schemes.conservative.schedule import Schedule

LARGEST_LAG = 0.02
MOST_SUBSTEPS = 128
"""Of one piece."""
_STRIDE, _NEGLIGIBLE = 8, LARGEST_LAG / 16


def screened(misses: Array, measure: Callable[[Array], Array]) -> Array:
    """All lags, from those that `measure` gives for chosen substeps.

    A lag is the substep's length times ∫|ρ* − ρ|, its miss, times a factor. That must change slowly, which a control
    or a threshold in the velocity would prevent. It is sampled evenly and at the largest misses. A lag is left at its
    bound if that is negligible even with the largest factor.
    """
    chosen = np.union1d(np.arange(0, len(misses), _STRIDE), [*np.argsort(misses)[-3:], len(misses) - 1])
    found = measure(chosen)
    lags = misses * (found / (misses[chosen] + 1e-300)).max()
    rest = np.setdiff1d(np.flatnonzero(lags > _NEGLIGIBLE), chosen)
    lags[chosen], lags[rest] = found, measure(rest)
    return lags


def finer_schedule(schedule: Schedule, lags: Array, most: int) -> Schedule | None:
    """More substeps in the pieces that lag, or None if none does or if no more can be had within `most` in all."""
    counts = schedule.counts
    if lags.max() <= LARGEST_LAG:
        return None
    # The lag falls like the cube of a substep. Aim at half the limit, so that the next control fits too.
    wanted = np.ceil(counts * np.cbrt(2 * lags / LARGEST_LAG).clip(1, 4)).astype(int).clip(max=MOST_SUBSTEPS)
    wanted = np.maximum(wanted, counts)
    if wanted.sum() > most or (wanted == counts)[lags > LARGEST_LAG].all():
        return None
    return schedule.with_counts(wanted)
