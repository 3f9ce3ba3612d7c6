"""The adjoint equation: the backward sweep that gives the derivative of the forward sweep's own cost.

The adjoint ψ is the value function of the flow's control: the cost that lies ahead of a unit of mass. A planner's
includes what that mass costs the others. In a game it is what one agent pays while all densities stay as they are.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.equations.chain import Chain
from mfpetsc.equations.flow import Flow
from mfpetsc.equations.fokker_planck import Restart
from mfpetsc.model.model import AnyHamiltonian
from mfpetsc.model.switching import Rates
from mfpetsc.model.term import Derivative, Frozen, Moments
from mfpetsc.parallel.petsc import stage
from mfpetsc.space.couplings import Pulled


@dataclass(slots=True, eq=False)
class Linearised:
    """What the sweep has found for a population in a substep. `value` is ψ in its middle, and `effort` is L.

    `pulled` has what a planner's J gains from the controls through the coupling.
    """

    substep: int
    population: int
    frozen: Frozen
    hamiltonian: AnyHamiltonian
    control: Array
    moments: Moments
    value: Array
    effort: Array
    pulled: Pulled


Sweep = Callable[[Flow, Array, float, Callable[[Linearised], None]], None]
"""`adjoint_sweep` of some chain, or what stands in for it."""


def adjoint_sweep(
    chain: Chain,
    flow: Flow,
    final: Array,
    tolerance: float,
    collect: Callable[[Linearised], None],
    restart: Restart | None = None,
) -> None:
    """From ψ(T) = `final`, fill in the flow's adjoint and feedback. `collect` gets each substep, the last first."""
    system, holding, schedule, nodes = chain.system, chain.level.holding, flow.schedule, flow.nodes
    count = len(schedule)
    is_damped = not system.is_game  # The damping serves the density. An agent's own chain has none.
    decompositions = flow.decompositions * (is_damped or not system.is_damped) or [None] * (count * len(holding))
    flow.decompositions, flow.spillover = [], []
    adjoint = np.empty_like(flow.density)
    feedbacks = np.zeros(adjoint[1:].shape, np.float32) if system.reads_density and not system.is_game else None
    has_merit = system.reads_density and system.is_game and not restart  # Only a game's merit needs the externality.
    externality = np.zeros((count + 1, *holding.shape)) if has_merit else None

    def marginal(time: float, j: int) -> Array:
        return system.marginal(system.running, time, nodes[j]) * holding

    at_end = Pulled()
    if nodes.course and not system.is_game:
        system.terminal.first_variation(chain.horizon, nodes[count], nodes.final, at_end)
    by_states = np.array([at_end.numbers.pop(name, 0.0) for name in system.states.names])

    def step_back(j: int, later: Array) -> tuple[Array, Array]:
        """ψ at the substep's start, and what J gains from its frozen density."""
        earlier, derivatives, found = np.empty(later.shape), dict[int, Derivative](), list[Linearised]()
        pieces, pulled = chain.freeze(schedule, j, nodes), at_end if j == count - 1 else Pulled()
        before, after = system.switching.halves(pieces, schedule.lengths[j])
        by_rates: Rates | None = {} if system.switching.reads_density else None
        start = nodes[j]
        if before.pairs:
            before.forward(start := start.copy())
            after.backward(later := later.copy(), nodes[j + 1] * chain.cells.volume, by_rates)
        for p, frozen in reversed(list(enumerate(pieces))):
            model, stepper = chain.models[p], chain.steppers[p]
            hamiltonian = model.hamiltonian(frozen)
            control = flow.control[schedule.owner[j], p].astype(float)
            stepper.load(hamiltonian, control, frozen.length, model.damped(frozen) if is_damped else None)
            masses = partial(np.multiply, start[p], chain.cells.volume)
            earlier[p], moments = stepper.pull_back(later[p], masses, decompositions.pop(), tolerance)
            if model.reads_density and (has_merit or feedbacks is not None):
                derivatives[p] = model.derivative(frozen, hamiltonian, control, moments)
                if model.damping and is_damped:
                    model.damping.pull_back(frozen, moments.rises, derivatives[p])
            value = (earlier[p] + later[p]) / 2
            found.append(Linearised(j, p, frozen, hamiltonian, control, moments, value, stepper.effort, pulled))
        if before.pairs:
            before.backward(earlier, start * chain.cells.volume, by_rates)
        if by_rates:
            system.switching.pull_back(pieces, by_rates, derivatives)
        if system.is_game:
            _set_aside(chain, flow, j, derivatives)
        feedback = system.feedback(pieces, derivatives, pulled)
        if len(by_states) and not system.is_game:
            by_states[:] = system.states.pull_back(pieces[0], by_states, feedback, pulled)
        for each in found:
            collect(each)
        return earlier, feedback * holding

    adjoint[-1] = final * holding + chain.tolls(chain.horizon, nodes[count], nodes.final)
    # `later` is ∂J/∂mⱼ₊₁. It differs from ψ(tⱼ₊₁) by what those masses add to the cost of the substep before them.
    later = adjoint[-1] + schedule.lengths[-1] / 2 * marginal(chain.horizon, count)
    later_feedback = np.zeros(1)
    with stage("backward"):
        for j in reversed(range(count)):
            k, reach = schedule.owner[j], schedule.reach[j]
            if restart and j + 1 == schedule.first[k + 1]:
                later = restart(k, later)
            later, feedback = step_back(j, later)
            if feedbacks is not None:
                # ρ* = (1 + reach) ρⱼ − reach ρⱼ₋₁ hands its feedback to both nodes.
                feedbacks[k] += feedback
                later += feedback - later_feedback
                later_feedback = reach * feedback
            elif externality is not None:
                externality[j] += (1 + reach) * feedback
                externality[j - 1] -= reach * feedback
            if not system.running.is_zero:
                at_node = marginal(schedule.after[j], j)
                later += schedule.lengths[j] / 2 * at_node
            adjoint[k] = later
            later += later_feedback
            if j and not system.running.is_zero:
                if schedule.before[j] != schedule.after[j]:
                    at_node = marginal(schedule.before[j], j)
                later += schedule.lengths[j - 1] / 2 * at_node
            chain.on_step("backward", count - j, count)
    chain.team.check()
    flow.adjoint = adjoint
    flow.feedback = feedbacks
    flow.externality = externality


def _set_aside(chain: Chain, flow: Flow, j: int, derivatives: dict[int, Derivative]) -> None:
    """Move the slopes that do not lead to the densities alone to the flow's spillover."""
    for p, derivative in derivatives.items():
        for name in [name for name in derivative.slopes if chain.problem.couplings[name].is_steered]:
            slope = derivative.slopes.pop(name) * chain.cells.volume
            flow.spillover.append(
                (j, p, name, float(np.sum(slope)) if chain.problem.couplings[name].is_uniform else slope)
            )
