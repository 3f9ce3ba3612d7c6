"""Multilinear weights between agents and grid points (cloud in cell)."""

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.studies.agents.floor import Floor

_FAR = 30
"""A bit that stands for no neighbour."""


class Cloud:
    """A corner that a wall parts from the agent's `home` is replaced by that, so nothing is felt through a wall."""

    def __init__(self, floor: Floor, positions: Array, home: Array | None = None) -> None:
        mesh = floor.cells.mesh
        self.home = home = floor.home_of(positions) if home is None else home
        bits = np.zeros((1, 1), np.intp)
        self.size = mesh.size
        indices, weights, stride = np.zeros((1, 1), np.intp), np.ones((1, 1)), 1
        for axis, line in enumerate(positions):
            place = (mesh.confined(line, axis) - mesh.bounds[axis][0]) / mesh.spacing[axis]
            before = np.minimum(place.astype(np.intp), mesh.intervals[axis] - 1)
            after = (before + 1) % mesh.points[axis] if mesh.periodic[axis] else before + 1
            place -= before
            indices = np.concatenate([indices + stride * before, indices + stride * after])
            weights = np.concatenate([weights * (1 - place), weights * place])
            if home is not None:
                offset = (before - home // stride + 1) % mesh.points[axis]
                steps = (offset, (offset + 1) % mesh.points[axis])
                bits = np.concatenate([bits + np.where(step < 3, step * 3**axis, _FAR) for step in steps])
            stride *= mesh.points[axis]
        if home is not None:
            indices = np.where(floor.joined[home] >> np.minimum(bits, _FAR) & 1, indices, home)
        self._indices, self._weights = indices, weights

    def read(self, field: Array | float) -> Array:
        """A field of the mesh's shape, or a number, at the agents."""
        if not np.ndim(field):
            return np.full(self._weights.shape[1], field)
        return np.einsum("ca,ca->a", np.ravel(field).take(self._indices), self._weights)

    def deposit(self, counts: Array) -> None:
        """Add each agent's shares to the flat `counts`."""
        if self.size <= 8 * self._indices.size:
            counts += np.bincount(self._indices.ravel(), self._weights.ravel(), self.size)
        else:
            np.add.at(counts, self._indices.ravel(), self._weights.ravel())
