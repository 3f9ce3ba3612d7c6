"""The adjoint sweep, which gives the derivative of the forward sweep's own cost.

In a game, it is that of what one agent pays while all the densities stay as they are.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.model.part import Derivative, Frozen
from mfpetsc.parallel.petsc import stage
from mfpetsc.schemes.conservative.schedule import Path
from mfpetsc.schemes.conservative.scheme import Conservative


@dataclass(slots=True, eq=False)
class Linearised:
    """What the sweep has found for a `population` in a `substep` of step `index`. `adjoint` is ψ in its middle."""

    index: int
    substep: int
    population: int
    frozen: Frozen
    derivative: Derivative
    adjoint: Array


def adjoint_sweep(
    scheme: Conservative, path: Path, tolerance: float, collect: Callable[[Linearised], None], final: Array | None
) -> None:
    """Fill in the path's adjoint and feedback, and hand each substep to `collect`, the last first. Collective.

    `final` is ψ(T), if that is not the price of the terminal cost.
    """
    system, holding, schedule = scheme.system, scheme.level.holding, path.schedule
    nodes, lengths, count = path.nodes, schedule.lengths, len(schedule)
    decompositions, path.decompositions = path.decompositions or [None] * (count * len(holding)), []
    adjoint = np.empty_like(path.density)
    feedbacks = np.zeros(adjoint[1:].shape, np.float32) if system.reads_density and not system.is_game else None
    externality = np.zeros((count + 1, *holding.shape)) if system.reads_density and system.is_game else None
    adjoint[-1] = (system.price(None, nodes[-1]) if final is None else final) * holding
    # `later` is ∂J/∂mⱼ₊₁. It differs from ψ(tⱼ₊₁) by what those masses add to the cost of the substep before them.
    later = adjoint[-1] + lengths[-1] / 2 * system.price(schedule.times[-1], nodes[-1]) * holding
    later_feedback, earlier = np.zeros(1), np.empty(later.shape)
    with stage("backward"):
        for j in reversed(range(count)):
            k, derivatives = schedule.owner[j], list[Derivative]()
            for p, frozen in reversed(list(enumerate(scheme.freeze(schedule, j, nodes, path.control)))):
                model, stepper = scheme.models[p], scheme.steppers[p]
                masses = partial(np.multiply, nodes[j][p], scheme.cells.volume)
                stepper.load(motion := model.motion(frozen), lengths[j])
                earlier[p], sensitivity = stepper.pull_back(motion, later[p], masses, decompositions.pop(), tolerance)
                derivatives.insert(0, model.derivative(frozen, sensitivity))
                collect(Linearised(k, j, p, frozen, derivatives[0], (earlier[p] + later[p]) / 2))
            feedback = system.feedback(derivatives)
            if feedbacks is not None:
                feedbacks[k] += feedback
            elif externality is not None:
                externality[j] += (1 + schedule.reach[j]) * feedback
                externality[j - 1] -= schedule.reach[j] * feedback
                feedback[:] = 0
            later = earlier + feedback
            if system.is_linear:
                np.subtract(later, later_feedback, out=adjoint[k])
            else:
                price = system.price(schedule.after[j], nodes[j]) * holding
                np.subtract(later + lengths[j] / 2 * price, later_feedback, out=adjoint[k])
            later_feedback = schedule.reach[j] * feedback
            np.add(adjoint[k], later_feedback, out=later)
            if j and not system.is_linear:
                if schedule.before[j] != schedule.after[j]:
                    price = system.price(schedule.before[j], nodes[j]) * holding
                later += lengths[j - 1] / 2 * price
            scheme.on_step("backward", count - j, count)
    scheme.team.check()
    path.adjoint, path.feedback, path.externality = adjoint, feedbacks, externality
