"""The adjoint sweep, which gives the derivative of the forward sweep's own cost."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.model.part import Derivative, Frozen, Sensitivity
from mfpetsc.parallel.petsc import stage
from mfpetsc.schemes.base import Trajectory
from mfpetsc.schemes.conservative.scheme import Conservative


@dataclass(frozen=True, eq=False)
class Linearised:
    """What the sweep has found in step `index`. `adjoint` is ψ in its middle."""

    index: int
    frozen: Frozen
    sensitivity: Sensitivity
    derivative: Derivative
    adjoint: Array


def adjoint_sweep(
    scheme: Conservative, trajectory: Trajectory, tolerance: float, collect: Callable[[Linearised], None]
) -> None:
    """Fill in the trajectory's adjoint, and hand each step to `collect`, the last first. Collective."""
    model, stepper, cells, steps = scheme.model, scheme.stepper, scheme.cells, scheme.steps
    density, count = trajectory.density, len(steps)
    traces, trajectory.traces = trajectory.traces or [None] * count, []
    adjoint = np.empty_like(density)
    adjoint[count] = model.final_price(density[count]) * cells.holding
    # `later` is ∂J/∂mₖ₊₁. It differs from ψ(tₖ₊₁) by what those masses add to the cost of the step before them.
    later = adjoint[count] + steps[-1] / 2 * model.price(scheme.times[count], density[count]) * cells.holding
    later_feedback = np.zeros(1)
    with stage("backward"):
        for k in reversed(range(count)):
            frozen = scheme.freeze(k, density, trajectory.control)
            motion = model.motion(frozen)
            step = stepper.load(motion, steps[k], tolerance)
            masses = density[k] * cells.volume
            earlier, sums = scheme.propagator.pull_back(later, masses, traces.pop(), step, stepper.contract)
            sensitivity = stepper.sensitivity(motion, sums)
            derivative = model.derivative(frozen, sensitivity)
            collect(Linearised(k, frozen, sensitivity, derivative, (earlier + later) / 2))
            feedback = derivative.masses * cells.holding
            price = model.price(scheme.times[k], density[k]) * cells.holding
            adjoint[k] = earlier + feedback + steps[k] / 2 * price - later_feedback
            later_feedback = scheme.reach[k] * feedback
            later = adjoint[k] + later_feedback + (steps[k - 1] / 2 * price if k else 0)
            scheme.on_step("backward", count - k, count)
    scheme.team.check()
    trajectory.adjoint = adjoint
