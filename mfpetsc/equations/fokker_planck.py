"""The Fokker–Planck equation m′ = Qᵀm: the forward sweep, which gives a control's flow and its cost. Collective."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import count

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.equations.books import Books, net_gain
from mfpetsc.equations.chain import Chain
from mfpetsc.equations.flow import Flow
from mfpetsc.equations.queues import stable_count
from mfpetsc.equations.schedule import Nodes, Schedule
from mfpetsc.errors import BreakdownError
from mfpetsc.exponential.decomposition import KrylovDecomposition
from mfpetsc.exponential.propagator import Keep
from mfpetsc.parallel.petsc import stage
from mfpetsc.space.couplings import Given

Restart = Callable[[int, Array], Array]
"""Is given a step and a field at its end, and gives that from which a sweep goes on."""
TIGHT = 1e-9
"""The actions' tolerance in the sweeps of a result."""
_BYTES_PER_MOVE = 6
"""The bases give way by so much for each value of the control. They save a tenth of the time, and where that takes
all their room, memory counts for more."""
_LOST = 1e-3
"""A sweep that loses track of this share of the mass has broken down."""


@dataclass(frozen=True)
class Precision:
    """The tolerances of the actions in each sweep, and the memory for keeping Krylov bases between them."""

    forward: float = TIGHT
    backward: float = TIGHT
    basis_bytes: float = 0.0


def sweep(
    chain: Chain,
    control: Array,
    schedule: Schedule,
    precision: Precision,
    restart: Restart | None = None,
    is_damped: bool = True,
    prices: Array | None = None,
    is_paced: bool = False,
) -> Flow:
    """If it `is_paced`, the flow's schedule may have more substeps: those that its jams turn out to need."""
    level, volume = chain.level, chain.cells.volume
    rooms, prices = [own.room for own in level.populations], chain.given_prices if prices is None else prices
    course = chain.course(control, schedule, prices)
    nodes = Nodes(schedule, lambda slices: level.allocate((slices, *level.initial.shape)), course)
    nodes[0] = density = level.initial * level.holding
    books = Books(chain)
    costs, added = np.zeros((2, len(rooms)))
    paced_from = schedule if is_paced and schedule.has_jams else None
    if paced_from:
        schedule = _paced(chain, schedule, 0, nodes, control, prices)
    at_nodes = chain.node_costs(schedule, 0, density, nodes) + _first_tolls(chain)
    decompositions: list[list[KrylovDecomposition] | None] = []
    per_rank = chain.grid.mesh.size / chain.team.size  # Alike on every rank, since all must keep the same bases.
    spare_bytes = precision.basis_bytes - _BYTES_PER_MOVE * math.prod(chain.control_shape[:3]) * per_rank
    with stage("forward"):
        for j in count():
            if j == len(schedule):
                break
            masses, moves = density * volume, control[schedule.owner[j]]
            chain.advance_states(schedule, j, nodes)
            pieces = chain.freeze(schedule, j, nodes)
            before, after = chain.system.switching.halves(pieces, schedule.lengths[j])
            books.switch(before, masses)
            for p, frozen in enumerate(pieces):
                room_for_one = spare_bytes / (len(schedule) * len(rooms) - len(decompositions))
                keep = Keep(precision.backward, room_for_one) if spare_bytes > 0 else None
                damping = chain.models[p].damped(frozen) if is_damped else None
                chain.steppers[p].load(chain.models[p].hamiltonian(frozen), moves[p], frozen.length, damping)
                books.prepare(p, frozen)
                moved = chain.steppers[p].transport(masses[p], precision.forward, keep)
                masses[p] = moved.masses
                books.enter(p, frozen, moved)
                costs[p] += moved.cost
                decompositions.append(moved.decompositions)
                for decomposition in moved.decompositions or ():
                    spare_bytes -= len(decomposition.basis) * decomposition.basis.itemsize * per_rank
            books.switch(after, masses)
            books.close_substep()
            density = np.multiply(masses, level.per_volume, out=masses)
            if restart and j + 1 == schedule.first[schedule.owner[j] + 1]:
                arrived, density = density, restart(schedule.owner[j], density)
                added += chain.local_sums(density - arrived)
            nodes[j + 1] = density
            if paced_from and j + 1 in schedule.starts[:-1]:
                schedule = _paced(chain, schedule, j + 1, nodes, control, prices)
            at_nodes += chain.node_costs(schedule, j + 1, density, nodes)
            chain.on_step("forward", j + 1, len(schedule))
    costs += at_nodes
    totals, at_nodes, exited, exchanged = _balanced(chain, density, nodes.final, costs, at_nodes, books, added)
    return Flow(
        control,
        nodes.density,
        totals,
        exited,
        prices=prices,
        exchanged=exchanged,
        departures=(schedule.times, chain.team.sum(np.array(books.departures))) if chain.problem.exits else None,
        decompositions=decompositions,
        states=nodes.course.states[schedule.first] if nodes.course else None,
        schedule=schedule,
        nodes=nodes,
        paced_from=paced_from,
        node_cost=float(at_nodes.sum()),
        tolerance=precision.forward,
    )


