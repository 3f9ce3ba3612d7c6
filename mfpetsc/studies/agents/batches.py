"""One rank's agents of one population."""

import math
from collections.abc import Sequence

import numpy as np

from mfpetsc.arrays import Array, Values
from mfpetsc.parallel.team import Team
from mfpetsc.studies.agents.cloud import Cloud
from mfpetsc.studies.agents.floor import Floor
from mfpetsc.studies.agents.seams import Seams
from mfpetsc.studies.agents.walls import Walls


class Batch:
    """Agents that share a random stream. Batches do not depend on the number of ranks, so neither do results.

    `influence` is the first-order effect on the cost, per unit of mass, of each agent that has ever been here. Its
    spread gives the error. `size` is the batch's share of the count.
    """

    def __init__(self, index: int, size: int, seed: tuple[int, int], floor: Floor) -> None:
        self.half, self.size, self._floor = index % 2, size, floor
        self.random = np.random.default_rng([seed[0], index, seed[1]])
        self.positions = np.empty((floor.pixels.mesh.dimension, 0))
        self.influence, self.inside = np.zeros(0), np.zeros(0, int)
        self.cloud = Cloud(floor, self.positions)

    def scatter(self, expected: float, cumulative: Array) -> None:
        """Add about so many agents, by the cumulative masses of the floor's pixels."""
        mesh, random = self._floor.pixels.mesh, self.random
        count = int(expected) + bool(expected % 1 and random.random() < expected % 1)
        pixels = np.searchsorted(cumulative, random.random(count) * cumulative[-1], "right")
        positions = np.empty((mesh.dimension, count))
        for axis, cell in enumerate(np.unravel_index(pixels, mesh.shape)[::-1]):
            start = mesh.line(axis)[cell] - mesh.spacing[axis] / 2 * (mesh.periodic[axis] | (cell > 0))
            positions[axis] = mesh.confined(start + random.random(count) * mesh.widths(axis)[cell], axis)
        self.add(positions)

    def add(self, positions: Array) -> None:
        self.inside = np.append(self.inside, len(self.influence) + np.arange(positions.shape[1]))
        self.influence = np.append(self.influence, np.zeros(positions.shape[1]))
        self.positions = np.concatenate([self.positions, positions], axis=1)
        self.cloud = Cloud(self._floor, self.positions)

    def keep(self, stays: Array) -> None:
        if not stays.all():
            self.positions, self.inside = self.positions[:, stays], self.inside[stays]
        self.cloud = Cloud(self._floor, self.positions)

    def move(
        self,
        velocity: Sequence[Array],
        sigma: Sequence[Values] | Seams,
        step: float,
        walls: Walls,
        tolls: Values,
        factors: Values,
    ) -> tuple[int, float]:
        """One step of Heun's method, in fields that are held still. Gives how many have left, and their `tolls`."""
        if isinstance(sigma, Seams):
            noise, variance = sigma.noise(self.positions, step, self.random)
        else:
            variance = np.array([self.cloud.read(along) for along in sigma]) ** 2 * step
            noise = self.random.standard_normal(self.positions.shape) * np.sqrt(variance)
        drift = np.array([self.cloud.read(component) for component in velocity])
        ahead = Cloud(self._floor, self.positions + step * drift + noise, self.cloud.home)
        drift += [ahead.read(component) for component in velocity]
        stays = walls.move(self.positions, step / 2 * drift + noise, variance, step * ahead.read(factors), self.random)
        paid = Cloud(self._floor, self.positions[:, ~stays]).read(tolls)
        self.influence[self.inside[~stays]] += paid
        self.keep(stays)
        return int((~stays).sum()), float(np.sum(paid))


class Batches:
    """Two halves of the agents are counted apart: their difference shows the bias of a non-linear cost."""

    def __init__(self, count: int, seed: tuple[int, int], floor: Floor, shape: tuple[int, ...], team: Team) -> None:
        self.count, self._team, self._shape, self._floor = count, team, shape, floor
        size = min(math.ceil(count / 16), 16384)
        sizes = [min(size, count - start) for start in range(0, count, size)]
        self.half_counts = np.array([sum(sizes[0::2]), sum(sizes[1::2])])
        self.batches = [Batch(k, sizes[k], seed, floor) for k in range(team.rank, len(sizes), team.size)]

    def scatter(self, share: float, masses: Array) -> None:
        """Add this share of the count, in proportion to the masses."""
        cumulative = np.cumsum(self._floor.pixel_masses(np.maximum(masses, 0))) if share > 0 else np.zeros(0)
        for batch in self.batches if share > 0 else ():
            batch.scatter(share * batch.size, cumulative)

    def counts(self) -> Array:
        """The agents at each point, for each half. Collective."""
        counts = np.zeros((2, math.prod(self._shape)))
        for batch in self.batches:
            batch.cloud.deposit(counts[batch.half])
        return self._team.sum(counts).reshape(2, *self._shape)

    def standard_error(self) -> float:
        """Of the mean influence. Collective."""
        mean = self._team.sum(float(sum(batch.influence.sum() for batch in self.batches))) / self.count
        squares = self._team.sum(float(sum(((batch.influence - mean) ** 2).sum() for batch in self.batches)))
        return math.sqrt(squares / (self.count - 1) / self.count)
