"""Lay out probes that average a function over the free part of a cell."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from mfpetsc.arrays import Array, Box
from mfpetsc.geometry.survey import Geometry
from mfpetsc.problem.mesh import Mesh

Function = Callable[[Sequence[Array]], Array]
_RULES = (
    ((256, 1), (32, 1), (8, 1)),
    ((144, 1, 17), (24, 1, 7), (12, 1, 5)),
    ((64, 1, 35, 55), (16, 1, 9, 13), (8, 1, 3, 7)),
)
"""By dimension, rank-1 lattices: the count of places that each axis sees, and the generator."""
MOST_PROBES = 200_000
"""For one batch, and for one search of a mesh if that leaves each cell the smallest rule."""


@cache
def probe_rule(dimension: int, which: int) -> Array:
    """A lattice and its mirror images, as fractions of a cell, shaped (axis, probe)."""
    count, *generator = _RULES[dimension - 1][which]
    lattice = np.outer(generator, np.arange(count) + 0.5) % count / count
    mirrored = [np.abs(flip[:, None] - lattice) for flip in np.eye(dimension)]
    return np.concatenate([lattice, *mirrored[: 2 ** (dimension - 1) - 1]], axis=1)


def extent(mesh: Mesh, axis: int, centres: Array, reach: float = 0.5) -> tuple[Array, Array]:
    """The starts and the widths of the cells around these coordinates."""
    ends = [centres + sign * reach * mesh.spacing[axis] for sign in (-1, 1)]
    lower, upper = ends if mesh.periodic[axis] else (end.clip(*mesh.bounds[axis]) for end in ends)
    return lower, upper - lower


@dataclass(frozen=True, eq=False)
class Probes:
    """`cells` are flat indices into a block. `positions` and `weights` are shaped (probe, cell).

    A probe that has no weight repeats one that has, so that its value is harmless.
    """

    cells: Array
    positions: list[Array]
    weights: Array

    def mean(self, values: Array) -> Array:
        return np.einsum("pc,pc->c", self.weights, np.broadcast_to(values, self.weights.shape))

    def only(self, chosen: Array) -> "Probes":
        return Probes(self.cells[chosen], [line[:, chosen] for line in self.positions], self.weights[:, chosen])


def near_walls(geometry: Geometry, box: Box, across: int | None) -> Array:
    """The points of a block, or its edges `across` an axis, whose own position may lie in an obstacle."""
    if (cuts := geometry.cuts) is None:
        return np.broadcast_to(False, [part.stop - part.start for part in box])
    if across is None:
        return ~cuts.centred[box]
    return geometry.on_block(box, np.append(cuts.cells, cuts.step(cuts.cells, across, -1)), 1.0) > 0


def lay_probes(function: Function, geometry: Geometry, box: Box, rough: Array, across: int | None) -> Iterator[Probes]:
    """Probes in the free parts of the `rough` cells, or of their edges `across` an axis, a batch at a time.

    Those `near_walls` get probes too.
    """
    mesh, rough = geometry.mesh, rough | near_walls(geometry, box, across)
    cells = np.flatnonzero(rough & ((geometry.volumes(box) if across is None else geometry.areas(box, across)) > 0))
    rule = probe_rule(mesh.dimension, int(mesh.dimension == 3 and mesh.size > MOST_PROBES))
    for start in range(0, len(cells), count := MOST_PROBES // rule.shape[1]):
        yield _probes(function, geometry, box, cells[start : start + count], across, rule)


def _probes(function: Function, geometry: Geometry, box: Box, cells: Array, across: int | None, rule: Array) -> Probes:
    mesh, cuts, shape = geometry.mesh, geometry.cuts, [part.stop - part.start for part in box]
    index = [i + part.start for i, part in zip(np.unravel_index(cells, shape), box, strict=True)]
    positions = []
    for axis, shares in enumerate(rule):
        lower, width = extent(mesh, axis, mesh.line(axis)[index[-1 - axis]] + (axis == across) * mesh.spacing[axis] / 2)
        positions.append(mesh.confined(lower + shares[:, None] * width, axis))
    counts = np.ones(positions[0].shape, bool)
    if cuts:
        numbers, owners = np.ravel_multi_index(index, mesh.shape), cuts.owners(positions)
        counts = (owners == numbers) | (False if across is None else owners == cuts.step(numbers, across, 1))
        if (missed := ~counts.any(axis=0) & cuts.is_cut(numbers)).any():
            counts[0, missed] = True
            for line, anchor in zip(positions, cuts.anchors(numbers[missed]), strict=True):
                line[0, missed] = anchor
    sizes = np.abs(function(positions))
    counts &= np.isfinite(sizes)
    third = np.partition(np.where(counts, sizes, 0), -3, axis=0)[-3]
    counts &= (sizes <= 1e3 * third) | (third == 0)  # A probe may fall on a singularity.
    first = counts.argmax(axis=0), np.arange(len(cells))
    positions = [np.where(counts, line, line[first]) for line in positions]
    return Probes(cells, positions, counts / np.maximum(counts.sum(axis=0), 1)).only(counts.any(axis=0))
