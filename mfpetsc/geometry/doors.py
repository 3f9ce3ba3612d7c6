"""The exits on the sides of a mesh."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from mfpetsc.arrays import Array, Box, spread
from mfpetsc.problem.definition.schema import Specification
from mfpetsc.problem.definition.scope import Scope
from mfpetsc.problem.mesh import Mesh

Owners = Callable[[Sequence[Array]], Array]
"""Gives the flat index of the cell that each position belongs to, or −1 in an obstacle."""


@dataclass(frozen=True, eq=False)
class Door:
    """The part of one side of the box that belongs to one exit, for the populations that it `serves`.

    `cover` is its share of each boundary cell's face, and `free` that of all that no obstacle blocks. Both have
    length 1 along `axis`.
    """

    exit: int
    axis: int
    upper: bool
    cover: Array
    free: Array
    serves: frozenset[int]

    @property
    def share(self) -> Array:
        """Of the free face."""
        return self.cover / np.maximum(self.free, 1e-300)


def side_box(mesh: Mesh, axis: int, upper: bool) -> Box:
    box = list(mesh.whole)
    start = mesh.points[axis] - 1 if upper else 0
    box[-1 - axis] = slice(start, start + 1)
    return tuple(box)


def rankings(problem: Specification, on_sides: bool) -> dict[tuple[int, ...], frozenset[int]]:
    """The lists of exits that populations have, each with those populations. Where two overlap, the first counts."""
    users: dict[tuple[int, ...], frozenset[int]] = {}
    for population in range(len(problem.populations)):
        own = tuple(
            k for k, door in enumerate(problem.exits) if population in door.serves and bool(door.where) == on_sides
        )
        users[own] = users.get(own, frozenset()) | {population}
    return users


def find_doors(scope: Scope, mesh: Mesh, owners: Owners | None) -> list[Door]:
    ranked = rankings(scope.problem, on_sides=True).items()
    return [door for exits, populations in ranked for door in _measure(scope, mesh, owners, exits, populations)]


def _measure(
    scope: Scope, mesh: Mesh, owners: Owners | None, exits: Sequence[int], serves: frozenset[int]
) -> list[Door]:
    """By probes within the boundary cells."""
    doors = []
    coarseness = max(-(-own // n) for own, n in zip(scope.problem.mesh.intervals, mesh.intervals, strict=True))
    count = (1, 128, 6)[mesh.dimension - 1] * coarseness
    for axis, upper in product(range(mesh.dimension), (False, True)):
        if mesh.periodic[axis] or not exits:
            continue
        box = side_box(mesh, axis, upper)
        areas, lines = mesh.volumes(box, without=axis), mesh.positions(box)
        across = [other for other in range(mesh.dimension) if other != axis]
        covers = np.zeros((len(exits) + 1, areas.size))
        offsets = np.array(list(product((np.arange(count) + 0.5) / count, repeat=len(across))))
        for chunk in np.array_split(offsets, 1 + len(offsets) * areas.size // 500_000):
            positions = [line.reshape(1, *[1] * (mesh.dimension - line.ndim), *line.shape) for line in lines]
            for other, shares in zip(across, chunk.T, strict=True):
                starts, widths = spread(mesh.faces(other)[:-1], other), spread(mesh.widths(other), other)
                positions[other] = mesh.confined(starts + spread(shares, mesh.dimension) * widths, other)
            faces = np.broadcast_to(np.arange(areas.size).reshape(areas.shape), (len(chunk), *areas.shape))
            free = np.ones(faces.shape, bool)
            if owners:
                index = list(np.unravel_index((cells := owners(positions)).clip(0), mesh.shape))
                free = (cells >= 0) & (index[-1 - axis] == box[-1 - axis].start)
                faces = np.ravel_multi_index(index, areas.shape, mode="clip")
            weights = np.broadcast_to(areas, faces.shape)
            covers[-1] += np.bincount(faces[free], weights[free], areas.size)
            for cover, number in zip(covers, exits, strict=False):
                where = scope.problem.exits[number].where
                assert where
                hit = (np.nan_to_num(scope.sample(where, positions)) != 0) & free
                cover += np.bincount(faces[hit], weights[hit], areas.size)
                free &= ~hit
        shares = (covers.reshape(-1, *areas.shape) / (len(offsets) * areas)).round(12)
        doors += [
            Door(k, axis, upper, cover, shares[-1], serves)
            for k, cover in zip(exits, shares, strict=False)
            if cover.any()
        ]
    return doors
