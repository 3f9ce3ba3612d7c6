"""J as a function of the control alone: the sweeps as an optimiser sees them."""

import weakref
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mfpetsc.arrays import Array, batches, times
from mfpetsc.optimize.objective import Gradient, Objective
from mfpetsc.parallel.petsc import Owner
from mfpetsc.schemes.conservative.adjoint import Linearised, adjoint_sweep
from mfpetsc.schemes.conservative.curvature import GaussNewton, is_affordable, stiff_costs
from mfpetsc.schemes.conservative.lags import finer_schedule
from mfpetsc.schemes.conservative.schedule import Path
from mfpetsc.schemes.conservative.scheme import TIGHT, Conservative
from mfpetsc.schemes.conservative.targets import Targets

_VACUUM = 1e-5
"""ε, as a share of the typical density: below it, N follows γu + s∇ψ and not the cost."""
_MOVED = 0.05
_GAUSS = (0.5 - 12**-0.5, 0.5 + 12**-0.5)


@dataclass(frozen=True)
class Precision:
    """The tolerances of the actions in each sweep, and the memory for keeping Krylov bases between them."""

    forward: float = TIGHT
    backward: float = 1e-9
    basis_bytes: float = 0.0

    @classmethod
    def of_search(cls, tolerance: float, basis_bytes: float) -> "Precision":
        """Enough for a search of this tolerance, with forward sweeps that are fit for a result."""
        return cls(TIGHT, float(np.clip(tolerance / 100, 1e-9, 3e-5)), basis_bytes)


