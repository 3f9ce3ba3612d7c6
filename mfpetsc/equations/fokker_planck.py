"""The Fokker–Planck equation m′ = Qᵀm: the forward sweep, which gives a control's flow and its cost. Collective."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.equations.chain import Chain
from mfpetsc.equations.flow import Flow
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
) -> Flow:
    level, volume, count = chain.level, chain.cells.volume, len(schedule)
    rooms = [population.room for population in level.populations]
    nodes = Nodes(
        schedule, lambda slices: level.allocate((slices, *level.initial.shape)), chain.course(control, schedule)
    )
    nodes[0] = density = level.initial * level.holding
    exited = np.array([room.drained(initial * volume) for room, initial in zip(rooms, level.initial, strict=True)])
    costs, added = np.zeros((2, len(rooms)))
    at_nodes = chain.node_costs(schedule, 0, density, nodes)
    decompositions: list[list[KrylovDecomposition] | None] = []
    spare_bytes = precision.basis_bytes
    per_rank = chain.grid.mesh.size / chain.team.size  # Alike on every rank, since all must keep the same bases.
    with stage("forward"):
        for j in range(count):
            before, density = density, np.empty(density.shape)
            moves = control[schedule.owner[j]]
            chain.advance_states(schedule, j, nodes)
            for p, frozen in enumerate(chain.freeze(schedule, j, nodes)):
                room_for_one = spare_bytes / (count * len(rooms) - len(decompositions))
                keep = Keep(precision.backward, room_for_one) if spare_bytes > 0 else None
                damping = chain.models[p].damped(frozen) if is_damped else None
                chain.steppers[p].load(chain.models[p].hamiltonian(frozen), moves[p], frozen.length, damping)
                moved = chain.steppers[p].transport(before[p] * volume, precision.forward, keep)
                np.multiply(moved.masses, level.per_volume[p], out=density[p])
                if not rooms[p].is_closed:
                    exited[p] += moved.tallies + rooms[p].drained(moved.masses)
                costs[p] += moved.cost
                decompositions.append(moved.decompositions)
                for decomposition in moved.decompositions or ():
                    spare_bytes -= len(decomposition.basis) * decomposition.basis.itemsize * per_rank
            if restart and j + 1 == schedule.first[schedule.owner[j] + 1]:
                arrived, density = density, restart(schedule.owner[j], density)
                added += chain.local_sums(density - arrived)
            nodes[j + 1] = density
            at_nodes += chain.node_costs(schedule, j + 1, density, nodes)
            chain.on_step("forward", j + 1, count)
    totals, at_nodes, exited = _balanced(chain, density, nodes.final, costs + at_nodes, at_nodes, exited, added)
    return Flow(
        control,
        nodes.density,
        totals,
        exited,
        decompositions=decompositions,
        states=nodes.course.states[schedule.first] if nodes.course else None,
        schedule=schedule,
        nodes=nodes,
        node_cost=float(at_nodes.sum()),
        tolerance=precision.forward,
    )


def _balanced(
    chain: Chain, final: Array, given: Given | None, costs: Array, at_nodes: Array, exited: Array, added: Array
) -> tuple[Array, Array, Array]:
    """The costs and the exits, summed over the ranks, once the mass is accounted for. Restarts have `added` some."""
    level, system = chain.level, chain.system
    closed = np.array([population.room.is_closed for population in level.populations])
    at_stake = np.zeros(len(closed))
    if closed.any():
        at_stake = closed * chain.local_sums(system.marginal(system.terminal, chain.horizon, final, given) * final)
    chain.team.check()
    sums = chain.team.sum(np.column_stack([costs, at_nodes, at_stake, chain.local_sums(final) - added, exited]))
    costs, at_nodes, at_stake, masses = sums[:, :4].T
    exited = sums[:, 4:]
    found = masses + exited.sum(axis=1)
    if not ((abs(found - level.masses) < _LOST * level.masses).all() and np.isfinite(costs).all()):
        raise BreakdownError(
            f"the forward sweep broke down: of a mass of {level.mass:.6g}, {found.sum():.6g} is accounted "
            f"for, at a cost of {costs.sum():.6g}. Use more time steps, or a tighter -mfn_tol"
        )
    # Or a large constant in c would magnify the error of mass.
    return costs - at_stake * (masses / level.masses - 1), at_nodes, exited


def deviate(chain: Chain, flow: Flow, control: Array, tolerance: float) -> tuple[float, Array]:
    """What agents pay who follow a control while all others make the flow, and their final density."""
    schedule, level = flow.schedule, chain.level
    density, cost = flow.nodes[0].copy(), 0.0

    def at_node(j: int) -> float:
        return float(chain.local_sums(chain.node_marginal(schedule, j, flow.nodes[j], flow.nodes) * density).sum())

    with stage("forward"):
        for j in range(len(schedule)):
            cost += at_node(j)
            for p, frozen in enumerate(chain.freeze(schedule, j, flow.nodes)):
                moves = control[schedule.owner[j], p]
                chain.steppers[p].load(chain.models[p].hamiltonian(frozen), moves, frozen.length)
                moved = chain.steppers[p].transport(density[p] * level.cells.volume, tolerance)
                density[p] = moved.masses * level.per_volume[p]
                cost += moved.cost
            chain.on_step("forward", j + 1, len(schedule))
    cost += at_node(len(schedule))
    chain.team.check()
    return chain.team.sum(cost), density
