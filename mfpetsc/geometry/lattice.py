"""Lattices of probes within the cells that an obstacle cuts, and the free pieces that they show."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import product

import numpy as np

from mfpetsc.arrays import Array, along, spread
from mfpetsc.problem.mesh import Mesh

Solid = Callable[[Sequence[Array]], Array]
"""Says which positions lie in an obstacle."""
_BISECTIONS = 12


def _before_walls(free: Array, axis: int, step: int) -> list[Array]:
    """The indices of the free nodes whose neighbour, a step along an axis, is solid."""
    own, other = (slice(-1), slice(1, None))[::step]
    found = list(np.nonzero(free[along(axis, own)] & ~free[along(axis, other)]))
    found[-1 - axis] = found[-1 - axis] + (step < 0)
    return found


class Lattice:
    """Each cell that a wall may pass through is divided `divisions` times per axis, faces included.

    `cells` are their flat indices, in order. `pieces` is shaped (cell, *nodes), and numbers the connected free
    parts of all those cells from 1; solid nodes have 0. `centred` marks the mesh's points that are free.
    """

    def __init__(self, mesh: Mesh, solid: Solid, divisions: Sequence[int]) -> None:
        from scipy import ndimage

        self.mesh, self.solid, self.divisions = mesh, solid, divisions
        self.axes = range(mesh.dimension)
        self.centred = np.empty(mesh.shape, bool)
        for box in mesh.slabs():
            self.centred[box] = ~solid(mesh.positions(box))
        suspects, shape = np.flatnonzero(self._near_walls()), [count + 1 for count in divisions[::-1]]
        cells, nodes = [suspects[:0]], [np.zeros((0, *shape), bool)]
        fractions = [spread(np.arange(count + 1) / count, axis) for axis, count in enumerate(divisions)]
        for chunk in np.array_split(suspects, 1 + len(suspects) * math.prod(shape) // 1_000_000):
            places = self.positions(chunk.reshape(-1, *[1] * len(shape)), fractions)
            free = np.broadcast_to(~solid(places), (len(chunk), *shape))
            count = free.sum(axis=tuple(range(1, free.ndim)))
            mixed = count != np.where(self.centred.flat[chunk], math.prod(shape), 0)
            cells.append(chunk[mixed])
            nodes.append(free[mixed])
        self.cells = np.concatenate(cells)
        joins = ndimage.generate_binary_structure(mesh.dimension + 1, 1)
        joins[[0, 2]] = False
        self.pieces, self.count = ndimage.label(np.concatenate(nodes), joins)

    def _near_walls(self) -> Array:
        """The cells on and beside the grid lines and the diagonals that meet a wall."""
        mesh, met = self.mesh, np.zeros(self.mesh.shape, bool)
        for axis, count in enumerate(self.divisions):
            for box, probe in product(mesh.slabs(), range(-count // 2, count // 2 + 1)):
                met[box] |= self.solid(mesh.shifted(mesh.positions(box), axis, probe / count)) == self.centred[box]
        diagonals = product((1, -1), repeat=mesh.dimension) if mesh.dimension > 1 else ()
        for box, signs, share in product(mesh.slabs(), diagonals, (0.17, 0.33, 0.5)):
            positions = mesh.positions(box)
            for axis, sign in enumerate(signs):
                positions = mesh.shifted(positions, axis, sign * share)
            met[box] |= self.solid(positions) == self.centred[box]
        for axis in self.axes:
            met = met | np.roll(met, 1, -1 - axis) | np.roll(met, -1, -1 - axis)
        return met

    def positions(self, cells: Array, fractions: Sequence[Array]) -> list[Array]:
        """The places that lie these fractions of the way through cells. Neighbours agree on their common face."""
        places = []
        for axis, index in enumerate(np.unravel_index(cells, self.mesh.shape)[::-1]):
            faces, share = self.mesh.faces(axis), fractions[axis]
            places.append(self.mesh.confined(faces[index] * (1 - share) + faces[index + 1] * share, axis))
        return places

    def rows(self, cells: Array) -> Array:
        """The place of each cell in `self.cells`, or −1."""
        found = np.searchsorted(self.cells, cells)
        return np.where(np.append(self.cells, -1)[found] == cells, found, -1)

    def shares(self, face: tuple[int, int] | None = None) -> Array:
        """The free share of its cell that each node stands for; or of the `face` (axis, 0 or −1), on that alone.

        This is the trapezoid rule, corrected by the true place of the wall between a free node and a solid one.
        Each axis gives such a correction. Those that meet the wall most squarely count most.
        """
        free = self.pieces > 0 if face is None else self.pieces[along(face[0], [face[1]])] > 0
        axes = [axis for axis in self.axes if face is None or axis != face[0]]
        lines = {a: self._weights(a) for a in axes}
        shares = free * np.float32(1)
        for axis in axes:
            shares *= spread(lines[axis], axis)
        corrections, weights = np.zeros(free.shape, np.float32), np.zeros(len(free))
        for axis in axes:
            crossings = free[along(axis, slice(-1))] != free[along(axis, slice(1, None))]
            weight = np.mean(crossings, axis=tuple(range(1, free.ndim))) ** 4 * self.divisions[axis] ** 4
            weights += weight
            for step in (1, -1):
                row, *nodes = _before_walls(free, axis, step)
                fractions = [nodes[-1 - a] / self.divisions[a] for a in self.axes]
                if face:
                    fractions[face[0]] = fractions[face[0]] - face[1]
                reach = self._reach(self.cells[row], fractions, axis, step / self.divisions[axis])
                across = math.prod(lines[a][nodes[-1 - a]] for a in axes if a != axis)
                corrections[(row, *nodes)] += (reach - 0.5) / self.divisions[axis] * across * weight[row]
        corrections /= spread(np.where(weights > 0, weights, 1), self.mesh.dimension)
        return shares + corrections

    def sections(self, chosen: Array, axis: int) -> Array:
        """By cell and plane across an axis, the share of that which some nodes stand for."""
        across = [a for a in self.axes if a != axis]
        shares = chosen * np.float32(1)
        for other in across:
            shares *= spread(self._weights(other), other)
        return np.asarray(shares.sum(axis=tuple(-1 - other for other in across)))

    def _weights(self, axis: int) -> Array:
        return np.r_[0.5, np.ones(self.divisions[axis] - 1), 0.5] / self.divisions[axis]

    def crossings(self, axis: int, step: int) -> tuple[Array, Array, Array]:
        """Where lines of probes that run up (1) or down (−1) an axis meet a wall.

        Gives their pieces, the positions as (axis, crossing), and the areas across the axis that they stand for.
        """
        row, *nodes = found = _before_walls(self.pieces > 0, axis, step)
        cells, fractions = self.cells[row], [nodes[-1 - a] / self.divisions[a] for a in self.axes]
        fractions[axis] = (
            fractions[axis]
            + self._reach(cells, fractions, axis, step / self.divisions[axis]) * step / self.divisions[axis]
        )
        index, areas = np.unravel_index(cells, self.mesh.shape), np.ones(len(cells))
        for a in (a for a in self.axes if a != axis):
            areas *= self._weights(a)[nodes[-1 - a]] * self.mesh.widths(a)[index[-1 - a]]
        return self.pieces[(*found,)], np.array(self.positions(cells, fractions)), areas

    def crossings_between(self, cells: Array, axis: int, counts: Sequence[int]) -> Iterator[tuple[Array, Array]]:
        """The positions and areas of `crossings` up and then down an axis, with `counts` probes per cell."""
        lines = [(np.arange(n + (a == axis)) + 0.5 * (a != axis)) / n for a, n in enumerate(counts)]
        fractions, shape = [spread(line, a) for a, line in enumerate(lines)], [len(line) for line in lines[::-1]]
        chunks = np.array_split(cells, 1 + len(cells) * math.prod(shape) // 1_000_000)
        places = (self.positions(chunk.reshape(-1, *[1] * len(shape)), fractions) for chunk in chunks)
        free = np.concatenate([np.broadcast_to(~self.solid(p), (len(p[0]), *shape)) for p in places])
        for step in (1, -1):
            row, *nodes = _before_walls(free, axis, step)
            own = [line[nodes[-1 - a]] for a, line in enumerate(lines)]
            own[axis] = own[axis] + self._reach(cells[row], own, axis, step / counts[axis]) * step / counts[axis]
            areas = self.mesh.volumes(self.mesh.whole, without=axis).flat[cells[row]] * counts[axis] / math.prod(counts)
            yield np.array(self.positions(cells[row], own)), areas

    def _reach(self, cells: Array, fractions: list[Array], axis: int, step: float) -> Array:
        """The share of a step along an axis that is free."""
        reach, fractions, start = np.full(len(cells), 0.5), list(fractions), fractions[axis]
        for halving in range(2, 2 + _BISECTIONS * bool(len(cells))):
            fractions[axis] = start + reach * step
            reach += np.where(self.solid(self.positions(cells, fractions)), -1, 1) / 2**halving
        return reach

    def locate(self, positions: Sequence[Array]) -> tuple[Array, Array]:
        """The cell of each position, and its piece: that of the nearest free node around it, or 0."""
        mesh, indices, places = self.mesh, [], []
        for axis, line in enumerate(np.broadcast_arrays(*positions)):
            faces = mesh.faces(axis)
            line = faces[0] + (line - faces[0]) % mesh.lengths[axis] if mesh.periodic[axis] else line
            index = (np.searchsorted(faces, line, "right") - 1).clip(0, len(faces) - 2)
            indices.append(index)
            places.append((line - faces[index]) / (faces[index + 1] - faces[index]) * self.divisions[axis])
        cells = np.ravel_multi_index(indices[::-1], mesh.shape)
        rows = self.rows(cells)
        cut, pieces = rows >= 0, np.zeros(cells.shape, int)
        places, found = [place[cut] for place in places], np.zeros(cut.sum(), int)
        for far in sorted(product((False, True), repeat=mesh.dimension), key=sum):
            nodes = [
                np.rint(place + far[a] * np.sign(place - np.rint(place))).astype(int).clip(0, self.divisions[a])
                for a, place in enumerate(places)
            ]
            found = np.where(found, found, self.pieces[(rows[cut], *nodes[::-1])])
        pieces[cut] = found
        return cells, pieces
