"""The local time error of a substep: the share of a population that it misplaces because ρ* is not its density.

A search could profit from that error, so the steps are cut into substeps until it is small. All is collective.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.equations.chain import Chain
from mfpetsc.equations.flow import Flow
from mfpetsc.equations.schedule import MOST_SUBSTEPS, Schedule

LARGEST_ERROR = 0.02
_MOST_GROWTH = 4
"""Of a piece's substeps at one time. A large error is no guide to how it will fall."""
_STRIDE, _LARGEST_MISSES = 8, 3
"""Screening measures every so many substeps, and so many more at which ρ* misses ρ most."""
_NEGLIGIBLE = LARGEST_ERROR / 16


def local_errors(chain: Chain, flow: Flow) -> Array:
    """By piece, the largest of any substep and population."""
    if flow.local_errors is None:
        errors = np.zeros(len(flow.schedule))
        if not all(model.reads_linearly for model in chain.models):
            errors = measure(chain, flow, np.arange(len(errors)))
        elif chain.system.reads_density:
            errors = _screened(chain, flow)
        flow.local_errors = np.maximum.reduceat(errors, flow.schedule.starts[:-1])
    return flow.local_errors


def measure(chain: Chain, flow: Flow, substeps: Array) -> Array:
    """τ ‖(Q(ρ) − Q(ρ*))ᵀ m‖₁ per unit of mass, with ρ and m in the middle of each substep."""
    grid, errors = chain.grid, np.zeros((len(substeps), len(chain.models)))
    rates = np.empty((2, 2, len(grid.axes), *grid.shape))
    for row, j in zip(errors, substeps, strict=True):
        frozen = chain.freeze(flow.schedule, j, flow.nodes)
        middle = (flow.nodes[j] + flow.nodes[j + 1]) / 2
        for p, (model, coupling) in enumerate(zip(chain.models, chain.couplings(middle), strict=True)):
            if model.reads_density:
                control = flow.control[flow.schedule.owner[j], p]
                model.hamiltonian(frozen[p]).rates(control, *rates[0])
                model.hamiltonian(replace(frozen[p], coupling=coupling)).rates(control, *rates[1])
                forward, backward = (rates[1] - rates[0]) * (middle[p] * chain.cells.volume)
                fluxes = [forward[axis] - grid.ahead(backward[axis], axis) for axis in grid.axes]
                outflow = sum(grid.blend(flux, axis, 1.0, -1.0, -1) for axis, flux in enumerate(fluxes))
                row[p] = frozen[p].length * np.abs(outflow).sum()
    chain.team.check()
    return (chain.team.sum(errors) / chain.level.masses).max(axis=1)


def _screened(chain: Chain, flow: Flow) -> Array:
    """An error is the substep's length times ∫|ρ* − ρ|, its miss, times a factor.

    That must change slowly, which a control or a threshold in the velocity would prevent. So the factor is sampled,
    and an error is left at its bound if that is negligible even with the largest.
    """
    misses = _misses(chain, flow)
    chosen = np.union1d(np.arange(0, len(misses), _STRIDE), [*np.argsort(misses)[-_LARGEST_MISSES:], len(misses) - 1])
    found = measure(chain, flow, chosen)
    errors = misses * (found / (misses[chosen] + 1e-300)).max()
    rest = np.setdiff1d(np.flatnonzero(errors > _NEGLIGIBLE), chosen)
    errors[chosen] = found
    errors[rest] = measure(chain, flow, rest)
    return errors


def _misses(chain: Chain, flow: Flow) -> Array:
    schedule = flow.schedule
    misses, before = np.empty((len(schedule), len(chain.models))), np.zeros(1)
    for j, (start, end) in enumerate(pairwise(flow.nodes)):
        change = end - start
        misses[j] = chain.local_sums(np.abs(change - 2 * schedule.reach[j] * before))
        before = change
    return (chain.team.sum(misses) / chain.level.masses).max(axis=1) * schedule.lengths / 2


def finer_schedule(chain: Chain, flow: Flow) -> Schedule | None:
    """More substeps in the pieces whose error is too large, or None if there are none or no more can be had."""
    errors, counts = local_errors(chain, flow), flow.schedule.counts
    if errors.max() <= LARGEST_ERROR:
        return None
    # The error falls like the cube of a substep. Aim at half the limit, so that the next control fits too.
    growth = np.cbrt(2 * errors / LARGEST_ERROR).clip(1, _MOST_GROWTH)
    wanted = np.maximum(np.ceil(counts * growth).astype(int).clip(max=MOST_SUBSTEPS), counts)
    if wanted.sum() > chain.most_substeps or (wanted == counts)[errors > LARGEST_ERROR].all():
        return None
    return flow.schedule.with_counts(wanted)
