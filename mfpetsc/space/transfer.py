"""Interpolate a control from the edges and steps of one level to those of another."""

from itertools import product

import numpy as np

from ..arrays import Array
from .grid import Grid
from .maps import LinearMap, sparse_map


class Transfer:
    """Multilinear in space, over open edges alone, and linear in time. Collective.

    `source_open` and `target_open` mark the open edges, and are shaped (axis, *block).
    """

    def __init__(
        self, source: Grid, source_open: Array, source_times: Array, target: Grid, target_open: Array, times: Array
    ) -> None:
        self._maps = [target.own(_interpolation(source, target, axis)) for axis in target.axes]
        reached = np.array([m(is_open) for m, is_open in zip(self._maps, source_open, strict=True)])
        self._scale = target_open / np.maximum(reached.reshape(target_open.shape), 1e-12)
        middles = [(t[1:] + t[:-1]) / 2 for t in (source_times, times)]
        self._places = np.interp(middles[1], middles[0], np.arange(len(middles[0])))

    def __call__(self, values: Array) -> Array:
        result = np.empty((len(self._places), *self._scale.shape), values.dtype)
        slices: dict[int, Array] = {}
        for step, place in enumerate(self._places):
            before, share = int(place), place % 1
            slices = {
                k: slices[k] if k in slices else self._in_space(values[k])
                for k in {before, min(before + 1, len(values) - 1)}
            }
            result[step] = (1 - share) * slices[before] + share * slices[max(slices)]
        return result

    def _in_space(self, values: Array) -> Array:
        fine = np.array([interpolate(part) for interpolate, part in zip(self._maps, values, strict=True)])
        return fine.reshape(self._scale.shape) * self._scale


def _interpolation(source: Grid, target: Grid, component: int) -> LinearMap:
    brackets = []
    for axis, position in enumerate(target.edge_positions(component)):
        mesh, staggered = source.mesh, axis == component
        place = (position - mesh.bounds[axis][0]) / mesh.spacing[axis] - 0.5 * staggered
        if mesh.periodic[axis]:
            before = np.floor(place)
        else:
            last = mesh.points[axis] - 1 - staggered
            place = np.clip(place, 0, last)
            before = np.minimum(np.floor(place), last - 1)
        indices = [(before.astype(int) + step) % mesh.points[axis] for step in (0, 1)]
        brackets.append(list(zip(indices, (1 - (place - before), place - before), strict=True)))
    columns, weights = [], []
    for corner in product(*brackets):
        columns.append(source.number(target.flat([index for index, _ in corner])))
        weights.append(np.prod(target.flat([weight for _, weight in corner]), axis=0))
    return sparse_map(np.transpose(columns), np.transpose(weights), source.size, target.team)
