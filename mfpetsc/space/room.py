"""The cells of one rank as a population finds them: with the exits that serve it."""

import math
from functools import cached_property

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.geometry.survey import Geometry
from mfpetsc.problem.definition.schema import Specification
from mfpetsc.space.cells import Cells
from mfpetsc.space.grid import Grid
from mfpetsc.space.rooms import rooms


class Room:
    """It `is_closed` if the population keeps its mass.

    `leaks` gives, per exit, flat indices of cells and the rates β·area/volume at which they lose mass.
    `drains` gives, per exit with β = ∞, the cells where ρ = 0: what flows in has left.
    `inlets` gives, per entrance, each cell's area of it.
    """

    def __init__(self, grid: Grid, cells: Cells, geometry: Geometry, problem: Specification, population: int) -> None:
        exits, inlets, geometry = problem.exits, geometry.inlets, geometry.seen_by(population)
        self._grid, self._cells, self._geometry = grid, cells, geometry
        self.holding = cells.free.copy()
        """The cells that can hold mass."""
        self._betas = [exit_.beta for exit_ in exits]
        self.is_closed = not any(self._betas[number] for number, _ in geometry.exits)
        self.is_closed &= not problem.has_exchange(population)
        entrances = range(len(problem.entrances))
        self.inlets = [_door_areas(grid, inlets.seen_by(population), k)[0] * cells.free for k in entrances if inlets]
        self.leaks: list[tuple[Array, Array]] = []
        self.drains: list[Array] = []
        self.lengths = np.zeros(len(exits))
        """This rank's part of each exit's area."""
        for index, exit_ in enumerate(exits):
            area, taken = _door_areas(grid, geometry, index)
            drained, self.lengths[index] = np.zeros(grid.shape, bool), area.sum()
            if math.isinf(exit_.beta):
                drained = taken & self.holding
                area[...] = 0
            self.holding &= ~drained
            self.drains.append(np.flatnonzero(drained))
            leaking = np.flatnonzero(area)
            self.leaks.append((leaking, exit_.beta * area.flat[leaking] / cells.volume.flat[leaking]))
        self.leaks = [(indices, rates * self.holding.flat[indices]) for indices, rates in self.leaks]
        self.per_volume = np.divide(1, cells.volume, out=np.zeros(grid.shape), where=self.holding)

    def walled_off(self) -> Array | None:
        """The cells from which no exit can be reached, if there are both exits and obstacles. Collective."""
        if self._geometry.cuts is None or not self._geometry.exits:
            return None
        numbers, count = rooms(self._geometry, self._grid)
        by_doors = sum(_door_areas(self._grid, self._geometry, index)[0] for index, _ in self._geometry.exits)
        served = np.bincount(numbers[np.asarray(by_doors) > 0], minlength=count + 1)
        return np.asarray(self._grid.team.sum(served)[numbers] == 0)

    def at_exits(self) -> Array:
        """The cells through which mass leaves."""
        leaving = self._cells.free & ~self.holding
        for cells, rates in self.leaks:
            leaving.flat[cells[rates > 0]] = True
        return leaving

    @cached_property
    def outward(self) -> Array:
        """Per axis, −1 and 1 in the cells on the box's two sides that are walls, and else 0."""
        mesh, is_inside = self._grid.mesh, self.holding & ~self.at_exits()
        lines = zip(self._grid.indices, mesh.points, strict=True)
        sides = ((index == count - 1) * 1.0 - (index == 0) for index, count in lines)
        return np.array([side * is_inside * (not wraps) for side, wraps in zip(sides, mesh.periodic, strict=True)])

    @cached_property
    def on_walls(self) -> Array:
        """The flat indices of those cells."""
        return np.flatnonzero(self.outward.any(axis=0))

    def off_walls(self) -> Array:
        """Per axis, the share of the control in a cell by a wall that holds at its point. Collective.

        It falls linearly from the only open face to zero at the wall. An exit is no wall.
        """
        grid, geometry, shares = self._grid, self._geometry, np.ones(self._cells.area.shape)
        for axis, area in enumerate(self._cells.area):
            behind = grid.behind(area, axis)
            depth = self._cells.volume / (np.maximum(area, behind) * grid.mesh.spacing[axis] + 1e-300)
            walled = (area > 0) != (behind > 0)
            for door in (door for door in geometry.doors if door.axis == axis and self._betas[door.exit]):
                is_door = np.zeros(grid.mesh.shape, bool)
                is_door[geometry.side(door)] = door.share > 0
                walled &= ~is_door[grid.box]
            for rim in (rim for rim in geometry.rims if self._betas[rim.exit]):
                walled &= geometry.on_block(grid.box, rim.cells, 1.0) == 0
            shares[axis][walled] = (1 - 0.5 / depth[walled]).clip(0, 1)
        return shares

    def drained(self, masses: Array) -> Array:
        """Per exit, the mass in its absorbing cells."""
        return np.array([masses.flat[cells].sum() if len(cells) else 0.0 for cells in self.drains])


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
    for rim in (rim for rim in geometry.rims if rim.exit == exit_index):
        area += geometry.on_block(grid.box, rim.cells, rim.areas)
        taken |= geometry.on_block(grid.box, rim.cells, rim.taken) > 0
    return area, taken
