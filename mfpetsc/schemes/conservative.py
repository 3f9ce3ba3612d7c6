"""The conservative scheme: Scharfetter–Gummel finite volumes and second-order exponential steps.

The control lives on the edges and is constant within a step; it is shaped (step, axis, *block).
With P and s frozen at ρ*, the extrapolation of ρ to the middle of the step, the cell masses m obey
m′ = Gᵀm, which is solved exactly. The backward sweep gives the derivative of this discrete cost.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array, spread
from ..errors import BreakdownError
from ..exponential.pairing import Pairing
from ..exponential.propagator import Step
from ..optimize.objective import Gradient
from ..parallel.petsc import stage
from ..space.flux import flux_weights, right_share
from ..space.kernels.base import ON_EDGES
from ..space.running_cost import RunningCost
from ..space.selectivity import Selectivity, jam_density, only_control_compresses
from .base import Scheme, Trajectory

_VACUUM = 1e-5
"""ε, as a share of the typical density: below it, N follows γu + s∇ψ and not the cost."""
_FLOOR = 1e-12
"""The least density that a user's expression sees, likewise. The state itself is never clipped."""


@dataclass(frozen=True)
class _Frozen:
    """What one step holds fixed, per axis, on the edges."""

    step: Step
    time: float
    velocity: Sequence[Array]
    conductance: Sequence[Any]
    selectivity: Sequence[Any]
    density: Sequence[Any]


