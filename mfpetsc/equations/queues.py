"""The substeps that queues need. Collective.

In a jam, waves run against the flow, and the frozen density makes them explicit. So there a substep must meet the
condition of Courant, Friedrichs and Lewy. That is known before a sweep, and what else can go wrong shows in the sweep's
own densities and exits. Both are far cheaper to find than the local time error.
"""

import math
from itertools import pairwise

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.equations.chain import Chain
from mfpetsc.equations.flow import Flow
from mfpetsc.equations.schedule import MOST_SUBSTEPS, Nodes, Schedule
from mfpetsc.model.term import Frozen

_COURANT = 0.8
"""The cells that an unhindered agent may cross in a substep, summed over the axes."""
_CROWDED, _THIN = 0.4, 0.03
"""The shares of the critical density from which that holds, and below which a cell's speed does not count."""
_SLACK = 0.7
"""A piece that has this share of the substeps that it needs is no reason for another sweep."""
_DOOR, _OVERFULL = 0.02, 0.005
"""The shares by which an exit may miss its flow over a piece, and by which a jam density may be passed."""
_LOOSER = 5
"""During a search, by this factor."""
_AIM, _MOST_GROWTH = 1.5, 4
"""More substeps are to cut an error so far below its limit, and are at most so many times more at one time."""


def stable_count(chain: Chain, schedule: Schedule, piece: int, nodes: Nodes, control: Array, density: Array) -> int:
    """The substeps that a piece needs at this density."""
    critical = np.array([model.critical_density for model in chain.models])
    if not (chain.team.max(density.reshape(len(density), -1).max(axis=1)) > _CROWDED * critical).any():
        return 1
    start, length = chain.uncut.times[piece], chain.uncut.lengths[piece]
    couplings, crossing = chain.couplings(0 * density, given=chain.given(schedule, schedule.starts[piece], nodes)), 0.0
    for p, (model, coupling) in enumerate(zip(chain.models, couplings, strict=True)):
        velocity, _ = model.hamiltonian(Frozen(start, length, coupling)).motion(control[chain.uncut.owner[piece], p])
        speeds = np.abs(velocity) * chain.cells.open
        cells = sum(own / h for own, h in zip(speeds, chain.grid.mesh.spacing, strict=True))
        crossing = np.max(cells, where=density[p] > _THIN * critical[p], initial=crossing)
    chain.team.check()
    return min(math.ceil(chain.team.max(float(crossing)) * length / _COURANT), MOST_SUBSTEPS)


def queue_counts(chain: Chain, flow: Flow, is_result: bool) -> Array:
    """By piece, no fewer than the flow has."""
    schedule, nodes, system = flow.schedule, flow.nodes, chain.system
    if is_result not in flow.queue_counts:
        ends = (np.maximum(nodes[start], nodes[end]) for start, end in pairwise(schedule.starts))
        stable = np.array([stable_count(chain, schedule, k, nodes, flow.control, own) for k, own in enumerate(ends)])
        if not (schedule.counts < _SLACK * stable).any():
            excess = _overfull(chain, flow) / _OVERFULL
            if system.has_capacities and (is_result or not system.can_jam):
                excess = np.maximum(excess, _door_errors(chain, flow) / _DOOR)
            excess /= 1 if is_result else _LOOSER
            stable = np.ceil(schedule.counts * (_AIM * excess).clip(1, _MOST_GROWTH) * (excess.max() > 1)).astype(int)
        flow.queue_counts[is_result] = np.maximum(schedule.counts, stable)
    return flow.queue_counts[is_result]


def _overfull(chain: Chain, flow: Flow) -> Array:
    """By piece, the share by which a jam density is passed."""
    peaks = chain.team.max(np.array([node.reshape(len(node), -1).max(axis=1) for node in flow.nodes]))
    return np.maximum.reduceat((peaks[1:] / chain.system.jam_densities - 1).max(axis=1), flow.schedule.starts[:-1])


def _door_errors(chain: Chain, flow: Flow) -> Array:
    """By piece, the most that an exit's flow lies beyond those at the substeps' two ends, as a share of its largest."""
    schedule, lengths = flow.schedule, chain.uncut.lengths[:, None]
    at_nodes = np.zeros((2, len(schedule), len(chain.problem.exits)))
    is_steady = not any(
        "t" in term.names for own in chain.problem.populations for term in own.exchange.factors.values()
    )
    for j, (start, end) in enumerate(pairwise(flow.nodes)):
        at_nodes[0, j] = at_nodes[1, j - 1] if j and is_steady else _door_flows(chain, flow, j, start)
        at_nodes[1, j] = _door_flows(chain, flow, j, end)
    chain.team.check()
    assert flow.departures
    taken, ends = np.diff(flow.departures[1], axis=0), chain.team.sum(at_nodes) * schedule.lengths[:, None]
    errors = np.abs(np.add.reduceat(taken - taken.clip(ends.min(axis=0), ends.max(axis=0)), schedule.starts[:-1]))
    flows = np.add.reduceat(taken, schedule.starts[:-1]) / lengths
    largest = np.maximum(flows.max(axis=0), _DOOR * flows.max()) + 1e-300
    is_leaking = [math.isfinite(door.beta) for door in chain.problem.exits]
    return np.asarray((is_leaking * errors / largest / lengths).max(axis=1))


def _door_flows(chain: Chain, flow: Flow, j: int, density: Array) -> Array:
    """This rank's part of each exit's, in substep j at this density."""
    schedule, flows = flow.schedule, np.zeros(len(chain.problem.exits))
    couplings = chain.couplings(density, given=chain.given(schedule, j, flow.nodes))
    for model, coupling in zip(chain.models, couplings, strict=True):
        masses, rates = (
            coupling.density * chain.cells.volume,
            model.leaks(Frozen(schedule.times[j], schedule.lengths[j], coupling)),
        )
        flows += [own @ masses.take(cells) for (cells, _), own in zip(model.population.room.leaks, rates, strict=True)]
    return flows
