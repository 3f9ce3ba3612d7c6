"""The stochastic system dxᵢ = (P(ρ̂) + b + s(ρ̂) u) dt + σ dWᵢ, where ρ̂ is the agents' own density.

The agents feel each other through the grid, which makes a step linear in their number. Every rank holds
one whole time slice of each field, and its own share of the agents.
"""

import math
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np
from scipy.ndimage import gaussian_filter

from mfpetsc.arrays import Array, Values
from mfpetsc.geometry.normalising import averaging_scope
from mfpetsc.geometry.survey import survey
from mfpetsc.geometry.timeline import NEAR, Timeline
from mfpetsc.model.running_cost import SplitCost
from mfpetsc.parallel.environment import start_mpi
from mfpetsc.parallel.petsc import Owner
from mfpetsc.parallel.team import Team
from mfpetsc.problem.definition.schema import Specification
from mfpetsc.space.cells import Cells
from mfpetsc.space.coefficients import Coefficient, initial_density
from mfpetsc.space.grid import Grid
from mfpetsc.space.kernels import build_interaction
from mfpetsc.space.kernels.base import AT_POINTS
from mfpetsc.space.kernels.kernel import Kernel
from mfpetsc.space.sites import Sites
from mfpetsc.studies.agents.floor import Floor
from mfpetsc.studies.agents.population import Population
from mfpetsc.studies.agents.seams import Seams
from mfpetsc.studies.agents.walls import Walls


