"""J as a function of the control alone: the sweeps as an optimiser sees them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.optimize.objective import Gradient, Objective
from mfpetsc.parallel.petsc import Owner
from mfpetsc.schemes.conservative.adjoint import Linearised, adjoint_sweep
from mfpetsc.schemes.conservative.curvature import GaussNewton, is_affordable, stiff_costs
from mfpetsc.schemes.conservative.schedule import Path
from mfpetsc.schemes.conservative.scheme import Conservative

_VACUUM = 1e-5
"""ε, as a share of the typical density: below it, N follows γu + s∇ψ and not the cost."""
_MOVED = 0.05


@dataclass(frozen=True)
class Precision:
    """The tolerances of the actions in each sweep, and the memory for keeping Krylov bases between them."""

    forward: float = 1e-9
    backward: float = 1e-9
    trace_bytes: float = 0.0

    @classmethod
    def of_search(cls, tolerance: float, trace_bytes: float) -> "Precision":
        """Enough for a search of this tolerance, and for mass to be conserved to 1e-7."""
        return cls(1e-9, float(np.clip(tolerance / 100, 1e-9, 1e-6)), trace_bytes)


class ReducedCost(Objective[Path], Owner):
    """J belongs to a `schedule`, which only `resolve` changes. A `final_price` stands in for the terminal cost."""

    def __init__(self, scheme: Conservative, precision: Precision) -> None:
        Objective.__init__(self, scheme.team, scheme.problem.control_bounds, scheme.model.steering.gamma)
        Owner.__init__(self)
        self.scheme, self.precision, self.schedule = scheme, precision, scheme.schedule
        self.final_price: Array | None = None
        self.vacuum = _VACUUM
        self._factors = self.own(Owner())
        self._newton: tuple[GaussNewton, Array] | None = None

    def forward(self, control: Array) -> Path:
        return self.scheme.sweep(control, self.schedule, self.precision.forward, self.precision.trace_bytes)

    def value(self, state: Path) -> float:
        if self.final_price is None:
            return state.cost
        final = state.density[-1]
        return state.cost + self.scheme.level.integrate(self.final_price * final - self.scheme.model.final_cost(final))

    def resolve(self, path: Path) -> Path:
        """The same path if its frozen density does not lag, and otherwise its control's with enough substeps."""
        if path.schedule is not self.schedule:
            path = self.forward(path.control)
        while finer := self.scheme.finer_schedule(path, self.scheme.lags(path)):
            self.schedule = finer
            path = self.forward(path.control)
        return path

    def backward(self, state: Path) -> Gradient:
        """∂J/∂u, and N = (∂J/∂u + ε(γu + s∇ψ)) / (ρ + ε) per unit of volume and time."""
        scheme, level, shape = self.scheme, self.scheme.level, self.scheme.control_shape
        derivative, scale = np.zeros(shape), level.mass * scheme.times[-1]
        direction, weight, trust = (np.zeros(shape, np.float32) for _ in range(3))
        vacuum, sums = self.vacuum * level.typical_density * level.cells.edge_volume, np.zeros((2, *shape[1:]))
        steering = scheme.model.steering
        remaining = np.diff(state.schedule.first)

        def collect(step: Linearised) -> None:
            k, best = step.index, steering.best_control(steering.selectivity(step.frozen), step.adjoint)
            derivative[k] += step.derivative.control
            sums[0] += step.sensitivity.occupancy
            sums[1] += step.frozen.length * (state.control[k] - best)
            remaining[k] -= 1
            if not remaining[k]:
                occupancy = sums[0].clip(0)
                total = occupancy + scheme.steps[k] * vacuum + 1e-300
                direction[k] = (derivative[k] + self.convexity * vacuum * sums[1]) / total
                weight[k], trust[k] = total / scale, occupancy / total
                sums[:] = 0

        adjoint_sweep(scheme, state, self.precision.backward, collect, self.final_price)
        return Gradient(derivative, direction, weight, trust, scale)

    def newton(self, state: Path, gradient: Gradient) -> Callable[[Array], Array] | None:
        """The Gauss–Newton model of a stiff cost. It is kept until the mass has moved."""
        weight = gradient.weight
        if not self._newton or self.total(float(np.abs(weight - self._newton[1]).sum())) > _MOVED:
            self._factors.destroy()
            self._newton = None
            if self.final_price is not None or not (is_affordable(self.scheme) and stiff_costs(self.scheme, state)[0]):
                return None
            self._newton = (
                self._factors.own(GaussNewton(self.scheme, state, weight.astype(float) * gradient.scale)),
                weight,
            )
        model, earlier = self._newton
        ratio = ((weight + 1e-35) / (earlier + 1e-35)).clip(0.5, 2)
        return lambda direction: model(direction * ratio)

    def effort(self, state: Path, gradient: Gradient) -> float:
        """½γ ∫∫ |u|²ρ."""
        return float(self.convexity / 2 * gradient.scale * self._moments(state.control, gradient)[0].sum())

    def _moments(self, values: Array, gradient: Gradient) -> Array:
        """By step, the weighted sum of the squares, and that of the weights."""
        sums = [
            (np.vdot(weight * trust * v, v), np.vdot(weight, trust) / len(v))
            for weight, trust, v in zip(gradient.weight, gradient.trust, values, strict=True)
        ]
        return self.total(np.array(sums, float)).T

    def step_limit(self, state: Path, gradient: Gradient) -> float:
        """Twice the largest mean speed at any time, or a slow walk through the box. A price allows less."""
        squares, mass = self._moments(state.control, gradient)
        fastest = np.sqrt((squares / (mass + 1e-3 * mass.max() + 1e-300)).max())
        limit = float(max(2 * fastest, 0.25 * max(self.scheme.grid.mesh.lengths) / self.scheme.times[-1]))
        return limit if self.final_price is None else 0.4 * limit
