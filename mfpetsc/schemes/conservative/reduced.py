"""J as a function of the control alone: the sweeps as an optimiser sees them."""

from dataclasses import dataclass

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.optimize.objective import Gradient, Objective
from mfpetsc.schemes.base import Trajectory
from mfpetsc.schemes.conservative.adjoint import Linearised, adjoint_sweep
from mfpetsc.schemes.conservative.scheme import Conservative

_VACUUM = 1e-5
"""ε, as a share of the typical density: below it, N follows γu + s∇ψ and not the cost."""


@dataclass(frozen=True)
class Precision:
    """The tolerances of the actions in each sweep, and the memory for keeping Krylov bases between them."""

    forward: float = 1e-9
    backward: float = 1e-9
    trace_bytes: float = 0.0

    @classmethod
    def of_search(cls, tolerance: float, trace_bytes: float, final: bool) -> "Precision":
        """Enough for a search of this tolerance. Only a `final` density must conserve mass to 1e-7."""
        forward = 1e-9 if final else float(np.clip(tolerance / 1000, 1e-9, 1e-7))
        return cls(forward, float(np.clip(tolerance / 100, 1e-9, 1e-6)), trace_bytes)


class ReducedCost(Objective[Trajectory]):
    def __init__(self, scheme: Conservative, precision: Precision) -> None:
        super().__init__(scheme.team, scheme.problem.control_bounds, scheme.model.gamma)
        self.scheme, self.precision = scheme, precision

    def forward(self, control: Array) -> Trajectory:
        return self.scheme.forward(control, self.precision.forward, self.precision.trace_bytes)

    def backward(self, state: Trajectory) -> Gradient:
        """∂J/∂u, and N = (∂J/∂u + ε(γu + s∇ψ)) / (ρ + ε) per unit of volume and time."""
        scheme, level = self.scheme, self.scheme.level
        gradient = Gradient.empty(scheme.control_shape, level.mass * scheme.times[-1])
        vacuum = _VACUUM * level.typical_density * level.cells.edge_volume

        def collect(step: Linearised) -> None:
            k, derivative, empty = step.index, step.derivative.control, step.frozen.length * vacuum
            in_vacuum = self.convexity * (state.control[k] - scheme.model.best_control(step.frozen, step.adjoint))
            occupancy = np.maximum(step.sensitivity.occupancy, 0)
            weight = occupancy + empty + 1e-300
            gradient.derivative[k] = derivative
            gradient.direction[k] = (derivative + empty * in_vacuum) / weight
            gradient.weight[k] = weight / gradient.scale
            gradient.trust[k] = occupancy / weight

        adjoint_sweep(scheme, state, self.precision.backward, collect)
        return gradient

    def step_limit(self, state: Trajectory, gradient: Gradient) -> float:
        """The speed that the whole of J would pay for, or twice the largest mean speed at any time."""
        scheme = self.scheme
        sums = [
            (np.vdot(weight * trust * u, u), np.vdot(weight, trust) / len(u))
            for weight, trust, u in zip(gradient.weight, gradient.trust, state.control, strict=True)
        ]
        effort, mass = scheme.team.sum(np.array(sums, float)).T
        fastest = np.sqrt((effort / (mass + 1e-3 * mass.max() + 1e-300)).max())
        paid_for = np.sqrt(2 * abs(state.cost) / (self.convexity * gradient.scale))
        crossing = max(scheme.grid.mesh.lengths) / scheme.times[-1]
        return float(max(paid_for, 2 * fastest, 0.05 * crossing))
