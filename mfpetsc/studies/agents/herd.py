"""One population's agents, with the fields that move them."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.ndimage import gaussian_filter

from mfpetsc.arrays import AXES, Array, Values
from mfpetsc.model.running_cost import SplitCost
from mfpetsc.model.term import Frozen
from mfpetsc.parallel.petsc import Owner
from mfpetsc.parallel.team import Team
from mfpetsc.space.coefficients import Coefficient
from mfpetsc.space.couplings import Coupling
from mfpetsc.space.kernels import build_interaction
from mfpetsc.space.kernels.base import AT_POINTS
from mfpetsc.space.level import DiscretePopulation
from mfpetsc.studies.agents.batches import Batches
from mfpetsc.studies.agents.doorways import Doorways
from mfpetsc.studies.agents.floor import Floor
from mfpetsc.studies.agents.seams import Seams
from mfpetsc.studies.agents.walls import Walls


def _values(terms: Sequence[Coefficient], time: float, coupling: Coupling) -> list[Values]:
    controls = coupling.controls
    return [
        term(time, coupling.seen_by(term) | {n: controls[n] for n in term.term.names & controls.keys()})
        for term in terms
    ]


class Herd(Owner):
    """The `population` is on a grid that this rank holds whole. The agents are shared among the `team`.

    `count` of them would have the mass `mass`. They start with the density `initial`. `exited` counts this rank's.
    """

    def __init__(
        self,
        population: DiscretePopulation,
        count: int,
        mass: float,
        initial: Array,
        seed: int,
        floor: Floor,
        team: Team,
    ) -> None:
        super().__init__()
        self.population, self.mass, self.exited = population, mass, 0
        self.grid, self.cells, self.mesh = population.grid, population.cells, population.grid.mesh
        level, own = population.level, population.definition
        self._interaction = build_interaction(level.setting.kernels[own.interaction], self.grid, AT_POINTS)
        if self._interaction:
            self.own(self._interaction)
        place = {*AXES, *level.problem.fields}
        is_given = all(term.names <= {"t", *place} for term in own.sigma)
        self._has_seams = is_given and any(level.scope.may_jump(term) and term.names & place for term in own.sigma)
        self._seams: Seams | None = None
        terms = (own.drift, own.sigma, own.selectivity)
        self._drift, self._sigma, self._selectivity = ([population.at_points(term) for term in axes] for axes in terms)
        self._push = [population.at_points(term) for term in own.push]
        self._effort, self._outlay = population.at_points(own.effort), population.at_points(own.outlay)
        self.running, self.terminal = SplitCost(population, own.running), SplitCost(population, own.terminal)
        self._walls = Walls(floor, level.problem.exits, population.index)
        self.agents = Batches(count, (seed, population.index), floor, self.mesh.shape, team)
        self.agents.scatter(round(level.integrate(initial) / mass, 12), initial * self.cells.volume)
        self._counts = self.agents.counts()
        self._doorways = Doorways(population)
        self._widths: list[float] = []
        self._support = self.cells.volume

    @property
    def masses(self) -> Array:
        return self._counts.sum(axis=0) * (self.mass / self.agents.count)

    def half_masses(self, half: int) -> Array:
        """As if that half of the agents were all."""
        return self._counts[half] * (self.mass / self.agents.half_counts[half])

    def choose_smoothing(self, expected: Array) -> None:
        """A Gaussian that holds about √M agents where the mean field is dense: noise and blur then both fade."""
        masses = np.abs(expected) * self.cells.volume
        dense = np.vdot(masses, np.abs(expected)) / masses.sum() if masses.any() else np.inf
        volume = self.mass / math.sqrt(self.agents.count) / dense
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

    def smoothed(self, masses: Array) -> Array:
        return np.maximum(self._smooth(masses) / self._support, self.population.floor)

    def _velocity(self, time: float, masses: Array, coupling: Coupling) -> list[Array]:
        pull = self._interaction.apply(masses) if self._interaction else [self.grid.zeros] * len(self._push)
        parts = (_values(terms, time, coupling) for terms in (self._selectivity, self._push, self._drift))
        return [s * u + b + p for s, u, b, p in zip(*parts, pull, strict=True)]

    def control_costs(self, time: float, coupling: Coupling) -> tuple[Values, float]:
        """The effort of a unit of mass, and the outlay in all."""
        effort, outlay = _values([self._effort, self._outlay], time, coupling)
        return effort, self.population.level.integrate(outlay)

    def _noise(self, time: float, coupling: Coupling) -> list[Values] | Seams:
        if not self._has_seams:
            return [self.as_field(np.abs(sigma)) for sigma in _values(self._sigma, time, coupling)]
        if self._seams is None or any(sigma.uses_time for sigma in self._sigma):
            self._seams = Seams(self.population.level.scope, self.population.definition.sigma, time)
        return self._seams

    def as_field(self, values: Values) -> Values:
        return np.ascontiguousarray(np.broadcast_to(values, self.mesh.shape)) if np.ndim(values) else values

    def substeps(self, start: float, length: float, expected: Coupling) -> float:
        """Enough that the velocity changes little along a jump, and that doors and obstacles are resolved."""
        if not self._counts.any():
            return 1
        mesh, masses = self.mesh, np.abs(expected.density) * self.cells.volume
        weights = masses / (masses.sum() + 1e-300)
        velocity = self._velocity(start + length / 2, masses, expected)
        shear = sum(
            ((self.grid.ahead(v, a) - v) * self.cells.open[a] / mesh.spacing[a]) ** 2
            for v in velocity
            for a in self.grid.axes
        )
        needs = [length * math.sqrt(np.vdot(weights, shear)) / 0.1]
        sigma = np.max(
            [np.abs(own) + 0 * weights for own in _values(self._sigma, start + length / 2, expected)], axis=0
        )
        noise = np.vdot(weights, sigma**2) * length
        needs.append(noise / (min(mesh.lengths) / 8) ** 2)
        if isinstance(seams := self._noise(start + length / 2, expected), Seams):
            needs.append(length * seams.pace)
        elif any(along.term.names - {"t"} for along in self._sigma):
            slopes = (np.gradient(sigma, mesh.spacing[a], axis=-1 - a) for a in self.grid.axes)
            needs.append(length * sum(np.vdot(weights, slope**2) for slope in slopes) / 0.01)
        if (geometry := self.population.level.geometry).cuts or (geometry.doors and mesh.dimension > 1):
            speed = math.sqrt(sum(np.vdot(weights, v * v) for v in velocity))
            needs += [noise / min(mesh.spacing) ** 2, speed * length / min(mesh.spacing)]
        return max(needs)

    def recount(self) -> None:
        """Collective."""
        self._counts = self.agents.counts()

    def move(self, middle: float, step: float, masses: Array, coupling: Coupling, discount: float) -> float:
        """In the fields of these frozen masses. Gives what this rank's agents pay at exits."""
        velocity, sigma = self._velocity(middle, masses, coupling), self._noise(middle, coupling)
        (tolls, factors), paid = self._doorways(Frozen(middle, 0.0, coupling)), 0.0
        for batch in (batch for batch in self.agents.batches if len(batch.inside)):
            count, own = batch.move(velocity, sigma, step, self._walls, discount * tolls, factors)
            self.exited, paid = self.exited + count, paid + own
        return paid * self.mass / self.agents.count
