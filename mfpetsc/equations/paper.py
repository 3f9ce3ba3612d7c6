"""The scheme of Albi, Caliari, Calzola and Cassini: centred differences, first-order exponential steps.

Every step is y ← exp(τA) y + τ φ₁(τA) g. The control lives at the grid points and time nodes, and is
shaped (time, 1, 1, points): there is one population, and one axis.
Where the paper is silent, the details are those that give its figures.
"""

import numpy as np

from mfpetsc.arrays import Array, Values
from mfpetsc.equations.scheme import Component, Scheme, StepWatcher, Trajectory
from mfpetsc.errors import BreakdownError
from mfpetsc.exponential.generator import NonLocalTerm
from mfpetsc.exponential.propagator import Step
from mfpetsc.geometry.survey import Geometry
from mfpetsc.parallel.petsc import stage
from mfpetsc.results.record import STEP_CONTROL
from mfpetsc.space.coefficients import Coefficient
from mfpetsc.space.kernels import build_interaction
from mfpetsc.space.kernels.base import SAMPLED_AT_POINTS
from mfpetsc.space.level import Setting
from mfpetsc.space.maps import LinearMap, sparse_map


class Paper(Scheme):
    control_name = STEP_CONTROL

    def __init__(self, setting: Setting, geometry: Geometry, times: Array, on_step: StepWatcher) -> None:
        super().__init__(setting, geometry, times, on_step)
        (self.population,), (self.propagator,) = self.level.populations, self.propagators
        self.definition, self.generator = self.population.definition, self.propagator.generator
        with self.setting_up():
            self.interaction = build_interaction(
                setting.kernels[self.definition.interaction], self.grid, SAMPLED_AT_POINTS
            )
            if self.interaction:
                self.own(self.interaction)
            self._build_differences()

    def _build_differences(self) -> None:
        problem, grid = self.definition, self.grid
        self.control_shape = (len(self.times), 1, 1, grid.size)
        self.movable = np.ones((1, grid.size), bool)
        self._selectivity = self.population.at_points(problem.selectivity[0])
        self._running, self._terminal = (
            self.population.at_points(problem.running),
            self.population.at_points(problem.terminal),
        )
        self._diffusion = diffusion = float(problem.sigma[0].node.value) ** 2 / 2
        self._spacing = h = grid.mesh.spacing[0]
        self._even_steps = bool(np.allclose(self.steps, self.steps[0], rtol=1e-12, atol=0))

        index, last = grid.indices[0], grid.mesh.size - 1
        self._outward = outward = (index == last) * 1.0 - (index == 0)
        self._ends = np.flatnonzero(outward)
        inner, self._beta = 1.0 - np.abs(outward), np.zeros(grid.size)
        for cells, rates in self.population.room.leaks:
            self._beta[cells] += rates * h / 2
        # Rows of (diagonal, ahead, behind). A virtual point beyond each end carries the Robin condition.
        self._laplacian = (
            np.array([-2 * diffusion - 2 * h * self._beta, *(diffusion * (1 + s * outward) for s in (-1, 1))]) / h**2
        )
        self._centred = np.array([-outward * self._beta / diffusion, inner / (2 * h), -inner / (2 * h)])
        self._centred_map = self._map(index[:, None] + [0, 1, -1], self._centred.T)
        one_sided = np.where(inner[:, None], [0, 1, -1], outward[:, None] * [3, -4, 1]) / (2 * h)
        columns = np.where(inner[:, None], [0, 1, -1], -outward[:, None] * [0, 1, 2]).astype(int)
        self._derivative = self._map(index[:, None] + columns, one_sided)
        for coefficient in (self._selectivity, self._running):
            coefficient(0.0, self._seen(coefficient, self.population.initial))

    def _map(self, columns: Array, values: Array) -> LinearMap:
        return self.own(sparse_map(columns, values, self.grid.size, self.team))

    def _seen(self, coefficient: Coefficient, density: Array) -> dict[str, Array]:
        """This scheme's density goes negative. Only polynomials may see that; a sqrt or log may not."""
        return {"rho": np.maximum(density, self.population.floor) if coefficient.fragile else density}

    def _pull(self, density: Array) -> Values:
        return self.interaction.apply(density * self.cells.volume)[0] if self.interaction else 0.0

    def _advance(self, values: Array, k: int, velocity: Array | None, sweep: str) -> Array:
        length = self.steps[k]
        courant = 0.0 if velocity is None else np.abs(velocity).max() * length / self._spacing
        self.team.check()
        values = self.propagator.advance(values, Step(length, courant, repeats=velocity is None and self._even_steps))
        self.on_step(sweep, k + 1 if sweep == "forward" else len(self.steps) - k, len(self.steps))
        return values

    def forward(self, control: Array) -> Trajectory:
        """Exponential Euler if s depends on ρ, and otherwise Euler–Magnus, with s u inside A."""
        generator, derivative, ends = self.generator, self._derivative, self._ends
        density = np.empty((len(self.times), self.grid.size))
        density[0] = self.population.initial
        generator.coupling = None
        with stage("forward"):
            for k, time in enumerate(self.times[:-1]):
                rho, u = density[k], control[k, 0, 0]
                s = self._selectivity(time, self._seen(self._selectivity, rho))
                steered, pull = s * u, self._pull(rho)
                slope, source = self._centred_map(rho), generator.source
                source[:] = -derivative(pull) * rho - pull * slope if isinstance(pull, np.ndarray) else 0
                generator.stencil[:] = self._laplacian
                explicit = self._selectivity.reads_density
                if explicit:
                    source -= (derivative(u) * s + u * derivative(s + 0 * u)) * rho + steered * slope
                else:
                    generator.stencil -= steered * self._centred
                    generator.diagonal -= derivative(steered)
                velocity = (steered + pull)[ends]
                source[ends] -= (
                    (velocity / self._diffusion - 2 * self._outward[ends] / self._spacing) * velocity * rho[ends]
                )
                density[k + 1] = self._advance(rho, k, None if explicit else steered, "forward")
        size = self.team.max(float(np.nan_to_num(np.abs(density) @ self.cells.volume, nan=np.inf).max()))
        if size > 100 * self.level.mass:
            raise BreakdownError(
                "the paper method blew up. Use more time steps, a smaller solver.paper.step_range, "
                'or solver.method = "conservative"'
            )
        exited = [self.time_weights @ density[:, c] @ (r * self.cells.volume[c]) for c, r in self.population.room.leaks]
        return Trajectory(
            control, density[:, None], np.array([self.cost(control, density)]), self.team.sum(np.array([exited]))
        )

    def cost(self, control: Array, density: Array) -> float:
        """J by the trapezoid rule in x and t, for any pair of a control and a density."""
        running, terminal, volume = self._running, self._terminal, self.cells.volume
        total = self.gammas[0] * self.time_weights @ ((control[:, 0, 0] ** 2 * density) @ volume)
        for time, weight, rho in zip(self.times, self.time_weights, density, strict=True):
            total += weight * (running(time, self._seen(running, rho)) * volume).sum()
        total += (terminal(self.times[-1], self._seen(terminal, density[-1])) * volume).sum()
        self.team.check()
        return self.team.sum(float(total)) / 2

    def backward(self, trajectory: Trajectory) -> Array:
        """Euler–Magnus for ψ, with the data of each step's later end. Returns N = γu + s ∂ψ/∂x."""
        generator, selectivity, gamma = self.generator, self._selectivity, self.gammas[0]
        density, control = trajectory.density[:, 0], trajectory.control
        adjoint, direction = np.empty_like(density), np.empty(self.control_shape)
        adjoint[-1] = self._terminal.slope(self.times[-1], self._seen(self._terminal, density[-1])) / 2
        with stage("backward"):
            for k in reversed(range(len(self.times))):
                time, rho, u = self.times[k], density[k], control[k, 0, 0]
                seen = self._seen(selectivity, rho)
                s = selectivity(time, seen)
                direction[k, 0, 0] = gamma * u + s * self._derivative(adjoint[k])
                if k == 0:
                    break
                response = s + rho * selectivity.slope(time, seen) if selectivity.reads_density else s
                velocity = self._pull(rho) + response * u
                generator.stencil[:] = self._laplacian + velocity * self._centred
                generator.source[:] = (self._running.slope(time, self._seen(self._running, rho)) + gamma * u * u) / 2
                generator.coupling = self._coupling(rho * self.cells.volume)
                adjoint[k - 1] = self._advance(adjoint[k], k - 1, velocity, "backward")
        self.team.check()
        trajectory.adjoint = adjoint[:, None]
        return direction

    def _coupling(self, masses: Array) -> NonLocalTerm | None:
        """Q(ρ, ψ) = Kᵀ(m ∂ψ/∂x), the non-local term of the adjoint equation."""
        interaction, centred = self.interaction, self._centred_map
        if interaction is None:
            return None
        factors = None
        if interaction.factors is not None:
            left, right = interaction.factors[0]
            factors = right, np.transpose([centred.transposed(masses * column) for column in left.T])
        return NonLocalTerm(lambda adjoint: interaction.transposed((masses * centred(adjoint))[None]), factors)

    def inner(self, first: Array, second: Array) -> float:
        """The plain L² product in x and t."""
        return self.team.sum(float(self.time_weights @ ((first * second)[:, 0, 0] @ self.cells.volume)))

    def sample_control(self, component: Component) -> Array:
        control = np.empty(self.control_shape)
        for k, time in enumerate(self.times):
            control[k, 0, 0] = component(0, 0, time, self.grid.positions)
        return control