class Conservative(Scheme):
    order = 2
    placement = ON_EDGES

    def _set_up(self) -> None:
        grid, cells, problem = self.grid, self.cells, self.problem
        self.control_shape = (len(self.steps), grid.mesh.dimension, *grid.shape)
        self.open = cells.area > 0
        self.tolerances = {"forward": 1e-9, "backward": 1e-9}
        self.added_diffusion = 0.0
        self.bounds, self.convexity, self.total = problem.control_bounds, problem.gamma, self.team.sum

        def on_edges(terms: Sequence[Any]) -> list[Any]:
            return [self.coefficient(terms[a], grid.edge_positions(a), self.open[a]) for a in grid.axes]

        self._drift = on_edges(problem.drift)
        self._edge_sigma, self._sigma = (
            on_edges([problem.sigma] * len(grid.axes)),
            self.coefficient(problem.sigma),
        )
        self._diffusion: tuple[list[Any], list[Any]] | None = None
        self._floor = _FLOOR * self.typical_density
        probes = (1e-6 * self.typical_density, self.team.max(self.initial.max()))
        self.jam_density = None
        with self.team.locally():
            self.jam_density = jam_density(problem, probes[1])
        ceiling = self.jam_density if only_control_compresses(problem) else None
        self._selective = "rho" in problem.selectivity.names
        self._selectivity = [
            Selectivity(s, self._floor, ceiling) for s in on_edges([problem.selectivity] * len(grid.axes))
        ]
        self._running = RunningCost(self.coefficient(problem.running), probes, grid.shape)
        self._terminal = self.coefficient(problem.terminal)
        self._edge_volume = cells.area * spread(np.array(grid.mesh.spacing), len(grid.axes))
        self._per_volume_ahead = [grid.ahead(cells.per_volume, axis) for axis in grid.axes]
        self._left_rate = cells.area * cells.per_volume
        self._right_rate = cells.area * self._per_volume_ahead
        self._leak = np.zeros(grid.shape)
        for indices, rates in cells.leaks:
            self._leak.flat[indices] += rates
        # ρ* = ρₖ + reach (ρₖ − ρₖ₋₁). A step far longer than the last one would extrapolate wildly.
        self._reach = np.append(0, np.minimum(self.steps[1:] / self.steps[:-1], 4) / 2)
        self._assemble(0, self.initial[None], self.no_control, "forward")
        self._node_cost(0, self.initial)

    def tune(self, tolerance: float, trace_bytes: float, final: bool) -> None:
        """Fit the actions to a search of this tolerance. Only a `final` density must conserve mass to 1e-7."""
        self.tolerances["backward"] = float(np.clip(tolerance / 100, 1e-9, 1e-6))
        if not final:
            self.tolerances["forward"] = float(np.clip(tolerance / 1000, 1e-9, 1e-7))
        self.trace_bytes = trace_bytes

    def _diffusion_at(self, time: float) -> tuple[list[Any], list[Any]]:
        """D/h, and the velocity −∇D that turns Itô's ∇(Dρ) into D∇ρ."""
        if self._diffusion is None or self._sigma.uses_time:
            spacing, axes = self.grid.mesh.spacing, self.grid.axes
            conductance = [self._edge_sigma[a](time) ** 2 / (2 * spacing[a]) + 1e-200 for a in axes]
            drift: list[Any] = [None for _ in axes]
            if self._sigma.term.names - {"t"}:
                diffusion = self._sigma(time) ** 2 / 2 * self.cells.free
                drift = [(diffusion - self.grid.ahead(diffusion, a)) / spacing[a] for a in axes]
            self._diffusion = conductance, drift
        return self._diffusion

    def _assemble(self, k: int, density: Array, control: Array, sweep: str) -> _Frozen:
        """Write step k into the generator: G holds the rates between cells, the source the cost per mass."""
        grid, generator, length = self.grid, self.generator, self.steps[k]
        time = self.times[k] + length / 2
        if self._selective or self.interaction:
            frozen = density[k] + self._reach[k] * (density[k] - density[k - 1]) if k else density[0]
        pull = self.interaction.velocities(frozen * self.cells.volume) if self.interaction else None
        conductances, ito = self._diffusion_at(time)
        per_axis = []
        np.negative(self._leak, out=generator.diagonal)
        controlled, courant, effort = control is not self.no_control, 0.0, np.zeros(1)
        for axis in grid.axes:
            u, spacing = control[k, axis], grid.mesh.spacing[axis]
            on_edge = (frozen + grid.ahead(frozen, axis)) / 2 if self._selective else None
            selectivity = self._selectivity[axis](time, on_edge)
            velocity = selectivity * u
            if not self._drift[axis].is_zero:
                velocity += self._drift[axis](time)
            for part in (pull and pull[axis], ito[axis]):
                if part is not None:
                    velocity += part
            velocity *= self.open[axis]
            conductance = conductances[axis] + self.added_diffusion / spacing
            forward, backward = flux_weights(velocity, conductance)
            np.multiply(forward, self._left_rate[axis], out=generator.ahead[axis])
            backward *= self._right_rate[axis]
            generator.behind[axis] = grid.behind(backward, axis)
            generator.diagonal -= generator.ahead[axis]
            generator.diagonal -= generator.behind[axis]
            courant += max(velocity.max(), -velocity.min()) * length / spacing
            if controlled:  # Each edge shares its γu² between its two cells.
                on_this = u * u * self._edge_volume[axis]
                effort = effort + on_this + grid.behind(on_this, axis)
            per_axis.append((velocity, conductance, selectivity, on_edge))
        np.multiply(self._running.rate(time) / 2, self.cells.holding, out=generator.source)
        if controlled:
            generator.source += self.problem.gamma / 4 * effort * self.cells.per_volume
        return _Frozen(Step(length, courant, self.tolerances[sweep]), time, *zip(*per_axis, strict=True))

    def _seen(self, density: Array) -> Array:
        return np.maximum(density, self._floor)

    def _node_cost(self, k: int, density: Array) -> float:
        """This rank's part of the cost that is paid at time node k."""
        seen = density if self._running.is_affine else self._seen(density)
        cost = self.time_weights[k] * self._running.remainder(self.times[k], seen)
        if k == len(self.steps):
            cost = cost + self._terminal(self.times[k], self._seen(density))
        return float((cost * self.cells.volume).sum()) / 2

    def forward(self, control: Array) -> Trajectory:
        cells, count = self.cells, len(self.steps)
        density = np.empty((count + 1, *self.grid.shape))
        density[0] = self.initial * cells.holding
        exited = self._drained(self.initial * cells.volume)
        cost, traces, spare = self._node_cost(0, density[0]), [], self.trace_bytes
        with stage("forward"):
            for k in range(count):
                frozen = self._assemble(k, density, control, "forward")
                self.team.check()
                moved = self.propagator.transport(density[k] * cells.volume, frozen.step, traced=spare > 0)
                np.multiply(moved.masses, cells.per_volume, out=density[k + 1])
                exited += moved.tallies + self._drained(moved.masses)
                cost += moved.cost + self._node_cost(k + 1, density[k + 1])
                traces.append(moved.traces)
                # Counted alike on every rank, since all must keep the same traces.
                spare -= sum(len(t.basis) for t in moved.traces or ()) * 8 * self.grid.mesh.size / self.team.size
                self.on_step("forward", k + 1, count)
        self.team.check()
        cost, mass, *lost = self.team.sum(np.array([cost, np.vdot(density[-1], cells.volume), *exited]))
        if not (abs(mass + sum(lost) - self.mass) < 1e-3 * self.mass and np.isfinite(cost)):
            raise BreakdownError(
                f"the forward sweep broke down: of a mass of {self.mass:.6g}, {mass + sum(lost):.6g} is accounted "
                f"for, at a cost of {cost:.6g}. Use more time steps, or a tighter -mfn_tol"
            )
        return Trajectory(control, density, float(cost), np.array(lost), traces=traces)

    def _drained(self, masses: Array) -> Array:
        return np.array([masses.flat[cells].sum() if len(cells) else 0.0 for cells in self.cells.drains])

    def _contract(self, pairing: Pairing) -> Array:
        """Per axis, ∫(ψ_R − ψ_L) ρ_L dt and ∫(ψ_R − ψ_L) ρ_R dt; and last, ∫ρ dt."""
        grid, per_volume = self.grid, self.cells.per_volume
        sums = np.empty((2 * len(grid.axes) + 1, *grid.shape))
        for axis in grid.axes:
            rise = grid.ahead(pairing.adjoints, axis)
            rise -= pairing.adjoints
            sums[2 * axis] = np.einsum("r...,r...->...", rise, pairing.masses) * per_volume
            right = np.einsum("r...,r...->...", rise, grid.ahead(pairing.masses, axis))
            sums[2 * axis + 1] = right * self._per_volume_ahead[axis]
        sums[-1] = pairing.occupancy * per_volume
        return sums

    def backward(self, trajectory: Trajectory) -> Gradient:
        """∂J/∂u, and N = (∂J/∂u + ε(γu + s∇ψ)) / (ρ + ε) per unit of volume and time."""
        grid, cells, count = self.grid, self.cells, len(self.steps)
        density, control, gamma = trajectory.density, trajectory.control, self.problem.gamma
        traces, trajectory.traces = trajectory.traces or [None] * count, None
        gradient = Gradient.empty(self.control_shape, self.mass * self.times[-1])
        vacuum = _VACUUM * self.typical_density
        adjoint = np.empty_like(density)
        adjoint[count] = self._terminal.slope(self.times[count], self._seen(density[count])) / 2 * cells.holding
        # `sensitivity` is ∂J/∂mₖ. It differs from ψ(tₖ) by what mₖ adds to the cost of the step before.
        slope = self._remainder_slope(count, density)
        sensitivity, later_feedback = adjoint[count] + self.steps[-1] / 2 * slope, 0.0
        with stage("backward"):
            for k in reversed(range(count)):
                length, frozen = self.steps[k], self._assemble(k, density, control, "backward")
                self.team.check()
                masses = density[k] * cells.volume
                earlier, sums = self.propagator.pull_back(
                    sensitivity, masses, traces.pop(), frozen.step, self._contract
                )
                middle = (earlier + sensitivity) / 2
                by_velocity = np.empty(self.control_shape[1:])
                for axis in grid.axes:
                    u, selectivity, volume = (
                        control[k, axis],
                        frozen.selectivity[axis],
                        self._edge_volume[axis],
                    )
                    left, right = sums[2 * axis], sums[2 * axis + 1]
                    share = right_share(frozen.velocity[axis], frozen.conductance[axis])
                    by_velocity[axis] = cells.area[axis] * (left + share * (right - left))
                    occupancy = volume * (sums[-1] + grid.ahead(sums[-1], axis)) / 2
                    derivative = selectivity * by_velocity[axis] + gamma * u * occupancy
                    in_vacuum = gamma * u * volume + selectivity * cells.area[axis] * (
                        grid.ahead(middle, axis) - middle
                    )
                    occupancy = np.maximum(occupancy, 0)
                    weight = occupancy + vacuum * length * volume + 1e-300
                    gradient.derivative[k, axis] = derivative
                    gradient.direction[k, axis] = (derivative + vacuum * length * in_vacuum) / weight
                    gradient.weight[k, axis] = weight / gradient.scale
                    gradient.trust[k, axis] = occupancy / weight
                feedback = self._feedback(frozen, control[k], by_velocity)
                slope = self._remainder_slope(k, density)
                adjoint[k] = earlier + feedback + length / 2 * slope - later_feedback
                later_feedback = self._reach[k] * feedback
                sensitivity = adjoint[k] + later_feedback + (self.steps[k - 1] / 2 * slope if k else 0)
                self.on_step("backward", count - k, count)
        self.team.check()
        trajectory.adjoint = adjoint
        return gradient

    def _remainder_slope(self, k: int, density: Array) -> Any:
        if self._running.is_affine:
            return 0.0
        return self._running.remainder_slope(self.times[k], self._seen(density[k])) / 2 * self.cells.holding

    def _feedback(self, frozen: _Frozen, control: Array, by_velocity: Array) -> Any:
        """∂J/∂m*, through P and through s."""
        feedback: Any = 0.0
        if self.interaction:
            feedback = self.interaction.transposed(by_velocity) * self.cells.holding
        for axis, selectivity in enumerate(self._selectivity if self._selective else ()):
            half = by_velocity[axis] * control[axis] * selectivity.slope(frozen.time, frozen.density[axis]) / 2
            feedback = feedback + (half + self.grid.behind(half, axis)) * self.cells.per_volume
        return feedback

    def step_limit(self, trajectory: Trajectory, gradient: Gradient) -> float:
        """The speed that the whole of J would pay for, or twice the largest mean speed at any time."""
        sums = [
            (np.vdot(weight * trust * u, u), np.vdot(weight, trust) / len(u))
            for weight, trust, u in zip(gradient.weight, gradient.trust, trajectory.control, strict=True)
        ]
        effort, mass = self.team.sum(np.array(sums, float)).T
        fastest = np.sqrt((effort / (mass + 1e-3 * mass.max() + 1e-300)).max())
        paid_for = np.sqrt(2 * abs(trajectory.cost) / (self.problem.gamma * gradient.scale))
        crossing = max(self.grid.mesh.lengths) / self.times[-1]
        return float(max(paid_for, 2 * fastest, 0.05 * crossing))

    def peclet_number(self, trajectory: Trajectory) -> float:
        """The mean of |v|h/D where the mass is, over a few steps. Above 2, upwinding adds much diffusion."""
        sums = np.zeros(2)
        for k in np.unique(np.linspace(0, len(self.steps) - 1, 8).astype(int)):
            frozen = self._assemble(k, trajectory.density, trajectory.control, "forward")
            ratios = [np.abs(v) / c for v, c in zip(frozen.velocity, frozen.conductance, strict=True)]
            masses = np.abs(trajectory.density[k]) * self.cells.volume
            sums += np.vdot(np.minimum(np.max(ratios, axis=0), 100), masses), masses.sum()
        self.team.check()
        weighted, total = self.team.sum(sums)
        return float(weighted / total) if total else 0.0

    def sample_control(self, component: Callable[[int, float, Sequence[Array]], Any]) -> Array:
        control = np.empty(self.control_shape)
        positions = [self.grid.edge_positions(axis) for axis in self.grid.axes]
        for k, time in enumerate(self.times[:-1] + self.steps / 2):
            for axis in self.grid.axes:
                control[k, axis] = component(axis, time, positions[axis]) * self.open[axis]
        return control

    def control_at_points(self, control: Array, index: int) -> Array:
        """The mean over a point's open edges, linear between the middles of the steps."""
        later = min(max(index, 1), len(self.steps) - 1)
        earlier = max(later - 1, 0)
        middles = self.times[[earlier, later]] + self.steps[[earlier, later]] / 2
        share = (self.times[index] - middles[0]) / (middles[1] - middles[0]) if later else 0.0
        at_points = self.grid.edges_to_points(control[earlier] + share * (control[later] - control[earlier]), self.open)
        return self.within_bounds(at_points)
