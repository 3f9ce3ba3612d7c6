"""The finite volumes of one rank: their sizes and their faces."""

from functools import cached_property
from itertools import product

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.geometry.survey import Geometry
from mfpetsc.space.grid import Grid


class Cells:
    """Obstacles have no volume, and a wall is a face with no area."""

    def __init__(self, grid: Grid, geometry: Geometry) -> None:
        self._grid, self._geometry = grid, geometry
        self.volume = geometry.volumes(grid.box)
        self.area = np.array([geometry.areas(grid.box, axis) for axis in grid.axes])
        self.open = self.area > 0
        self.lengths = [geometry.lengths(grid.box, axis) for axis in grid.axes]
        self.free = self.volume > 0

    @cached_property
    def per_free_volume(self) -> Array:
        return np.divide(1, self.volume, out=np.zeros(self.volume.shape), where=self.free)

    @cached_property
    def faces(self) -> Array:
        """By axis: area/volume of the faces ahead and behind, and the distances to the points beyond. Collective.

        A closed face has the distance of the other.
        """
        grid, faces = self._grid, np.empty((len(self.area), 4, *self.volume.shape))
        for axis, own in enumerate(faces):
            ahead = np.where(self.open[axis], self.lengths[axis], 0.0)
            behind = grid.behind(ahead, axis)
            longer = np.where(ahead + behind > 0, np.maximum(ahead, behind), grid.mesh.spacing[axis])
            own[0] = self.area[axis] * self.per_free_volume
            own[1] = grid.behind(self.area[axis], axis) * self.per_free_volume
            own[2] = np.where(ahead > 0, ahead, longer)
            own[3] = np.where(behind > 0, behind, longer)
        return faces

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
        directions = np.zeros(len(cells))
        for axis, by in product(self._grid.axes, (1, -1)):
            directions[geometry.mesh.step(cells, axis, by) == hosts] = by * (axis + 1)
        box = self._grid.box
        return geometry.on_block(box, cells, directions).astype(np.int8), geometry.shown_volumes[box]