class Dynamics(Owner):
    """`cost` and `bias` accumulate as the steps are taken. Collective."""

    def __init__(self, problem: Specification, count: int, seed: int, team: Team) -> None:
        super().__init__()
        self.problem, self.team, self.mesh = problem, team, problem.mesh
        self.geometry = survey(problem)
        self._scope = scope = averaging_scope(problem, self.geometry)
        with self.building():
            self.grid = grid = self.own(Grid(self.mesh, Team(start_mpi().COMM_SELF), (1,) * self.mesh.dimension))
            self.cells = cells = Cells(grid, self.geometry, ())
            sites = Sites(scope, self.geometry, grid.box, cells.free, averaged=True)
            initial = initial_density(sites, cells, grid.team)
            self._interaction = build_interaction(Kernel(problem.interaction, scope), grid, AT_POINTS)
            if self._interaction:
                self.own(self._interaction)

        coefficient = partial(Coefficient, sites=replace(sites, density=0.37 * initial.max(), found={}), team=team)
        self._pieces = Timeline(scope).pieces(problem.times, 64 * problem.steps).nodes
        self._has_seams = scope.may_jump(problem.sigma) and bool(problem.sigma.names - {"t"})
        self._seams: Seams | None = None

        self.mass = float(np.vdot(initial, cells.volume))
        self._floor = 1e-12 * self.mass / cells.volume.sum()
        self._drift = [coefficient(term) for term in problem.drift]
        self._sigma, self._selectivity = coefficient(problem.sigma), coefficient(problem.selectivity)
        probes = (1e6 * self._floor, initial.max())
        self._running, self._terminal = (
            SplitCost(coefficient(t), probes, grid.shape) for t in (problem.running, problem.terminal)
        )
        floor = Floor(problem, self.geometry)
        self._walls = Walls(floor, problem.exits)
        self.population = Population(count, seed, floor, initial * cells.volume, team)
        self._own_cost = self._shared_cost = self.bias = 0.0
        self._counts = self.population.counts()
        self._previous: tuple[Array, float] | None = None
        self._widths: list[float] = []
        self._support = cells.volume

    @property
    def masses(self) -> Array:
        return self._counts.sum(axis=0) * (self.mass / self.population.count)

    @property
    def cost(self) -> float:
        return self.team.sum(self._own_cost) * self.mass / self.population.count + self._shared_cost - self.bias

    def _choose_smoothing(self, expected: Array) -> None:
        """A Gaussian that holds about √M agents where the mean field is dense: noise and blur then both fade."""
        masses = np.abs(expected) * self.cells.volume
        dense = np.vdot(masses, np.abs(expected)) / masses.sum() if masses.any() else np.inf
        volume = self.mass / math.sqrt(self.population.count) / dense
        width = volume ** (1 / self.mesh.dimension) / (2 * math.sqrt(math.pi))
        # The cloud-in-cell weights already have a variance of a sixth of a cell squared.
        self._widths = [
            math.sqrt(max(min(width / h, n) ** 2 - 1 / 6, 0))
            for h, n in zip(self.mesh.spacing, self.mesh.points, strict=True)
        ]
        self._support = self._smooth(self.cells.volume) + 1e-300

    def _smooth(self, values: Array) -> Array:
        modes = ["wrap" if wraps else "constant" for wraps in self.mesh.periodic]
        return gaussian_filter(values, self._widths[::-1], mode=modes[::-1])

    def _density(self, masses: Array) -> Array:
        return np.maximum(self._smooth(masses) / self._support, self._floor)

    def _velocity(self, time: float, masses: Array, control: Array) -> list[Array]:
        density = self._density(masses) if self._selectivity.uses_density else None
        pull = self._interaction.velocities(masses) if self._interaction else [0.0] * len(control)
        steered = self._selectivity(time, density) * control
        return [u + p + drift(time) for u, p, drift in zip(steered, pull, self._drift, strict=True)]

    def _noise(self, time: float) -> Values | Seams:
        if not self._has_seams:
            return self._as_field(self._sigma(time))
        if self._seams is None or self._sigma.uses_time:
            self._seams = Seams(self._scope, time)
        return self._seams

    def _substeps(self, start: float, length: float, control: Array, expected: Array) -> int:
        """Enough that the velocity changes little along a jump, and that doors and obstacles are resolved."""
        mesh, masses = self.mesh, np.abs(expected) * self.cells.volume
        weights = masses / (masses.sum() + 1e-300)
        velocity = self._velocity(start + length / 2, masses, control)
        shear = sum(
            ((self.grid.ahead(v, a) - v) * self.cells.open[a] / mesh.spacing[a]) ** 2
            for v in velocity
            for a in self.grid.axes
        )
        needs = [length * math.sqrt(np.vdot(weights, shear)) / 0.1]
        sigma = self._sigma(start + length / 2) + 0 * weights
        noise = np.vdot(weights, sigma**2) * length
        needs.append(noise / (min(mesh.lengths) / 8) ** 2)
        if isinstance(seams := self._noise(start + length / 2), Seams):
            needs.append(length * seams.pace)
        elif self._sigma.term.names - {"t"}:
            slopes = (np.gradient(sigma, mesh.spacing[a], axis=-1 - a) for a in self.grid.axes)
            needs.append(length * sum(np.vdot(weights, slope**2) for slope in slopes) / 0.01)
        if self.geometry.cuts or (self.geometry.doors and mesh.dimension > 1):
            speed = math.sqrt(sum(np.vdot(weights, v * v) for v in velocity))
            needs += [noise / min(mesh.spacing) ** 2, speed * length / min(mesh.spacing)]
        self.team.check()
        return int(self.team.max(float(np.clip(np.ceil(max(needs)), 1, 200))))

    def _pay(self, cost: SplitCost, time: float, weight: float, control: Array | tuple[()] = ()) -> None:
        """Add weight × ½∫(e + γ|u|²ρ̂). The part of e that is not linear in ρ is taken on the grid."""
        population, volume = self.population, self.cells.volume
        slope: Values | None = None
        if cost.is_affine:
            self._shared_cost += weight * float(np.sum(cost.remainder(time, volume) * volume)) / 2
        else:
            shares = population.half_counts / population.count
            halves = [
                self._density(c * self.mass / n) for c, n in zip(self._counts, population.half_counts, strict=True)
            ]
            density = shares[0] * halves[0] + shares[1] * halves[1]
            whole, *parts = (float(np.sum(cost.remainder(time, rho) * volume)) / 2 for rho in (density, *halves))
            self._shared_cost += weight * whole
            self.bias += weight * (shares @ parts - whole)  # The jackknife: half the agents, twice the bias.
            slope = self._as_field(cost.remainder_slope(time, density))
        rate = self._as_field(cost.rate(time))
        for batch in population.batches:
            paid = batch.cloud.read(rate) + self.problem.gamma * sum(batch.cloud.read(u) ** 2 for u in control)
            self._own_cost += weight * paid.sum() / 2
            batch.influence[batch.inside] += weight / 2 * (paid if slope is None else paid + batch.cloud.read(slope))

    def _as_field(self, values: Values) -> Values:
        return np.ascontiguousarray(np.broadcast_to(values, self.mesh.shape)) if np.ndim(values) else values

    def advance(self, start: float, end: float, control: Array, expected: Array) -> None:
        """Take one step of the control, which is shaped (axis, *mesh). `expected` is the mean-field density."""
        self._choose_smoothing(expected)
        for begin, finish in pairwise(self._pieces[(self._pieces >= start) & (self._pieces <= end)]):
            self._advance_piece(begin, finish - begin, control, expected)

    def _advance_piece(self, start: float, length: float, control: Array, expected: Array) -> None:
        count = self._substeps(start, length, control, expected)
        step, inside = length / count, 2 * NEAR * self.problem.horizon  # A cost may jump at either end.
        self._pay(self._running, start + inside, step / 2, control)
        for k in range(count):
            middle, masses = start + (k + 0.5) * step, self.masses
            frozen = masses
            if self._previous:  # Extrapolated to the middle of the step, as in the scheme.
                frozen = masses + min(step / self._previous[1], 2) / 2 * (masses - self._previous[0])
            self._previous = masses, step
            velocity, sigma = self._velocity(middle, frozen, control), self._noise(middle)
            for batch in self.population.batches:
                batch.move(velocity, sigma, step, self._walls)
            self._counts = self.population.counts()
            self._pay(self._running, start + (k + 1) * step - inside, step / (2 if k == count - 1 else 1), control)
            self.team.check()

    def finish(self) -> None:
        self._pay(self._terminal, self.problem.horizon, 1.0)
        self.team.check()
