"""The finite volumes of one rank: their sizes, their faces and their exits."""

import math
from collections.abc import Sequence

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
        self.volume = geometry.volumes(grid.box)
        self.area = np.array([geometry.areas(grid.box, axis) for axis in grid.axes])
        self.open = self.area > 0
        self.edge_volume = self.area * spread(np.array(grid.mesh.spacing), len(grid.axes))
        self.free = self.volume > 0
        self.holding = self.free.copy()
        """The cells that can hold mass."""
        self.is_closed = not any(exit_.beta for exit_ in exits)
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
