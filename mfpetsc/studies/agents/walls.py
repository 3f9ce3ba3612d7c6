"""Move agents among walls and exits.

Along one axis, with constant drift and noise, this is exact: the lowest point of the Brownian bridge
gives the push L that a wall exerts, and an exit takes the agent with probability 1 − exp(−βL/D).
"""

from itertools import product

import numpy as np

from mfpetsc.arrays import Array, along
from mfpetsc.geometry.boundary import points_of
from mfpetsc.geometry.survey import Geometry
from mfpetsc.problem.definition.schema import Exit
from mfpetsc.studies.agents.floor import Floor, distances, nearest_indices


def _rim_rates(floor: Floor, geometry: Geometry, exits: tuple[Exit, ...]) -> dict[tuple[int, bool], Array]:
    """By axis and side, β on that face of each pixel. It is scaled by the rim's slope, as the faces are a staircase."""
    rates: dict[tuple[int, bool], Array] = {}
    if not geometry.rims or geometry.boundary is None:
        return rates
    mesh, nearest, by_point = geometry.mesh, geometry.boundary.nearest(), np.zeros(geometry.boundary.positions.shape)
    for rim in geometry.rims:
        by_point[:, rim.points] = np.inf if np.isinf(beta := exits[rim.exit].beta) else beta * np.abs(rim.normals)
    for axis, upper in product(range(mesh.dimension), (False, True)):
        walls = floor.walls(axis)
        if not mesh.periodic[axis]:
            walls[along(axis, -1)] = False
        assert floor.homes is not None
        pixels = np.flatnonzero((walls if upper else np.roll(walls, 1, -1 - axis)) & (floor.homes >= 0))
        positions = points_of(mesh, pixels)
        positions[axis] += (0.25 if upper else -0.25) * mesh.spacing[axis]
        rates[axis, upper] = np.zeros(mesh.shape)
        rates[axis, upper].flat[pixels] = by_point[axis, nearest(positions)]
    return rates


class Walls:
    def __init__(self, floor: Floor, exits: tuple[Exit, ...], population: int) -> None:
        geometry = floor.pixels.seen_by(population)
        self.mesh = mesh = geometry.mesh
        self._room = [
            [distances(mesh, floor.walls(axis), axis, upper, ends=True) for upper in (False, True)]
            for axis in range(mesh.dimension)
        ]
        self._beta: dict[tuple[int, bool], Array] = {}
        for door in geometry.doors:
            beta = exits[door.exit].beta
            rate = np.where(geometry.taken(door), beta, 0.0) if np.isinf(beta) else beta * door.share
            self._beta[door.axis, door.upper] = self._beta.get((door.axis, door.upper), 0.0) + rate
        self._rims = _rim_rates(floor, geometry, exits)

    def move(self, positions: Array, jumps: Array, variance: Array, step: Array, random: np.random.Generator) -> Array:
        """Add `jumps`, whose noise has this `variance`, one axis after the other. Returns who is still inside.

        Each agent's `step` includes the factor of its nearest exit's β.
        """
        mesh, inside = self.mesh, np.ones(positions.shape[1], bool)
        for axis, (line, jump) in enumerate(zip(positions, jumps, strict=True)):
            (lower, upper), spacing = mesh.bounds[axis], mesh.spacing[axis]
            cell = nearest_indices(mesh, positions)
            offset = (line - lower + spacing / 2) % (mesh.points[axis] * spacing) - spacing * (cell[axis] + 0.5)
            below, above = (np.broadcast_to(room, mesh.shape)[tuple(cell[::-1])] for room in self._room[axis])
            below, above = below + offset, above - offset
            is_upper = above - jump / 2 < below + jump / 2
            distance, away = np.where(is_upper, above, below), np.where(is_upper, -jump, jump)
            lowest = (away - np.sqrt(away * away + 2 * variance[axis] * random.standard_exponential(len(line)))) / 2
            push = np.maximum(-(distance + lowest), 0)
            margin = 1e-9 * spacing
            for side, wall in ((False, line - below - lower), (True, upper - line - above)):
                if (axis, side) in self._beta:
                    hit = np.flatnonzero((push > 0) & (is_upper == side) & (wall < spacing / 4))
                    face = tuple(index[hit] * (a != axis) for a, index in enumerate(cell))[::-1]
                    hazard = self._beta[axis, side][face] * push[hit] * (2 * step[hit] / (variance[axis, hit] + 1e-300))
                    inside[hit] &= hazard <= random.standard_exponential(len(hit))
                if (axis, side) in self._rims:
                    hit = np.flatnonzero((push > 0) & (is_upper == side))
                    last = [index[hit] for index in cell]
                    ahead = np.rint((distance[hit] + (offset[hit] if side else -offset[hit])) / spacing - 0.5 + 1e-6)
                    last[axis] = (last[axis] + np.where(side, 1, -1) * ahead.astype(int)) % mesh.points[axis]
                    hazard = (
                        self._rims[axis, side][(*last[::-1],)]
                        * push[hit]
                        * (2 * step[hit] / (variance[axis, hit] + 1e-30))
                    )
                    inside[hit] &= hazard <= random.standard_exponential(len(hit))
            moved = np.clip(jump + np.where(is_upper, -push, push), margin - below, above - margin)
            line[:] = mesh.confined(line + moved, axis)
        return inside
