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
from mfpetsc.equations.step import Moments
from mfpetsc.model.hamiltonian import Hamiltonian
from mfpetsc.model.term import Derivative
from mfpetsc.parallel.petsc import stage


@dataclass(slots=True, eq=False)
class Linearised:
    """What the sweep has found for a population in a substep. `value` is ψ in its middle, and `effort` is L."""

    substep: int
    population: int
    hamiltonian: Hamiltonian
    control: Array
    moments: Moments
    value: Array
    effort: Array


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
    decompositions = flow.decompositions or [None] * (count * len(holding))
    flow.decompositions = []
    adjoint = np.empty_like(flow.density)
    feedbacks = np.zeros(adjoint[1:].shape, np.float32) if system.reads_density and not system.is_game else None
    has_merit = system.reads_density and system.is_game and not restart  # Only a game's merit needs the externality.
    externality = np.zeros((count + 1, *holding.shape)) if has_merit else None

    def marginal(time: float, j: int) -> Array:
        return system.marginal(system.running, time, nodes[j]) * holding

    def step_back(j: int, later: Array) -> tuple[Array, Array]:
        """ψ at the substep's start, and what J gains from its frozen density."""
        earlier, derivatives = np.empty(later.shape), dict[int, Derivative]()
        for p, frozen in reversed(list(enumerate(chain.freeze(schedule, j, nodes)))):
            model, stepper = chain.models[p], chain.steppers[p]
            hamiltonian = model.hamiltonian(frozen)
            control = flow.control[schedule.owner[j], p].astype(float)
            stepper.load(hamiltonian, control, frozen.length)
            masses = partial(np.multiply, nodes[j][p], chain.cells.volume)
            earlier[p], moments = stepper.pull_back(later[p], masses, decompositions.pop(), tolerance)
            if model.reads_density and (has_merit or feedbacks is not None):
                sensitivity = hamiltonian.sensitivity(control, moments.rises, moments.occupancy, moments.at_stake)
                derivatives[p] = model.derivative(frozen, sensitivity)
            collect(Linearised(j, p, hamiltonian, control, moments, (earlier[p] + later[p]) / 2, stepper.effort))
        return earlier, system.feedback(derivatives)

    adjoint[-1] = final * holding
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