class ReducedCost(Objective[Path], Owner):
    """J belongs to a `schedule`, which only `resolve` changes.

    A `final_price` is paid at the horizon. It is the multiplier of the final densities if there are any, and otherwise
    stands in for the terminal cost. Each population's weight is scaled by its γ, so that one step suits all.
    """

    def __init__(self, scheme: Conservative, precision: Precision) -> None:
        gammas, level = np.array([own.gamma for own in scheme.problem.populations]), scheme.level
        Objective.__init__(self, scheme.team, scheme.bounds, float(gammas @ level.masses / level.mass))
        Owner.__init__(self)
        self.scheme, self.precision, self.schedule = scheme, precision, scheme.schedule
        self.final_price: Array | None = None
        self.targets = Targets(level)
        self.vacuum, self._shares = _VACUUM, gammas / self.convexity
        self._factors = self.own(Owner())
        self._last_moments: tuple[weakref.ref[Gradient], Array] | None = None
        self._newton: tuple[list[GaussNewton | None], Array] | None = None

    def forward(self, control: Array, exact: bool = False) -> Path:
        """With `exact`, the sweep is fit for a result."""
        precision = replace(self.precision, forward=TIGHT) if exact else self.precision
        return self.scheme.sweep(control, self.schedule, precision.forward, precision.backward, precision.basis_bytes)

    def value(self, state: Path) -> float:
        if self.final_price is None:
            return state.cost
        final, level = state.density[-1], self.scheme.level
        if self.scheme.problem.has_final:
            return state.cost + level.integrate(self.final_price * level.excess(final)) + self.targets.penalty(final)
        return state.cost + level.integrate(self.final_price * final - self.scheme.system.cost(None, final))

    def rise(self, state: Path, trial: Path) -> float:
        """A game has no J to lower. Its merit counts the agents' own prices along the way from one flow to the other.

        That has the agents' gradient at `state`, and is the rise of the potential if the game has one.
        """
        rise, scheme = self.value(trial) - self.value(state), self.scheme
        if not scheme.system.is_game:
            return rise
        paid = 0.0
        for j, (before, after) in enumerate(zip(state.nodes, trial.nodes, strict=True)):
            change = after - before
            price = sum(scheme.node_price(state.schedule, j, before + share * change) for share in _GAUSS) / 2
            paid += np.vdot(
                price if state.externality is None else price - state.externality[j], change * scheme.cells.volume
            )
        scheme.team.check()
        return rise + state.node_cost - trial.node_cost + scheme.team.sum(float(paid))

    def final_adjoint(self, state: Path) -> Array | None:
        if self.final_price is not None and self.scheme.problem.has_final:
            final = state.density[-1]
            return self.final_price + self.targets.slope(final) + self.scheme.system.price(None, final)
        return self.final_price

    def resolve(self, path: Path) -> Path:
        """The same path if its frozen density does not lag, and otherwise its control's with enough substeps."""
        if path.schedule is not self.schedule:
            path = self.forward(path.control)
        while finer := finer_schedule(path.schedule, self.scheme.lags(path), self.scheme.most_substeps):
            self.schedule = finer
            path = self.forward(path.control)
        return path

    def backward(self, state: Path) -> Gradient:
        """∂J/∂u, and N = (∂J/∂u + ε(γu + s∇ψ)) / (ρ + ε) per unit of volume and time."""
        scheme, level, shape = self.scheme, self.scheme.level, self.scheme.control_shape
        derivative, scale = np.empty(shape), level.mass * scheme.times[-1]
        direction, weight, trust = (np.empty(shape, np.float32) for _ in range(3))
        vacua = self.vacuum * level.typical_density[:, None] * level.cells.edge_volume
        floors = vacua + 1e-200
        first, occupancies, excesses = state.schedule.first, list(vacua), list(vacua)

        def collect(step: Linearised) -> None:
            k, p = place = step.index, step.population
            steering, vacuum, share = scheme.models[p].steering, vacua[p], self._shares[p]
            excess = steering.best_control(steering.selectivity(step.frozen), step.adjoint)
            np.subtract(state.control[place], excess, out=excess)
            excess *= self.convexity * step.frozen.length
            occupancy = step.derivative.occupancy
            if step.substep == first[k + 1] - 1:
                derivative[place] = step.derivative.control
            else:
                derivative[place] += step.derivative.control
                occupancy += occupancies[p]
                excess += excesses[p]
            occupancies[p], excesses[p] = occupancy, excess
            if step.substep == first[k]:
                np.maximum(occupancy, 0, out=occupancy)
                total = scheme.steps[k] * floors[p]
                total += occupancy
                excess *= vacuum
                excess += times(1 / share, derivative[place])
                np.divide(excess, total, out=direction[place], casting="same_kind")
                np.divide(occupancy, total, out=trust[place], casting="same_kind")
                np.multiply(total, share / scale, out=weight[place], casting="same_kind")

        adjoint_sweep(scheme, state, self.precision.backward, collect, self.final_adjoint(state))
        return Gradient(derivative, direction, weight, trust, scale)

    def newton(self, state: Path, gradient: Gradient) -> Callable[[Array], Array] | None:
        """The Gauss–Newton model of a stiff cost. It is kept until the mass has moved."""
        weight = gradient.weight
        if not self._newton or self.total(float(np.abs(weight - self._newton[1]).sum())) > _MOVED:
            self._factors.destroy()
            self._newton = None
            if self.final_price is not None or not is_affordable(self.scheme):
                return None
            running, terminal = stiff_costs(self.scheme, state)
            if not (stiff := running | (terminal & (self.scheme.system.is_game or len(terminal) > 1))).any():
                return None
            occupancy = (weight[:, p].astype(float) * (gradient.scale / share) for p, share in enumerate(self._shares))
            built = (GaussNewton(self.scheme, state, p, own) if stiff[p] else None for p, own in enumerate(occupancy))
            self._newton = [model and self._factors.own(model) for model in built], weight
        models, earlier = self._newton
        ratio = ((weight + 1e-35) / (earlier + 1e-35)).clip(0.5, 2)

        def apply(direction: Array) -> Array:
            step = direction / np.float32(self.convexity)
            for p, model in enumerate(models):
                if model:
                    step[:, p] = model(step[:, p] * ratio[:, p])
            return step

        return apply

    def effort(self, state: Path, gradient: Gradient) -> float:
        """½γ ∫∫ |u|²ρ."""
        return float(self.convexity / 2 * gradient.scale * self._moments(state.control, gradient)[0].sum())

    def _moments(self, values: Array, gradient: Gradient) -> Array:
        """By population and step, the weighted sum of the squares, and that of the weights."""
        if self._last_moments and self._last_moments[0]() is gradient:
            return self._last_moments[1]
        weight, trust, control = (v.reshape(*v.shape[:2], -1) for v in (gradient.weight, gradient.trust, values))
        sums = np.empty((*weight.shape[:2], 2))
        for part in batches(weight):
            trusted, single = weight[part] * trust[part], control[part].astype(np.float32)
            sums[part, :, 1] = trusted.sum(axis=-1) / values.shape[2]
            trusted *= single
            sums[part, :, 0] = (trusted[..., None, :] @ single[..., None])[..., 0, 0]
        self._last_moments = weakref.ref(gradient), self.total(sums).T
        return self._last_moments[1]

    def step_limit(self, state: Path, gradient: Gradient) -> float:
        """Twice the largest mean speed at any time, or a slow walk through the box. A price allows less."""
        squares, mass = self._moments(state.control, gradient)
        fastest = np.sqrt((squares / (mass + 1e-3 * mass.max(axis=1, keepdims=True) + 1e-300)).max())
        limit = float(max(2 * fastest, 0.25 * max(self.scheme.grid.mesh.lengths) / self.scheme.times[-1]))
        return limit if self.final_price is None or self.scheme.problem.has_final else 0.4 * limit
