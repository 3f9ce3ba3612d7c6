"""Signs that a level does not resolve a flow, or that a flow is not what its user meant. Collective."""

from collections.abc import Iterator

import numpy as np

from mfpetsc.arrays import AXES, Array
from mfpetsc.equations.chain import Chain
from mfpetsc.equations.flow import Flow
from mfpetsc.equations.local_error import is_unresolved
from mfpetsc.model.selectivity import jam_density, standstill
from mfpetsc.model.term import Frozen
from mfpetsc.problem.expressions.calculus import evaluate
from mfpetsc.space.level import DiscretePopulation

_SAMPLED_STEPS = 8
UPWINDING, _NO_NOISE = 2, 100
"""The cell Péclet number from which a move is upwinded, and the most that one cell counts for."""
_MOST_MOVED = 0.4
"""The share of the mass that may change its place in one step."""
_OVERFILLED = 1.1
"""The multiple of a jam density that the frozen density explains."""
_HASTY = 1.15
"""The multiple of the peak flow that a little noise explains."""
_SPANS, _IDLE, _FEW = 10, 0.1, 0.01
"""Exits are idle if the last of so many spans of time has this share of the busiest one's flow. So few may stay."""


def _peclet_numbers(chain: Chain, p: int, frozen: Frozen, control: Array) -> Array:
    velocity, diffusion = chain.models[p].hamiltonian(frozen).motion(control)
    for axis, (own, sigma) in enumerate(zip(velocity, chain.problem.populations[p].sigma, strict=True)):
        np.abs(own, out=own)
        own *= chain.cells.open[axis] * (not sigma.is_zero) * chain.cells.lengths[axis]
        own /= diffusion[axis] + 1e-200
    return np.asarray(velocity.max(axis=0).clip(max=_NO_NOISE))


def peclet_number(chain: Chain, flow: Flow) -> float:
    """The mean of |v|h/D where the mass is, over a few steps. Of several populations it gives the largest.

    An axis without noise does not count: nothing is there to resolve, and the error bar knows its order.
    """
    sums = np.zeros((2, len(chain.models)))
    for j in np.unique(np.linspace(0, len(flow.schedule) - 1, _SAMPLED_STEPS).astype(int)):
        for p, frozen in enumerate(chain.freeze(flow.schedule, j, flow.nodes)):
            masses = np.abs(flow.nodes[j][p]) * chain.cells.volume
            numbers = _peclet_numbers(chain, p, frozen, flow.control[flow.schedule.owner[j], p])
            sums[:, p] += np.vdot(numbers, masses), masses.sum()
    chain.team.check()
    weighted, total = chain.team.sum(sums)
    return float((weighted / (total + 1e-300)).max())


def _unresolved_motion(chain: Chain, flow: Flow) -> Iterator[str]:
    level, density = chain.level, flow.density
    if (peclet := peclet_number(chain, flow)) > UPWINDING:
        yield (
            f"the grid does not resolve the diffusion (cell Péclet number {peclet:.3g}), so it smears the density "
            "more than sigma does. Raise domain.points"
        )
    most = np.max([level.integrate_each(own) for own in density], axis=0) if chain.problem.is_open else 0.0
    changes = [level.integrate_each(np.abs(density[k + 1] - density[k])) for k in range(len(density) - 1)]
    if (moved := (changes / (2 * np.maximum(level.masses, most))).max()) > _MOST_MOVED:
        yield (
            f"the time steps do not resolve the motion: {moved:.0%} of the mass moves in one. "
            "Raise time.steps, or time.grading if it happens at the start"
        )


def doubts(chain: Chain, flow: Flow) -> Iterator[str]:
    if not (chain.problem.has_walkers and chain.problem.solver.levels != 1):  # They never do, and the bars count it.
        yield from _unresolved_motion(chain, flow)
    if is_unresolved(chain, flow):
        cause = (
            "switching, or what depends on the density," if chain.system.switching else "what depends on the density"
        )
        yield (f"{cause} acts faster than even the substeps can follow, so the density may be wrong. Raise time.steps")
    for population in chain.level.populations:
        yield from _overfilling(population, flow)


def _overfilling(population: DiscretePopulation, flow: Flow) -> Iterator[str]:
    own = population.definition
    jams = [jam_density(population), *(standstill(population, term) for term in own.drift if own.exchange.inflows)]
    if not (jam := max(filter(None, jams), default=None)):
        return
    peak = population.team.max(max(float(at_time[population.index].max()) for at_time in flow.density))
    if peak > _OVERFILLED * jam and own.exchange.inflows:
        yield (
            f"the density reaches {peak:.3g}, although nobody moves at {jam:.3g}: {own.exchange.inflows[-1].label} "
            f"goes on feeding a full place. Lower it, or multiply it by max(1 - rho / {jam:.3g}, 0)"
        )
    elif peak > _OVERFILLED * jam:
        key = "domain.points" if population.level.problem.is_stationary else "time.steps"
        yield (
            f"the density reaches {peak:.3g}, and {own.key('model.selectivity')} changes sign at {jam:.3g}. "
            f"Raise {key}, and write max(..., 0) if the control should not act backwards"
        )


def hasty_exits(chain: Chain, flow: Flow) -> Iterator[str]:
    """That an exit passes more than walkers at their limit could bring to it."""
    own, (population, *others) = chain.problem.populations[0], chain.level.populations
    critical, selectivity = chain.models[0].critical_density, own.selectivity[0]
    is_plain = selectivity.names == {"rho"} and all(term.is_zero for term in (*own.drift, own.interaction))
    if others or not (
        flow.departures and is_plain and own.controls.limit * critical < np.inf and own.gamma is not None
    ):
        return
    peak = own.controls.limit * critical * float(evaluate(selectivity.node, {"rho": critical}))
    lengths, spans = chain.team.sum(population.room.lengths), np.linspace(0, chain.horizon, _SPANS + 1)
    for index, (door, length, left) in enumerate(zip(chain.problem.exits, lengths, flow.departures[1].T, strict=True)):
        most = np.diff(np.interp(spans, flow.departures[0], left)).max() / spans[1] / (length or np.inf)
        if most > _HASTY * peak:
            yield (
                f"{door.name or f'exit {index}'} passes {most:.3g} per unit of time and of rim, and walkers bring at "
                f"most {peak:.3g}. The mesh and the noise widen it. Give it a capacity"
            )


def stayers(chain: Chain, flow: Flow) -> Iterator[str]:
    """Of an evacuation, in which it only counts who is inside: that people remain, although the doors stand idle."""
    problem, level = chain.problem, chain.level
    if not flow.departures or problem.is_open:
        return
    times, left = flow.departures[0], flow.departures[1].sum(axis=1)
    flows = np.diff(np.interp(np.linspace(0, chain.horizon, _SPANS + 1), times, left))
    if flows[-1] > _IDLE * flows.max() and left[-1] > _FEW * level.mass:
        return
    for own in level.populations:
        costs = own.definition
        names = costs.running.names | costs.terminal.names
        if own.room.is_closed or costs.running.is_zero or not names.isdisjoint({*AXES, *problem.fields}):
            continue
        trapped = own.room.walled_off()
        staying = level.integrate(flow.density[-1, own.index] * (1.0 if trapped is None else ~trapped))
        if staying > _FEW * own.mass:
            yield (
                f"{staying:.3g} of {own.mass:.3g} stay inside, although the exits stand nearly idle at the end. "
                f"Staying is cheaper for them than leaving: raise {costs.key('cost.terminal')}, or time.horizon if "
                "they cannot get there in time"
            )
