"""The embedded boundary: where the free floor meets what is solid, as points with their areas."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.geometry.cuts import Cuts
from mfpetsc.problem.mesh import Mesh

_MOST_PROBES = 300_000


@dataclass(frozen=True, eq=False)
class EmbeddedBoundary:
    """The points at which the lattice's lines meet a wall. `positions` and `headings` are shaped (axis, point).

    A heading is the line's unit vector into the wall. `areas` lie across it, and `cells` own the free side.
    """

    cuts: Cuts
    positions: Array
    headings: Array
    areas: Array
    cells: Array

    @classmethod
    def of(cls, cuts: Cuts, is_wanted: Callable[["EmbeddedBoundary"], Array] | None) -> "EmbeddedBoundary":
        """In the cells that have a wanted point, or else in all."""

        def of_chunk(chunk: int) -> EmbeddedBoundary:
            parts = []
            for (axis, unit), step in product(enumerate(np.eye(cuts.mesh.dimension)), (1, -1)):
                pieces, positions, areas = cuts.lattice(chunk).crossings(axis, step)
                parts.append((positions, np.outer(step * unit, np.ones(len(areas))), areas, cuts.owners_of(pieces)))
            return cls._joined(cuts, parts)

        def wanted_cells(chunk: int) -> Array:
            own = of_chunk(chunk)
            return np.unique(own.cells[is_wanted(own)] if is_wanted else own.cells)

        def kept(chunk: int) -> tuple[Array, Array, Array, Array]:
            own = of_chunk(chunk)
            own = own.only(np.isin(own.cells, cells))
            return own.positions, own.headings, own.areas, own.cells

        cells = np.concatenate([cuts.cells[:0], *cuts.share(wanted_cells, range(len(cuts.chunks)))])
        nothing = np.zeros((cuts.mesh.dimension, 0))
        return cls._joined(
            cuts, [(nothing, nothing, nothing[0], cells[:0]), *cuts.share(kept, range(len(cuts.chunks)))]
        )

    def finer(self) -> "EmbeddedBoundary":
        """Around the same cells, by as many lines as can be afforded. They lie off the grid's own lines."""
        cuts, parts, cells = self.cuts, [], np.unique(self.cells)
        mesh, lattice = cuts.mesh, cuts.probing
        for axis in lattice.axes:
            cells = np.unique([cuts.step(cells, axis, by) for by in (-1, 0, 1)])
        cells = cells[cuts.is_cut(cells)]
        wanted = (_MOST_PROBES / len(cells) / sum(lattice.divisions)) ** (1 / max(mesh.dimension - 1, 1))
        for axis, unit in enumerate(np.eye(mesh.dimension)):
            counts = [
                n if a == axis else max(n, 2 * int(min(wanted, 512) / 2)) for a, n in enumerate(lattice.divisions)
            ]
            for step, (positions, areas) in zip((1, -1), lattice.crossings_between(cells, axis, counts), strict=True):
                before = positions - 1e-3 * step * unit[:, None] * mesh.spacing[axis] / counts[axis]
                owners = cuts.owners([mesh.confined(line, a) for a, line in enumerate(before)])
                parts.append((positions, np.outer(step * unit, np.ones(len(areas))), areas, owners))
        return self._joined(cuts, parts)

    @classmethod
    def _joined(cls, cuts: Cuts, parts: list[tuple[Array, Array, Array, Array]]) -> "EmbeddedBoundary":
        whole = cls(cuts, *(np.concatenate(part, axis=-1) for part in zip(*parts, strict=True)))
        return whole.only(whole.cells >= 0)

    def only(self, chosen: Array) -> "EmbeddedBoundary":
        parts = (self.positions, self.headings, self.areas, self.cells)
        return EmbeddedBoundary(self.cuts, *(part[..., chosen] for part in parts))

    def beyond(self, depth: float) -> list[Array]:
        """The positions so many of the lattice's steps into the wall."""
        mesh, divisions = self.cuts.mesh, self.cuts.probing.divisions
        steps = depth * np.array(mesh.spacing)[:, None] / np.array(divisions)[:, None]
        return [mesh.confined(line, axis) for axis, line in enumerate(self.positions + steps * self.headings)]

    def normals(self, radii: list[float]) -> Array:
        """Away from the mean of the directions that are free at all these distances. That sees past a staircase."""
        mesh, rays = self.cuts.mesh, _directions(self.cuts.mesh.dimension)
        normals = np.zeros(self.positions.shape)
        for chunk in np.array_split(np.arange(len(self.areas)), 1 + len(self.areas) * rays.shape[1] // 500_000):
            probes = (self.positions[:, chunk, None] + radius * rays[:, None] for radius in radii)
            blocked = [self.cuts.probing.solid([mesh.confined(line, a) for a, line in enumerate(p)]) for p in probes]
            normals[:, chunk] = -rays @ ~np.any(blocked, axis=0).T
        sizes = np.linalg.norm(normals, axis=0)
        return np.where(sizes > 0.5, normals / np.maximum(sizes, 0.5), self.headings)

    def smoothed(self, normals: Array, radius: float) -> Array:
        """Averaged with those nearby that point the same way."""
        from scipy.spatial import cKDTree

        tree = cKDTree(np.unique(self.positions[:2].T, axis=0))  # A plan's layers along z are alike.
        own = tree.query(self.positions[:2].T)[1]
        sums = np.array([np.bincount(own, line * self.areas, tree.n) for line in normals])
        units, pairs = sums / (np.linalg.norm(sums, axis=0) + 1e-300), tree.query_pairs(radius, output_type="ndarray").T
        one, other = np.concatenate([pairs, pairs[::-1]], axis=1)
        alike = (units[:, one] * units[:, other]).sum(axis=0) > 0.6
        sums += [np.bincount(one[alike], line[other[alike]], tree.n) for line in sums]
        return (sums / (np.linalg.norm(sums, axis=0) + 1e-300))[:, own]

    def is_level(self, pixels: Array) -> Array:
        """Whether a plan's wall runs straight along x or y for eight pixels, to one side. `pixels` are their sizes."""
        mesh, tangents = self.cuts.mesh, np.zeros(self.headings.shape)
        tangents[:2] = self.headings[1::-1]

        def is_solid(onward: float, inward: float) -> Array:
            moved = self.positions + pixels[:, None] * (onward * tangents + inward * self.headings)
            return self.cuts.probing.solid([mesh.confined(line, axis) for axis, line in enumerate(moved)])

        sides = [[is_solid(way * k, 0.5) & ~is_solid(way * k, -0.5) for k in (2, 4, 6, 8)] for way in (1, -1)]
        return np.all(sides, axis=1).any(axis=0)

    def nearest(self) -> Callable[[Array], Array]:
        """What gives the index of the nearest point for positions that are shaped (axis, count)."""
        from scipy.spatial import cKDTree

        mesh = self.cuts.mesh
        lower, sizes = np.transpose(mesh.bounds)[0], np.where(mesh.periodic, 1, 4) * mesh.lengths
        tree = cKDTree((self.positions.T - lower) % sizes % sizes, boxsize=sizes)
        return lambda positions: tree.query(positions.T - lower)[1]


def _directions(dimension: int) -> Array:
    """Evenly spread, and alike under the mirror of each axis. Shaped (axis, ray)."""
    if dimension == 1:
        return np.array([[1.0, -1.0]])
    angles = (np.arange(count := (64, 12)[dimension - 2]) + 0.5) * 2 * np.pi / count
    ring = np.array([np.cos(angles), np.sin(angles)])
    if dimension == 2:
        return ring
    heights = (np.arange(8) - 3.5) / 4
    return np.concatenate([np.vstack([ring * np.sqrt(1 - z * z), np.full(count, z)]) for z in heights], axis=1)


def from_points(mesh: Mesh, cells: Array, positions: Array) -> Array:
    """The short way from the cells' points to these positions, shaped (axis, count)."""
    ways = positions - points_of(mesh, cells)
    for axis in np.flatnonzero(mesh.periodic):
        ways[axis] -= mesh.lengths[axis] * np.round(ways[axis] / mesh.lengths[axis])
    return ways


def points_of(mesh: Mesh, cells: Array) -> Array:
    return np.array([mesh.line(axis)[index] for axis, index in enumerate(np.unravel_index(cells, mesh.shape)[::-1])])
