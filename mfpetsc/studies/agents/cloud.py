"""Multilinear weights between agents and grid points (cloud in cell)."""

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.problem.mesh import Mesh


def nearest_indices(mesh: Mesh, positions: Array) -> list[Array]:
    """Per axis, the index of the point in whose cell each agent stands. `positions` is (axis, agent)."""
    return [
        ((line - lower) / spacing + 0.5).astype(np.intp) % count
        for line, (lower, _), spacing, count in zip(positions, mesh.bounds, mesh.spacing, mesh.points, strict=True)
    ]


class Cloud:
    """A corner inside an obstacle is replaced by the agent's `home`, so nothing is felt through a wall."""

    def __init__(self, mesh: Mesh, positions: Array, free: Array | None, home: Array | None = None) -> None:
        self.size = mesh.size
        indices, weights, stride = np.zeros((1, 1), np.intp), np.ones((1, 1)), 1
        for axis, line in enumerate(positions):
            place = (mesh.confined(line, axis) - mesh.bounds[axis][0]) / mesh.spacing[axis]
            before = np.minimum(place.astype(np.intp), mesh.intervals[axis] - 1)
            after = (before + 1) % mesh.points[axis] if mesh.periodic[axis] else before + 1
            place -= before
            indices = np.concatenate([indices + stride * before, indices + stride * after])
            weights = np.concatenate([weights * (1 - place), weights * place])
            stride *= mesh.points[axis]
        self.home = home
        if free is not None:
            if self.home is None:
                self.home = np.ravel_multi_index(nearest_indices(mesh, positions)[::-1], mesh.shape)
            indices = np.where(free.ravel()[indices], indices, self.home)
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
