"""Cut cells: the free share of each cell and of each face.

A wall that is thinner than a cell divides it. The cell then stands for one piece, and each other piece joins a
neighbour on its own side of the wall. So every path between cells is a path around the obstacles too.

The ranks share the probing. Each then holds a bit for every point and a few numbers for every cut cell.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache, partial

import numpy as np

from mfpetsc.arrays import Array, Box, Share, along, spread
from mfpetsc.geometry.lattice import Lattice, Probing
from mfpetsc.geometry.patched import Bits, Patched, find

_CRUMB = 1e-3
"""A piece with less than this share of its cell joins a neighbour."""
_SLIVER = 0.25
"""No cell is left thinner than this behind its widest face, or its rates would make the operator stiff."""
_DETOUR = 4
_KEPT_LATTICES, _REROUTED = 4, 500
"""So many lattices are kept, and the ways of so many links are sought at one time."""
_NECK = 0.95
"""A section that has more than this share of both faces is no neck."""


_Links = tuple[Array, Array, Array]


class Cuts:
    """`fill` is each cell's free volume, and `apertures[axis]` the free area towards the next, as shares of the whole.

    Walls pass through the `cells`, and the points that are `centred` lie in their own cell's free part. `severed` says
    that the mesh is too coarse to hold some passage. Cells are given by their flat indices.
    """

    def __init__(self, probing: Probing, share: Share) -> None:
        self.probing, self.mesh, self.share = probing, probing.mesh, share
        self.step = self.mesh.step
        self._is_free, self.cells, counts = _scanned(probing, share)
        self.chunks, self._firsts = probing.chunks(self.cells), np.cumsum(counts) - counts + 1
        self._held = lru_cache(_KEPT_LATTICES)(lambda chunk: self._lattice(self.chunks[chunk]))
        # Node p > 0 of the graph is a piece, and node −1 − c the whole cell c.
        self._homes = np.append(-1, np.repeat(self.cells, counts))
        measured = share(self._measure, range(len(self.chunks)))
        shares = np.concatenate([[0.0], *(own[0] for own in measured)])
        centres = np.concatenate([self.cells[:0], *(own[1] for own in measured)])
        links = [_merged([own[2][axis] for own in measured]) for axis in probing.axes]
        self._owners = self._assign(shares, centres, links)
        self.centred = Patched(self.mesh, self._is_free, bool)
        self.centred.put(self.cells, self._owners[centres] == self.cells)
        self.fill = Patched(self.mesh, self._is_free, np.float32)
        self.fill.put(self.cells, 0)
        owners, homes, shares = (own[self._owners >= 0] for own in (self._owners, self._homes, shares))
        self.fill.add(owners, shares * self.mesh.volumes_at(homes) / self.mesh.volumes_at(owners))
        self.apertures = [
            Patched(self.mesh, partial(self._joins_free_points, axis), np.float32) for axis in probing.axes
        ]
        self.severed = self._connect(links)
        self._thicken()

    def is_cut(self, cells: Array) -> Array:
        return find(self.cells, cells)[1]

    def _lattice(self, cells: Array) -> Lattice:
        return Lattice(self.probing, cells, self._firsts[np.searchsorted(self.cells, cells)])

    def lattice(self, chunk: int) -> Lattice:
        """That of one of the `chunks`."""
        return self._held(chunk)

    def _by_lattice(self, cells: Array) -> Iterator[tuple[Lattice, Array]]:
        """Those that hold some cut cells, each with the places of its own among these."""
        chunks = np.searchsorted([own[-1] for own in self.chunks], cells)
        return ((self.lattice(chunk), np.flatnonzero(chunks == chunk)) for chunk in np.unique(chunks).tolist())

    def _measure(self, chunk: int) -> tuple[Array, Array, list[_Links]]:
        """Its pieces' shares of their cells, the piece at each cell's point, and by axis the links."""
        lattice = self.lattice(chunk)
        first = self._firsts[np.searchsorted(self.cells, lattice.cells[0])]
        shares = np.bincount((lattice.pieces - first + 1).clip(0).ravel(), lattice.shares().ravel())[1:]
        return shares, lattice.centre_pieces(), [self._links(lattice, axis) for axis in lattice.axes]

    def _links(self, lattice: Lattice, axis: int) -> _Links:
        """The nodes that meet across faces of cut cells, the lower one first, and the shares of the faces."""
        parts = []
        for side, by in ((-1, 1), (0, -1)):
            own = lattice.pieces[along(axis, [side])].reshape(len(lattice.cells), -1)
            beside = self.step(lattice.cells, axis, by)
            is_cut = self.is_cut(beside)
            other = np.repeat(np.where(self._is_free(beside) & ~is_cut, -1 - beside, 0)[:, None], own.shape[1], axis=1)
            if by > 0 and is_cut.any():
                facing = lattice if len(self.chunks) == 1 else self._lattice(np.unique(beside[is_cut]))
                rows = np.searchsorted(facing.cells, beside[is_cut])
                other[is_cut] = facing.pieces[along(axis, [0])][rows].reshape(len(rows), -1)
            index = self.mesh.index(lattice.cells, axis) + by
            inside = self.mesh.periodic[axis] | ((index >= 0) & (index < self.mesh.points[axis]))
            kept = (own != 0) & (other != 0) & inside[:, None]
            lower, upper = (own[kept], other[kept])[::by]
            parts.append((lower, upper, lattice.shares((axis, side)).reshape(own.shape)[kept]))
        return _merged(parts)

    def _assign(self, shares: Array, centres: Array, links: list[_Links]) -> Array:
        """The cell that each piece belongs to, or −1."""
        lower, upper, widths = map(np.concatenate, zip(*links, strict=True))
        takers, givers, widths = np.append(lower, upper), np.append(upper, lower), np.append(widths, widths)
        openings = np.bincount(takers.clip(0), widths, len(shares))
        merit = shares.copy()
        merit[centres] += 1
        merit[(shares < _CRUMB) | ((openings == 0) & (shares < _SLIVER))] = merit[0] = 0
        best, rows = np.zeros(len(self.cells) + 1, int), np.searchsorted(self.cells, self._homes)
        rows[0] = -1
        order = np.argsort(merit, kind="stable")
        best[rows[order]] = order * (merit[order] > 0)
        owners = np.where(best[rows] == np.arange(len(shares)), self._homes, -1)
        owners[0] = -1
        order = np.argsort(widths, kind="stable")
        takers, givers = takers[order], givers[order]
        for _ in range(self.mesh.dimension):
            offered = _cells_of(givers, owners)
            joining = (_cells_of(takers, owners) < 0) & (offered >= 0)
            owners[takers[joining]] = offered[joining]  # The widest opening comes last, and wins.
        return owners

    def _joins_free_points(self, axis: int, cells: Array) -> Array:
        is_inner = self.mesh.periodic[axis] | (self.mesh.index(cells, axis) < self.mesh.points[axis] - 1)
        return np.asarray(self._is_free(cells) & self._is_free(self.step(cells, axis, 1)) & is_inner)

    def _connect(self, links: list[_Links]) -> bool:
        """Open the faces. Says whether a link is lost for which there is no short way round."""
        slanted, stranded = list[tuple[int, int, int, float]](), np.zeros(len(self._owners), int)
        for axis, (lower, upper, shares) in enumerate(links):
            widths = shares * self.mesh.volumes_at(_cells_of(lower, self._homes), axis)
            start, end = _cells_of(lower, self._owners), _cells_of(upper, self._owners)
            owned = (start >= 0) & (end >= 0)
            for node, cell in ((lower, start), (upper, end)):
                np.add.at(stranded, node[(cell < 0) & (shares > 0.01)], 1)
            start, end = start[owned], end[owned]
            shares, straight = widths[owned] / self.mesh.volumes_at(start, axis), self.step(start, axis, 1) == end
            self.apertures[axis].put(np.append(self.cells, self.step(self.cells, axis, -1)), 0)
            self.apertures[axis].add(start[straight], shares[straight])
            apart = ~straight & (start != end)
            slanted += zip([axis] * apart.sum(), *(own[apart].tolist() for own in (start, end, shares)), strict=True)
        batches = (slanted[first : first + _REROUTED] for first in range(0, len(slanted), _REROUTED))
        ways = [way for batch in self.share(self._ways_round, batches) for way in batch]
        for axis, apertures in enumerate(self.apertures):
            found = [(way[0], link[3]) for link, way in zip(slanted, ways, strict=True) if way and link[0] == axis]
            apertures.add(np.array([face for face, _ in found], int), np.array([share for _, share in found]))
        return None in ways or bool((stranded > 1).any())

    def _ways_round(self, links: list[tuple[int, int, int, float]]) -> list[list[int] | None]:
        """For links between cells that share no face, the parallel faces on a short open way between them."""
        near = np.unique([start for _, start, _, _ in links])
        for _ in range(_DETOUR - 1):
            near = np.unique([self.step(near, axis, by) for axis in self.probing.axes for by in (-1, 0, 1)])
        steps: dict[int, list[tuple[int, int, int]]] = {cell: [] for cell in near.tolist()}
        for axis, apertures in enumerate(self.apertures):
            ahead, behind = (self.step(near, axis, by) for by in (1, -1))
            for faces, neighbours in ((near, ahead), (behind, behind)):
                is_open = apertures.at(faces) > 0
                for cell, face, neighbour in zip(
                    *(own[is_open].tolist() for own in (near, faces, neighbours)), strict=True
                ):
                    steps[cell].append((axis, face, neighbour))
        return [_way(steps, axis, start, end) for axis, start, end, _ in links]

    def pinch(self) -> None:
        """Narrow both faces of a cell to any neck between them, as at the post of a door in a thin wall.

        Noise passes a short neck easily, but it limits the flow of a queue.
        """

        def necks_of(axis: int, chunk: int) -> tuple[Array, Array]:
            lattice = self.lattice(chunk)
            sections = lattice.sections(
                self._owners[lattice.pieces] == spread(lattice.cells, self.mesh.dimension), axis
            )
            necks = sections.min(axis=1)
            is_neck = (necks > 0) & (necks < _NECK * sections[:, [0, -1]].min(axis=1))
            return lattice.cells[is_neck], necks[is_neck]

        for axis, apertures in enumerate(self.apertures if self.chunks else ()):
            cells, necks = map(
                np.concatenate, zip(*self.share(partial(necks_of, axis), range(len(self.chunks))), strict=True)
            )
            for faces in (cells, self.step(cells, axis, -1)):
                apertures.put(faces, np.minimum(apertures.at(faces), necks))

    def widest_neighbours(self, cells: Array, is_allowed: Callable[[Array], Array]) -> tuple[Array, Array]:
        """Of the allowed neighbours, the one with the most volume behind the widest opening; and whether any."""
        neighbours, merits = [], []
        for axis, apertures in enumerate(self.apertures):
            for by in (1, -1):
                beside = self.step(cells, axis, by)
                neighbours.append(beside)
                merits.append(apertures.at(cells if by > 0 else beside) * is_allowed(beside) * self.fill.at(beside))
        return np.array(neighbours)[np.argmax(merits, axis=0), np.arange(len(cells))], np.max(merits, axis=0) > 0

    def _thicken(self) -> None:
        """Let slivers borrow volume from a neighbour. That moves mass by less than a cell, and only at walls."""
        cells, fill, volumes = self.cells, self.fill, self.mesh.volumes_at
        widest = np.max([a.at(c) for x, a in enumerate(self.apertures) for c in (cells, self.step(cells, x, -1))], 0)
        wanted = (_SLIVER * widest.clip(0, 1) - fill.at(cells)) * volumes(cells)
        lenders, found = self.widest_neighbours(cells, lambda own: fill.at(own) > 2 * _SLIVER)
        cells, lenders, wanted = (part[found & (wanted > 0)] for part in (cells, lenders, wanted))
        index = np.unique(lenders, return_inverse=True)[1]
        wanted *= np.minimum((fill.at(lenders) - _SLIVER) * volumes(lenders) / np.bincount(index, wanted)[index], 1)
        fill.add(cells, wanted / volumes(cells))
        fill.add(lenders, -wanted / volumes(lenders))

    @property
    def has_room(self) -> bool:
        """Whether any cell is free."""
        return bool(self.fill.values.any()) or self._is_free.count > self._is_free(self.cells).sum()

    @property
    def is_all_free(self) -> bool:
        return not len(self.cells) and self._is_free.count == self.mesh.size

    def owners(self, positions: Sequence[Array]) -> Array:
        """The cell that each position belongs to, or −1 in an obstacle."""
        cells, places = self.probing.locate(positions)
        owners, cut = np.where(self._is_free(cells), cells, -1), np.flatnonzero(self.is_cut(cells))
        for lattice, own in self._by_lattice(cells.flat[cut]):
            pieces = lattice.pieces_at(cells.flat[cut[own]], [place.flat[cut[own]] for place in places])
            owners.flat[cut[own]] = self._owners[pieces]
        return np.where(self.probing.solid(positions), -1, owners)

    def owners_of(self, pieces: Array) -> Array:
        return self._owners[pieces]

    def anchors(self, cells: Array) -> list[Array]:
        """A free position in each of these cut cells."""
        nodes = np.zeros(len(cells), int)
        for lattice, own in self._by_lattice(cells):
            owners = self._owners[lattice.pieces[np.searchsorted(lattice.cells, cells[own])]].reshape(len(own), -1)
            nodes[own] = (owners == cells[own, None]).argmax(axis=1)
        counts = self.probing.divisions
        places = np.unravel_index(nodes, [count + 1 for count in counts[::-1]])[::-1]
        return self.probing.positions(cells, [place / count for place, count in zip(places, counts, strict=True)])


def _scanned(probing: Probing, share: Share) -> tuple[Bits, Array, Array]:
    """The points that are free, the cut cells, and the counts of their pieces."""
    mesh = probing.mesh

    def scan(box: Box) -> tuple[Array, Array]:
        centred, met = probing.scan(box)
        return Bits.packed(centred), mesh.numbers(box)[met]

    def probe(cells: Array) -> Array:
        lattice = Lattice(probing, cells)
        return np.array([cells, lattice.counts])[:, ~lattice.is_uniform(is_free(cells))]

    packed, suspects = map(
        np.concatenate, zip(*share(scan, mesh.slabs() if mesh.dimension > 1 else [mesh.whole]), strict=True)
    )
    is_free = Bits(mesh, packed)
    for axis in probing.axes:
        suspects = np.unique([mesh.step(suspects, axis, by) for by in (-1, 0, 1)])
    cells, counts = np.concatenate([np.zeros((2, 0), int), *share(probe, probing.chunks(suspects))], axis=1)
    return is_free, cells, counts


def _merged(parts: list[_Links]) -> _Links:
    """In order, with the shares of the same two nodes summed."""
    lower, upper, shares = map(np.concatenate, zip((np.zeros(0, int),) * 3, *parts, strict=True))
    order = np.lexsort((upper, lower))
    lower, upper = lower[order], upper[order]
    is_new = (np.diff(lower, prepend=0) != 0) | (np.diff(upper, prepend=0) != 0)
    return lower[is_new], upper[is_new], np.bincount(np.cumsum(is_new) - 1, shares[order], is_new.sum())


def _way(steps: dict[int, list[tuple[int, int, int]]], axis: int, start: int, end: int) -> list[int] | None:
    """`steps` has the axis, the face and the neighbour for each open face of a cell."""
    ways: dict[int, list[int]] = {start: []}
    for _ in range(_DETOUR):
        for cell, faces in list(ways.items()):
            for direction, face, neighbour in steps[cell]:
                ways.setdefault(neighbour, [*faces, face] if direction == axis else faces)
        if end in ways:
            return ways[end]
    return None


def _cells_of(nodes: Array, by_piece: Array) -> Array:
    return np.where(nodes < 0, -1 - nodes, by_piece[nodes.clip(0)])
