"""Lattices of probes within the cells that an obstacle cuts, and the free pieces that they show."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import product

import numpy as np

from mfpetsc.arrays import Array, Box, along, spread
from mfpetsc.problem.mesh import Mesh

Solid = Callable[[Sequence[Array]], Array]
"""Says which positions lie in an obstacle."""
_BISECTIONS = 12
_NODES = 200_000
"""Of the lattices that are held at one time."""


def _before_walls(free: Array, axis: int, step: int) -> list[Array]:
    """The indices of the free nodes whose neighbour, a step along an axis, is solid."""
    own, other = (slice(-1), slice(1, None))[::step]
    found = list(np.nonzero(free[along(axis, own)] & ~free[along(axis, other)]))
    found[-1 - axis] = found[-1 - axis] + (step < 0)
    return found


class Probing:
    """How a mesh's cells are probed: each is divided `divisions` times per axis, faces included."""

    def __init__(self, mesh: Mesh, solid: Solid, divisions: Sequence[int]) -> None:
        self.mesh, self.solid, self.divisions = mesh, solid, divisions
        self.axes = range(mesh.dimension)

    def chunks(self, cells: Array) -> list[Array]:
        """Runs of cells whose lattices are of a moderate size."""
        length = max(1, _NODES // math.prod(count + 1 for count in self.divisions))
        return [cells[start : start + length] for start in range(0, len(cells), length)]

    def scan(self, box: Box) -> tuple[Array, Array]:
        """Of a block: the points that are free, and the cells whose grid lines or diagonals meet a wall."""
        mesh, positions = self.mesh, self.mesh.positions(box)
        centred = ~self.solid(positions)
        met = np.zeros(centred.shape, bool)
        for axis, count in enumerate(self.divisions):
            for probe in range(-count // 2, count // 2 + 1):
                met |= self.solid(mesh.shifted(positions, axis, probe / count)) == centred
        diagonals = product((1, -1), repeat=mesh.dimension) if mesh.dimension > 1 else ()
        for signs, share in product(diagonals, (0.17, 0.33, 0.5)):
            moved = positions
            for axis, sign in enumerate(signs):
                moved = mesh.shifted(moved, axis, sign * share)
            met |= self.solid(moved) == centred
        return centred, met

    def positions(self, cells: Array, fractions: Sequence[Array]) -> list[Array]:
        """The places that lie these fractions of the way through cells. Neighbours agree on their common face."""
        places = []
        for axis, index in enumerate(np.unravel_index(cells, self.mesh.shape)[::-1]):
            faces, share = self.mesh.faces(axis), fractions[axis]
            places.append(self.mesh.confined(faces[index] * (1 - share) + faces[index + 1] * share, axis))
        return places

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

    def locate(self, positions: Sequence[Array]) -> tuple[Array, list[Array]]:
        """The cell of each position, and by axis its place among that cell's nodes."""
        mesh, indices, places = self.mesh, [], []
        for axis, line in enumerate(np.broadcast_arrays(*positions)):
            faces = mesh.faces(axis)
            line = faces[0] + (line - faces[0]) % mesh.lengths[axis] if mesh.periodic[axis] else line
            index = (np.searchsorted(faces, line, "right") - 1).clip(0, len(faces) - 2)
            indices.append(index)
            places.append((line - faces[index]) / (faces[index + 1] - faces[index]) * self.divisions[axis])
        return np.ravel_multi_index(indices[::-1], mesh.shape), places


class Lattice(Probing):
    """The nodes of some `cells`, which are flat indices in order.

    `pieces` is shaped (cell, *nodes), and numbers the connected free parts from 1; solid nodes have 0. A cell has
    `counts` of them. With `firsts`, its numbers begin there.
    """

    def __init__(self, probing: Probing, cells: Array, firsts: Array | None = None) -> None:
        from scipy import ndimage

        super().__init__(probing.mesh, probing.solid, probing.divisions)
        self.cells, shape = cells, [count + 1 for count in self.divisions[::-1]]
        fractions = [spread(np.arange(count + 1) / count, axis) for axis, count in enumerate(self.divisions)]
        places = self.positions(cells.reshape(-1, *[1] * len(shape)), fractions)
        free = np.broadcast_to(~self.solid(places), (len(cells), *shape))
        joins = ndimage.generate_binary_structure(len(shape) + 1, 1)
        joins[[0, 2]] = False
        self.pieces = ndimage.label(free, joins)[0]
        lasts = np.maximum.accumulate(self.pieces.reshape(len(cells), -1).max(axis=1))
        self.counts = np.diff(lasts, prepend=0)
        if firsts is not None:
            self.pieces += free * spread(firsts - 1 - lasts + self.counts, len(shape)).astype(np.int32)

    def is_uniform(self, centred: Array) -> Array:
        """By cell, whether all nodes are like its point, which is free if it is `centred`."""
        return np.asarray(((self.pieces > 0).reshape(len(self.cells), -1) == centred[:, None]).all(axis=1))

    def centre_pieces(self) -> Array:
        """Those at the cells' points."""
        nodes = []
        for axis, count in enumerate(self.divisions):
            index, last = self.mesh.index(self.cells, axis), self.mesh.points[axis] - 1
            halves = 1 if self.mesh.periodic[axis] else 1 - (index == 0) + (index == last)
            nodes.append(count // 2 * halves)
        return self.pieces[(np.arange(len(self.cells)), *nodes[::-1])]

    def pieces_at(self, cells: Array, places: list[Array]) -> Array:
        """That of the nearest free node around each place that `locate` gave, or 0."""
        rows, found = np.searchsorted(self.cells, cells), np.zeros(len(cells), int)
        for far in sorted(product((False, True), repeat=self.mesh.dimension), key=sum):
            nodes = [
                np.rint(place + far[a] * np.sign(place - np.rint(place))).astype(int).clip(0, self.divisions[a])
                for a, place in enumerate(places)
            ]
            found = np.where(found, found, self.pieces[(rows, *nodes[::-1])])
        return found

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
