"""The local time error of a substep: the share of a population that it misplaces because ρ* is not its density.

A search could profit from that error, so the steps are cut into substeps until it is small. All is collective.
"""

from dataclasses import replace
from enum import IntEnum
from itertools import pairwise

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.equations.chain import Chain
from mfpetsc.equations.flow import Flow
from mfpetsc.equations.queues import queue_counts
from mfpetsc.equations.schedule import MOST_SUBSTEPS, Schedule
from mfpetsc.model.term import NARROWING, Coefficients

LARGEST_ERROR = 0.02
_LARGEST_OVERSHOOT, _ROOM = 0.02, 0.25
"""In a jam, the most that a cell's density may be off, in critical densities; and during a search, in what is left of
its room."""
_FIRST = 4
"""Under congestion the first substep counts so many times. It alone is of first order, and a rough ρ₀ moves fast."""
_MOST_GROWTH = 4
"""Of a piece's substeps at one time. A large error is no guide to how it will fall."""
_STRIDE, _LARGEST_MISSES = 8, 3
"""Screening measures every so many substeps, and so many more at which ρ* misses ρ most."""
_NEGLIGIBLE = LARGEST_ERROR / 16


class Care(IntEnum):
    """For the end of a queue, which holds little mass but must not pass the jam density."""

    START = 0
    """None: a start or a best response is wilder than the controls that follow, and substeps are never given back."""
    SEARCH = 1
    RESULT = 2


def local_errors(chain: Chain, flow: Flow, care: Care = Care.START) -> Array:
    """By piece, the largest of any substep and population."""
    if flow.local_errors is None:
        errors = np.zeros((len(Care), len(flow.schedule)))
        if chain.system.has_queues and chain.system.is_local:
            pass  # What queues need is found without them.
        elif not all(model.reads_linearly for model in chain.models):
            errors = measure(chain, flow, np.arange(len(flow.schedule)))
        elif chain.system.reads_density:
            errors[:] = _screened(chain, flow)
        if chain.couplings.weights and not chain.system.is_game:
            np.maximum(errors, _miscounts(chain, flow), out=errors)
        if chain.system.switching:
            np.maximum(errors, _of_switching(chain, flow), out=errors)
        flow.local_errors = np.maximum.reduceat(errors, flow.schedule.starts[:-1], axis=1)
    return flow.local_errors[care]


def measure(chain: Chain, flow: Flow, substeps: Array) -> Array:
    """τ ‖(Q(ρ) − Q(ρ*))ᵀ m‖₁ per unit of mass, with ρ and m in the middle of each substep.

    The rows go by `Care`, with which the largest entry in a jam counts too.
    """
    grid, errors = chain.grid, np.zeros((len(substeps), len(chain.models)))
    overshoots = np.zeros((len(substeps), len(Care), len(chain.models)))
    rates = np.empty((2, 2, len(grid.axes), *grid.shape))
    for row, overshoot, j in zip(errors, overshoots, substeps, strict=True):
        frozen = chain.freeze(flow.schedule, j, flow.nodes)
        middle = (flow.nodes[j] + flow.nodes[j + 1]) / 2
        couplings = chain.couplings(middle, given=chain.given(flow.schedule, j, flow.nodes))
        for p, (model, coupling) in enumerate(zip(chain.models, couplings, strict=True)):
            if model.reads_density:
                control = flow.control[flow.schedule.owner[j], p]
                held = model.hamiltonian(frozen[p])
                held.rates(control, *rates[0])
                actual = model.hamiltonian(replace(frozen[p], coupling=coupling))
                actual.rates(control, *rates[1])
                if model.damping:
                    rates[0] += model.damping.rates(frozen[p])
                forward, backward = (rates[1] - rates[0]) * (middle[p] * chain.cells.volume)
                fluxes = [forward[axis] - grid.ahead(backward[axis], axis) for axis in grid.axes]
                outflow = sum(grid.blend(flux, axis, 1.0, -1.0, -1) for axis, flux in enumerate(fluxes))
                if not model.population.room.is_closed:
                    outflow += (actual.loss(control) - held.loss(control)) * middle[p] * chain.cells.volume
                    outflow += held.coefficients.inflow - actual.coefficients.inflow
                row[p] = frozen[p].length * np.abs(outflow).sum() * (_FIRST if model.is_congested and not j else 1)
                if middle[p].max() > model.critical_density:
                    change = frozen[p].length * np.abs(outflow) * chain.level.per_volume[p]
                    change /= 1 + frozen[p].length * rates[1].sum(axis=(0, 1))  # It leaves with the cell's mass.
                    overshoot[Care.SEARCH :, p] = _overshoots(
                        change, middle[p], model.critical_density, actual.coefficients
                    )
    chain.team.check()
    if chain.system.can_jam:
        overshoots = LARGEST_ERROR * chain.team.max(overshoots)
    return np.maximum((chain.team.sum(errors) / chain.level.masses)[:, None], overshoots).max(axis=2).T


