"""Cut cells: the free share of each cell and of each face.

A wall that is thinner than a cell divides it. The cell then stands for one piece, and each other piece joins a
neighbour on its own side of the wall. So every path between cells is a path around the obstacles too.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from mfpetsc.arrays import Array, along
from mfpetsc.geometry.lattice import Lattice

_CRUMB = 1e-3
"""A piece with less than this share of its cell joins a neighbour."""
_SLIVER = 0.25
"""No cell is left thinner than this behind its widest face, or its rates would make the operator stiff."""
_DETOUR = 4
_NECK = 0.95
"""A section that has more than this share of both faces is no neck."""


class Cuts:
    """`fill` is each cell's free volume, and `apertures[axis]` the free area towards the next, as shares of the whole.

    `severed` says that the mesh is too coarse to hold some passage. Cells are given by their flat indices.
    """

    def __init__(self, lattice: Lattice) -> None:
        self.lattice, self.mesh, self.centred = lattice, lattice.mesh, lattice.centred.copy()
        self.is_cut = np.zeros(self.mesh.shape, bool)
        self.is_cut.flat[lattice.cells] = True
        # Node p > 0 of the graph is a piece, and node −1 − c the whole cell c.
        self._homes = np.full(lattice.count + 1, -1)
        self._homes[lattice.pieces] = lattice.cells.reshape(-1, *[1] * self.mesh.dimension)
        shares = np.bincount(lattice.pieces.ravel(), lattice.shares().ravel(), lattice.count + 1)
        links = [self._links(axis) for axis in lattice.axes]
        self._owners = self._assign(shares, links)
        self.centred.flat[lattice.cells] = self._owners[self._centre_pieces()] == lattice.cells
        volumes = self.mesh.volumes(self.mesh.whole).ravel()
        fill = lattice.centred.astype(np.float32).ravel()
        fill[lattice.cells] = 0
        owned = self._owners >= 0
        owners = self._owners[owned]
        np.add.at(fill, owners, shares[owned] * volumes[self._homes[owned]] / volumes[owners])
        self.fill = fill.reshape(self.mesh.shape)
        self.apertures = [self._whole_faces(axis) for axis in lattice.axes]
        self.severed = self._connect(links)
        self._thicken(volumes)

    def step(self, cells: Array, axis: int, by: Array | int) -> Array:
        """The cells this far along an axis, wrapping round."""
        index = list(np.unravel_index(cells, self.mesh.shape))
        index[-1 - axis] = index[-1 - axis] + by
        return np.ravel_multi_index(index, self.mesh.shape, mode="wrap")

    def _index(self, cells: Array, axis: int) -> Array:
        return np.unravel_index(cells, self.mesh.shape)[-1 - axis]

    def _centre_pieces(self) -> Array:
        lattice, nodes = self.lattice, []
        for axis, count in enumerate(lattice.divisions):
            index, last = self._index(lattice.cells, axis), self.mesh.points[axis] - 1
            halves = 1 if self.mesh.periodic[axis] else 1 - (index == 0) + (index == last)
            nodes.append(count // 2 * halves)
        return lattice.pieces[(np.arange(len(lattice.cells)), *nodes[::-1])]

    def _links(self, axis: int) -> tuple[Array, Array, Array]:
        """The nodes that meet across faces of cut cells, the lower one first, and the shares of the faces."""
        lattice, parts = self.lattice, []
        for side, by in ((-1, 1), (0, -1)):
            size = lattice.pieces[along(axis, [side])][:1].size
            own, facing = (
                lattice.pieces[along(axis, [s])].reshape(len(lattice.cells), size) for s in (side, -1 - side)
            )
            beside = self.step(lattice.cells, axis, by)
            rows, whole = lattice.rows(beside), np.where(lattice.centred.flat[beside], -1 - beside, 0)
            other = np.where(rows[:, None] < 0, whole[:, None], facing[rows] * (by > 0))
            index = self._index(lattice.cells, axis) + by
            inside = self.mesh.periodic[axis] | ((index >= 0) & (index < self.mesh.points[axis]))
            kept = (own != 0) & (other != 0) & inside[:, None]
            parts.append((*(own[kept], other[kept])[::by], lattice.shares((axis, side)).reshape(own.shape)[kept]))
        lower, upper, shares = map(np.concatenate, zip(*parts, strict=True))
        span = self.mesh.size + lattice.count + 1
        keys = (lower + self.mesh.size) * np.int64(span) + upper + self.mesh.size
        _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
        return lower[first], upper[first], np.bincount(inverse, shares, len(first))

    def _assign(self, shares: Array, links: list[tuple[Array, Array, Array]]) -> Array:
        """The cell that each piece belongs to, or −1."""
        lower, upper, widths = map(np.concatenate, zip(*links, strict=True))
        takers, givers, widths = np.append(lower, upper), np.append(upper, lower), np.append(widths, widths)
        openings = np.bincount(takers.clip(0), widths, len(shares))
        merit = shares.copy()
        merit[self._centre_pieces()] += 1
        merit[(shares < _CRUMB) | ((openings == 0) & (shares < _SLIVER))] = merit[0] = 0
        best = np.zeros(self.mesh.size, int)
        order = np.argsort(merit, kind="stable")
        best[self._homes[order]] = order * (merit[order] > 0)
        owners = np.where(best[self._homes] == np.arange(len(shares)), self._homes, -1)
        owners[0] = -1
        order = np.argsort(widths, kind="stable")
        takers, givers = takers[order], givers[order]
        for _ in range(self.mesh.dimension):
            offered = _cells_of(givers, owners)
            joining = (_cells_of(takers, owners) < 0) & (offered >= 0)
            owners[takers[joining]] = offered[joining]  # The widest opening comes last, and wins.
        return owners

    def _whole_faces(self, axis: int) -> Array:
        whole = self.lattice.centred & ~self.is_cut
        apertures = (whole & np.roll(whole, -1, -1 - axis)).astype(np.float32)
        if not self.mesh.periodic[axis]:
            apertures[along(axis, -1)] = 0
        return apertures

    def _connect(self, links: list[tuple[Array, Array, Array]]) -> bool:
        """Open the faces. Says whether a link is lost for which there is no short way round."""
        slanted, stranded = list[tuple[int, int, int, float]](), np.zeros(len(self._owners), int)
        for axis, (lower, upper, shares) in enumerate(links):
            areas = self.mesh.volumes(self.mesh.whole, without=axis).ravel()
            widths = shares * areas[_cells_of(lower, self._homes)]
            start, end = _cells_of(lower, self._owners), _cells_of(upper, self._owners)
            owned = (start >= 0) & (end >= 0)
            for node, cell in ((lower, start), (upper, end)):
                np.add.at(stranded, node[(cell < 0) & (shares > 0.01)], 1)
            start, end, widths = start[owned], end[owned], widths[owned]
            straight = self.step(start, axis, 1) == end
            np.add.at(self.apertures[axis].reshape(-1), start[straight], widths[straight] / areas[start[straight]])
            apart = ~straight & (start != end)
            slanted += zip(
                [axis] * apart.sum(), start[apart], end[apart], widths[apart] / areas[start[apart]], strict=True
            )
        lost = [not self._reroute(*link) for link in slanted]
        return any(lost) or bool((stranded > 1).any())

    def pinch(self) -> None:
        """Narrow both faces of a cell to any neck between them, as at the post of a door in a thin wall.

        Noise passes a short neck easily, but it limits the flow of a queue.
        """
        lattice = self.lattice
        is_own = self._owners[lattice.pieces] == lattice.cells.reshape(-1, *[1] * self.mesh.dimension)
        for axis, apertures in enumerate(self.apertures):
            sections = lattice.sections(is_own, axis)
            necks = sections.min(axis=1)
            is_neck = (necks > 0) & (necks < _NECK * sections[:, [0, -1]].min(axis=1))
            for faces in (lattice.cells[is_neck], self.step(lattice.cells[is_neck], axis, -1)):
                apertures.flat[faces] = np.minimum(apertures.flat[faces], necks[is_neck])

    def _open_steps(self, cell: int) -> Iterator[tuple[int, int, int]]:
        """The axis, the face and the neighbour, for each open face of a cell."""
        for axis, apertures in enumerate(self.apertures):
            stride, count = int(np.prod(self.mesh.points[:axis])), self.mesh.points[axis]
            index = cell // stride % count
            ahead, behind = (cell + ((index + by) % count - index) * stride for by in (1, -1))
            for face, neighbour in ((cell, ahead), (behind, behind)):
                if apertures.flat[face] > 0:
                    yield axis, face, neighbour

    def _reroute(self, axis: int, start: int, end: int, share: float) -> bool:
        """Give a link between cells that share no face to a parallel face on a short open way between them."""
        ways: dict[int, list[int]] = {start: []}
        for _ in range(_DETOUR):
            for cell, faces in list(ways.items()):
                for direction, face, neighbour in self._open_steps(cell):
                    ways.setdefault(neighbour, [*faces, face] if direction == axis else faces)
            if end in ways:
                self.apertures[axis].flat[ways[end][:1]] += share
                return True
        return False

    def widest_neighbours(self, cells: Array, allowed: Array) -> tuple[Array, Array]:
        """Of the `allowed` neighbours, the one with the most volume behind the widest opening; and whether any."""
        neighbours, merits = [], []
        for axis, apertures in enumerate(self.apertures):
            for by in (1, -1):
                beside = self.step(cells, axis, by)
                neighbours.append(beside)
                merits.append(apertures.flat[cells if by > 0 else beside] * (allowed * self.fill).flat[beside])
        return np.array(neighbours)[np.argmax(merits, axis=0), np.arange(len(cells))], np.max(merits, axis=0) > 0

    def _thicken(self, volumes: Array) -> None:
        """Let slivers borrow volume from a neighbour. That moves mass by less than a cell, and only at walls."""
        cells = self.lattice.cells
        widest = np.max([a.flat[c] for x, a in enumerate(self.apertures) for c in (cells, self.step(cells, x, -1))], 0)
        wanted = (_SLIVER * widest.clip(0, 1) - self.fill.flat[cells]) * volumes[cells]
        lenders, found = self.widest_neighbours(cells, self.fill > 2 * _SLIVER)
        cells, lenders, wanted = (part[found & (wanted > 0)] for part in (cells, lenders, wanted))
        asked = np.bincount(lenders, wanted, self.mesh.size)[lenders]
        wanted *= np.minimum((self.fill.flat[lenders] - _SLIVER) * volumes[lenders] / asked, 1)
        self.fill.flat[cells] += wanted / volumes[cells]
        np.subtract.at(self.fill.reshape(-1), lenders, wanted / volumes[lenders])

    def owners(self, positions: Sequence[Array]) -> Array:
        """The cell that each position belongs to, or −1 in an obstacle."""
        cells, pieces = self.lattice.locate(positions)
        whole = ~self.is_cut.flat[cells] & self.lattice.centred.flat[cells]
        return np.where(self.lattice.solid(positions), -1, np.where(whole, cells, self._owners[pieces]))

    def owners_of(self, pieces: Array) -> Array:
        return self._owners[pieces]

    def anchors(self, cells: Array) -> list[Array]:
        """A free position in each of these cut cells."""
        lattice = self.lattice
        own = self._owners[lattice.pieces[lattice.rows(cells)]].reshape(len(cells), -1) == cells[:, None]
        nodes = np.unravel_index(own.argmax(axis=1), lattice.pieces.shape[1:])[::-1]
        return lattice.positions(cells, [node / count for node, count in zip(nodes, lattice.divisions, strict=True)])


def _cells_of(nodes: Array, by_piece: Array) -> Array:
    return np.where(nodes < 0, -1 - nodes, by_piece[nodes.clip(0)])
