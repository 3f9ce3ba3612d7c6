"""The finite volumes of one rank: their sizes, their faces and their exits."""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import product

import numpy as np

from mfpetsc.arrays import Array, spread
from mfpetsc.geometry.survey import Geometry
from mfpetsc.problem.definition.schema import Exit
from mfpetsc.space.grid import Grid


class Cells:
    """Obstacles have no volume, and a wall is a face with no area.

    `leaks` gives, per exit, flat indices of cells and the rates β·area/volume at which they lose mass.
    `drains` gives, per exit with β = ∞, the cells where ρ = 0: what flows in has left.
    """

    def __init__(self, grid: Grid, geometry: Geometry, exits: Sequence[Exit]) -> None:
        self._grid, self._geometry = grid, geometry
        self.volume = geometry.volumes(grid.box)
        self.area = np.array([geometry.areas(grid.box, axis) for axis in grid.axes])
        self.open = self.area > 0
        self.edge_volume = self.area * spread(np.array(grid.mesh.spacing), len(grid.axes))
        self.free = self.volume > 0
        self.holding = self.free.copy()
        """The cells that can hold mass."""
        self._betas = [exit_.beta for exit_ in exits]
        self.is_closed = not any(self._betas)
        self.leaks: list[tuple[Array, Array]] = []
        self.drains: list[Array] = []
        for index, exit_ in enumerate(exits):
            area, taken = _door_areas(grid, geometry, index)
            drained = np.zeros(grid.shape, bool)
            if math.isinf(exit_.beta):
                drained = taken & self.holding
                area[...] = 0
            self.holding &= ~drained
            self.drains.append(np.flatnonzero(drained))
            cells = np.flatnonzero(area)
            self.leaks.append((cells, exit_.beta * area.flat[cells] / self.volume.flat[cells]))
        self.leaks = [(cells, rates * self.holding.flat[cells]) for cells, rates in self.leaks]
        self.per_volume = np.divide(1, self.volume, out=np.zeros(grid.shape), where=self.holding)

    def off_walls(self) -> Array:
        """Per axis, the share of the value on a point's only open edge that holds at the point. Collective.

        It falls linearly to zero at the wall on the point's other side. An exit is no wall.
        """
        grid, geometry, shares = self._grid, self._geometry, np.ones(self.area.shape)
        for axis, area in enumerate(self.area):
            behind = grid.behind(area, axis)
            depth = self.volume / (np.maximum(area, behind) * grid.mesh.spacing[axis] + 1e-300)
            walled = (area > 0) != (behind > 0)
            for door in (door for door in geometry.doors if door.axis == axis and self._betas[door.exit]):
                is_door = np.zeros(grid.mesh.shape, bool)
                is_door[geometry.side(door)] = door.share > 0
                walled &= ~is_door[grid.box]
            shares[axis][walled] = (1 - 0.5 / depth[walled]).clip(0, 1)
        return shares

    def shown(self, density: Array) -> Array:
        """A density as a result holds it: what lies in cells whose point is solid goes to their hosts. Collective."""
        if not self._geometry.cuts:
            return density
        grid, (directions, volumes) = self._grid, self._guests
        masses = density * self.volume
        total = masses * (directions == 0)
        for axis in grid.axes:
            total += grid.behind(masses * (directions == axis + 1), axis)
            total += grid.ahead(masses * (directions == -axis - 1), axis)
        return np.where(volumes == self.volume, density, total / np.where(volumes > 0, volumes, 1))

    @cached_property
    def _guests(self) -> tuple[Array, Array]:
        """The signed number of the axis along which each cell's host lies, and the volumes as shown."""
        geometry, (cells, hosts) = self._geometry, self._geometry.guests
        assert geometry.cuts
        directions = np.zeros(geometry.mesh.shape, np.int8)
        for axis, by in product(self._grid.axes, (1, -1)):
            directions.flat[cells[geometry.cuts.step(cells, axis, by) == hosts]] = by * (axis + 1)
        return directions[self._grid.box], geometry.shown_volumes()[self._grid.box]


def _door_areas(grid: Grid, geometry: Geometry, exit_index: int) -> tuple[Array, Array]:
    """Per cell, the area that belongs to an exit, and whether the exit takes the whole cell."""
    area, taken = np.zeros(grid.shape), np.zeros(grid.shape, bool)
    for door in geometry.doors:
        own, side = grid.box[-1 - door.axis], geometry.side(door)[-1 - door.axis]
        if door.exit == exit_index and own.start <= side.start < own.stop:
            across, local = list(grid.box), [slice(None)] * len(grid.box)
            across[-1 - door.axis] = slice(0, 1)
            local[-1 - door.axis] = slice(side.start - own.start, side.stop - own.start)
            share = door.cover[tuple(across)]
            area[tuple(local)] += share * grid.mesh.volumes(tuple(across), without=door.axis)
            taken[tuple(local)] |= geometry.taken(door)[tuple(across)]
    return area, taken