def _of_switching(chain: Chain, flow: Flow) -> Array:
    """By substep, the share of the mass that switches twice within it, or otherwise than at the true density."""
    schedule, switching, errors = flow.schedule, chain.system.switching, np.zeros(len(flow.schedule))
    for j, (start, end) in enumerate(pairwise(flow.nodes)):
        frozen, middle, length = chain.freeze(schedule, j, flow.nodes), (start + end) / 2, schedule.lengths[j]
        held = actual = switching.rates(frozen)
        if switching.reads_density:
            couplings = chain.couplings(middle, given=chain.given(schedule, j, flow.nodes))
            actual = switching.rates([replace(own, coupling=c) for own, c in zip(frozen, couplings, strict=True)])
        for (p, q), rate in held.items():
            shares = length**2 / 4 * rate * (rate + held.get((q, p), 0.0)) + length * np.abs(actual[p, q] - rate)
            errors[j] += np.vdot(shares, np.abs(middle[p]) * chain.cells.volume) / chain.level.masses[p]
    chain.team.check()
    return chain.team.sum(errors)


def _miscounts(chain: Chain, flow: Flow) -> Array:
    """By substep, the share ∫|g||ρ* − ρ| / ∫|g|ρ by which an integral of the controls g misses.

    A planner would give a cell a great control, which counts with all of ρ* although the mass leaves at once.
    """
    problem, schedule = chain.problem, flow.schedule
    pairs = [(p, weight) for p, own in enumerate(problem.populations) for weight in problem.weights_of(own)]
    sums = np.zeros((2, len(schedule), len(pairs)))
    for j, (start, end) in enumerate(pairwise(flow.nodes)):
        frozen, middle = chain.freeze(schedule, j, flow.nodes), (start + end) / 2
        for index, (p, weight) in enumerate(pairs):
            size = np.abs(chain.couplings.weights[weight](0.0, frozen[p].coupling.controls)) * chain.cells.volume
            sums[:, j, index] = np.vdot(size, np.abs(frozen[p].density - middle[p])), np.vdot(size, np.abs(middle[p]))
    chain.team.check()
    missed, sizes = chain.team.sum(sums)
    return (missed / (np.maximum(sizes, schedule.lengths @ sizes / chain.horizon) + 1e-300)).max(axis=1)


def _overshoots(change: Array, density: Array, critical: float, coefficients: Coefficients) -> tuple[float, float]:
    """As shares of what is allowed."""
    assert coefficients.congestion is not None
    jammed, allowed = density > critical, _LARGEST_OVERSHOOT * critical
    room = density[jammed] * (1 - coefficients.congestion[:, :, NARROWING][:, :, jammed].max(axis=(0, 1)))
    return (change[jammed] / np.maximum(_ROOM * room, allowed)).max(), change[jammed].max() / allowed


def _screened(chain: Chain, flow: Flow) -> Array:
    """An error is the substep's length times ∫|ρ* − ρ|, its miss, times a factor.

    That must change slowly, which a control or a threshold in the velocity would prevent. So the factor is sampled,
    and an error is left at its bound if that is negligible even with the largest.
    """
    misses = _misses(chain, flow)
    chosen = np.union1d(np.arange(0, len(misses), _STRIDE), [*np.argsort(misses)[-_LARGEST_MISSES:], len(misses) - 1])
    found = measure(chain, flow, chosen)[0]
    errors = misses * (found / (misses[chosen] + 1e-300)).max()
    rest = np.setdiff1d(np.flatnonzero(errors > _NEGLIGIBLE), chosen)
    errors[chosen] = found
    errors[rest] = measure(chain, flow, rest)[0]
    return errors


def _misses(chain: Chain, flow: Flow) -> Array:
    schedule = flow.schedule
    misses, before = np.empty((len(schedule), len(chain.models))), np.zeros(1)
    for j, (start, end) in enumerate(pairwise(flow.nodes)):
        change = end - start
        misses[j] = chain.local_sums(np.abs(change - 2 * schedule.reach[j] * before))
        before = change
    return (chain.team.sum(misses) / chain.level.masses).max(axis=1) * schedule.lengths / 2


def finer_schedule(chain: Chain, flow: Flow, care: Care = Care.START) -> Schedule | None:
    """More substeps in the pieces whose error is too large, or None if there are none or no more can be had."""
    errors, counts = local_errors(chain, flow, care), flow.schedule.counts
    wanted = counts
    if errors.max() > LARGEST_ERROR:
        # The error falls like the cube of a substep. Aim at half the limit, so that the next control fits too.
        growth = np.cbrt(2 * errors / LARGEST_ERROR).clip(1, _MOST_GROWTH)
        grown = np.ceil(counts * growth).astype(int)
        wanted = grown if (counts < MOST_SUBSTEPS)[errors > LARGEST_ERROR].any() else counts
    if chain.system.has_queues:
        wanted = np.maximum(wanted, queue_counts(chain, flow, care == Care.RESULT))
    wanted = np.maximum(wanted.clip(max=MOST_SUBSTEPS), counts)
    return None if wanted.sum() > chain.most_substeps or (wanted == counts).all() else flow.schedule.with_counts(wanted)


def is_unresolved(chain: Chain, flow: Flow) -> bool:
    """Whether a result is far from having the substeps that it needs."""
    is_short = chain.system.has_queues and (queue_counts(chain, flow, False) > flow.schedule.counts).any()
    return bool(is_short or local_errors(chain, flow).max() > 2 * LARGEST_ERROR)