def _paced(chain: Chain, schedule: Schedule, j: int, nodes: Nodes, control: Array, prices: Array) -> Schedule:
    """With enough substeps in the piece that starts at node j. The `nodes` get room for them."""
    piece, counts = int(np.searchsorted(schedule.starts, j)), schedule.counts.copy()
    more = stable_count(chain, schedule, piece, nodes, control, nodes[j]) - counts[piece]
    if more <= 0 or len(schedule) + more > chain.most_substeps:
        return schedule
    counts[piece] += more
    schedule = schedule.with_counts(counts)
    nodes.insert(j, more)
    nodes.course = chain.course(control, schedule, prices)
    return schedule


def _first_tolls(chain: Chain) -> Array:
    """By population, this rank's part of what those pay who start within an exit."""
    return chain.local_sums(chain.tolls(0.0, chain.level.initial) * chain.level.initial)


def _balanced(
    chain: Chain, final: Array, given: Given | None, costs: Array, at_nodes: Array, books: Books, added: Array
) -> tuple[Array, Array, Array, Array]:
    """The costs and the books, summed over the ranks, once the mass is accounted for. Restarts have `added` some."""
    level, system = chain.level, chain.system
    closed = np.array([population.room.is_closed for population in level.populations])
    at_stake = np.zeros(len(closed))
    if closed.any():
        at_stake = closed * chain.local_sums(system.marginal(system.terminal, chain.horizon, final, given) * final)
    chain.team.check()
    figures = [costs, at_nodes, at_stake, chain.local_sums(final) - added, books.exchanged, books.exited]
    sums = chain.team.sum(np.column_stack(figures))
    (costs, at_nodes, at_stake, masses), exchanged, exited = sums[:, :4].T, sums[:, 4:8], sums[:, 8:]
    found = masses + exited.sum(axis=1) - net_gain(exchanged)
    sizes = np.maximum(level.masses, np.abs(exchanged).max(axis=1))
    if not ((abs(found - level.initial_masses) < _LOST * sizes).all() and np.isfinite(costs).all()):
        raise BreakdownError(
            f"the forward sweep broke down: of a mass of {level.initial_masses.sum():.6g}, {found.sum():.6g} is "
            f"accounted for, at a cost of {costs.sum():.6g}. Use more time steps, or a tighter -mfn_tol"
        )
    # Or a large constant in c would magnify the error of mass.
    return costs - at_stake * (masses / level.masses - 1), at_nodes, exited, exchanged


def deviate(chain: Chain, flow: Flow, control: Array, tolerance: float) -> tuple[float, Array]:
    """What agents pay who follow a control while all others make the flow, and their final density."""
    schedule, level = flow.schedule, chain.level
    density, cost = flow.nodes[0].copy(), float(_first_tolls(chain).sum())

    def at_node(j: int) -> float:
        return float(chain.local_sums(chain.node_marginal(schedule, j, flow.nodes[j], flow.nodes) * density).sum())

    with stage("forward"):
        for j in range(len(schedule)):
            cost += at_node(j)
            pieces, masses = chain.freeze(schedule, j, flow.nodes), density * level.cells.volume
            before, after = chain.system.switching.halves(pieces, schedule.lengths[j])
            before.forward(masses)
            for p, frozen in enumerate(pieces):
                moves = control[schedule.owner[j], p]
                chain.steppers[p].load(chain.models[p].hamiltonian(frozen), moves, frozen.length)
                moved = chain.steppers[p].transport(masses[p], tolerance)
                masses[p] = moved.masses
                cost += moved.cost
            after.forward(masses)
            density = masses * level.per_volume
            chain.on_step("forward", j + 1, len(schedule))
    cost += at_node(len(schedule))
    chain.team.check()
    return chain.team.sum(cost), density
