"""The adjoint sweep, which gives the derivative of the forward sweep's own cost."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.model.part import Derivative, Frozen, Sensitivity
from mfpetsc.parallel.petsc import stage
from mfpetsc.schemes.conservative.schedule import Path
from mfpetsc.schemes.conservative.scheme import Conservative


@dataclass(frozen=True, eq=False)
class Linearised:
    """What the sweep has found in a substep of step `index`. `adjoint` is ψ in its middle."""

    index: int
    frozen: Frozen
    sensitivity: Sensitivity
    derivative: Derivative
    adjoint: Array


def adjoint_sweep(
    scheme: Conservative, path: Path, tolerance: float, collect: Callable[[Linearised], None], final: Array | None
) -> None:
    """Fill in the path's adjoint and feedback, and hand each substep to `collect`, the last first. Collective.

    `final` is a price that stands in for the terminal cost.
    """
    model, stepper, cells, schedule = scheme.model, scheme.stepper, scheme.cells, path.schedule
    nodes, lengths, count = path.nodes, schedule.lengths, len(schedule)
    traces, path.traces = path.traces or [None] * count, []
    adjoint = np.empty_like(path.density)
    feedbacks = np.zeros(adjoint[1:].shape, np.float32) if model.reads_density else None
    adjoint[-1] = (model.final_price(nodes[-1]) if final is None else final) * cells.holding
    # `later` is ∂J/∂mⱼ₊₁. It differs from ψ(tⱼ₊₁) by what those masses add to the cost of the substep before them.
    later = adjoint[-1] + lengths[-1] / 2 * model.price(schedule.times[-1], nodes[-1]) * cells.holding
    later_feedback = np.zeros(1)
    with stage("backward"):
        for j in reversed(range(count)):
            k, frozen = schedule.owner[j], scheme.freeze(schedule, j, nodes, path.control)
            motion = model.motion(frozen)
            stepper.load(motion, lengths[j])
            earlier, sensitivity = stepper.pull_back(motion, later, nodes[j] * cells.volume, traces.pop(), tolerance)
            derivative = model.derivative(frozen, sensitivity)
            collect(Linearised(k, frozen, sensitivity, derivative, (earlier + later) / 2))
            feedback = derivative.masses * cells.holding
            if feedbacks is not None:
                feedbacks[k] += feedback
            price = model.price(schedule.after[j], nodes[j]) * cells.holding
            adjoint[k] = earlier + feedback + lengths[j] / 2 * price - later_feedback
            later_feedback = schedule.reach[j] * feedback
            if schedule.before[j] != schedule.after[j]:
                price = model.price(schedule.before[j], nodes[j]) * cells.holding
            later = adjoint[k] + later_feedback + (lengths[j - 1] / 2 * price if j else 0)
            scheme.on_step("backward", count - j, count)
    scheme.team.check()
    path.adjoint, path.feedback = adjoint, feedbacks
