"""A mesh cut into one block per rank by a PETSc DMDA."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from petsc4py import PETSc

import mfpetsc.loops as loops
from mfpetsc.arrays import Array, along, spread
from mfpetsc.parallel.petsc import Owner
from mfpetsc.parallel.team import Team
from mfpetsc.problem.mesh import Mesh


class Grid(Owner):
    """Fields are NumPy arrays of this rank's `shape`, in the order of the DMDA's global vectors.

    Each point also stands for its edge to the next point along each axis. `layout` gives the ranks per axis.
    """

    def __init__(self, mesh: Mesh, team: Team, layout: tuple[int, ...]) -> None:
        super().__init__()
        self.mesh, self.team, self.layout = mesh, team, layout
        self.axes = range(mesh.dimension)
        kinds = PETSc.DM.BoundaryType
        self.dmda = self.own(
            PETSc.DMDA().create(
                dim=mesh.dimension,
                sizes=mesh.points,
                proc_sizes=layout,
                boundary_type=[kinds.PERIODIC if wraps else kinds.NONE for wraps in mesh.periodic],
                stencil_type=PETSc.DMDA.StencilType.STAR,
                stencil_width=1,
                comm=team.comm,
            )
        )
        self.box = tuple(slice(*ends) for ends in self.dmda.getRanges()[::-1])
        self.shape = tuple(part.stop - part.start for part in self.box)
        self.size = math.prod(self.shape)
        self.positions = mesh.positions(self.box)
        self.indices = [spread(np.arange(mesh.points[a])[self.box[-1 - a]], a) for a in self.axes]
        self._counts = [np.array(counts, np.int64) for counts in self.dmda.getOwnershipRanges()]
        ranks = np.arange(team.size).reshape(layout[::-1])
        self._neighbours = [
            {step: int(np.roll(ranks, -step, -1 - a).flat[team.rank]) for step in (1, -1)} for a in self.axes
        ]

    @cached_property
    def zeros(self) -> Array:
        """A field that is not to be written to."""
        zeros = np.zeros(self.shape)
        zeros.flags.writeable = False
        return zeros

    def edge_positions(self, axis: int) -> list[Array]:
        return self.mesh.shifted(self.positions, axis, 0.5)

    def ghost(self, values: Array, axis: int, step: int) -> Array | None:
        """The layer one `step` of ±1 beyond the block, or None if that is the block's own other end. Collective."""
        if self.layout[axis] == 1:
            return None
        layer, ranks = np.array(values[along(axis, 0 if step > 0 else -1)], order="C"), self._neighbours[axis]
        self.team.comm.Sendrecv_replace(layer, dest=ranks[-step], source=ranks[step])
        return layer

    def ahead(self, values: Array, axis: int) -> Array:
        """The values at the next point along an axis. It wraps round on every axis. Collective."""
        return self._shifted(values, axis, 1, (slice(None, -1), slice(1, None)), (-1, 0))

    def behind(self, values: Array, axis: int) -> Array:
        """The values at the previous point, likewise."""
        return self._shifted(values, axis, -1, (slice(1, None), slice(None, -1)), (0, -1))

    def _shifted(self, values: Array, axis: int, step: int, inner: tuple[slice, slice], face: tuple[int, int]) -> Array:
        shifted, ghost = np.empty_like(values), self.ghost(values, axis, step)
        shifted[along(axis, inner[0])] = values[along(axis, inner[1])]
        shifted[along(axis, face[0])] = values[along(axis, face[1])] if ghost is None else ghost
        return shifted

    def blend(self, values: Array, axis: int, own: float, other: float, step: int = 1) -> Array:
        """`own` times the values plus `other` times those ahead or, with a `step` of −1, behind. Collective."""
        values, out = np.ascontiguousarray(values, float), np.empty(values.shape)
        loops.blend(out, values, self.ghost(values, axis, step), axis, step, own, other)
        return out

    def whole_lines(self, values: Array, axis: int) -> Array:
        """The block, continued along an axis through the whole mesh. Collective."""
        if self.layout[axis] == 1:
            return values
        count, part = self.mesh.points[axis], self.box[-1 - axis]
        lines = np.empty((count, *np.delete(values.shape, -1 - axis)))
        lines[part], ranks = np.moveaxis(values, -1 - axis, 0), self._neighbours[axis]
        ends, held = np.append(0, np.cumsum(self._counts[axis])), lines[part]
        place = int(np.searchsorted(ends, part.start))
        for _ in range(self.layout[axis] - 1):  # Each passes on what it last received.
            place = (place - 1) % self.layout[axis]
            sent, held = held, lines[ends[place] : ends[place + 1]]
            self.team.comm.Sendrecv(sent, dest=ranks[1], recvbuf=held, source=ranks[-1])
        return np.ascontiguousarray(np.moveaxis(lines, 0, -1 - axis))

    def add_rises(self, out: Array, values: Array, weights: Array) -> None:
        """Add the weighted rises of fields to the point ahead and from the one behind, summed over the fields.

        `out` is shaped (axis, 2, *block), and the others (field, *block). Collective.
        """
        for axis in self.axes:
            loops.add_rises(out[axis], values, weights, self.ghost(values, axis, 1), self.ghost(values, axis, -1), axis)

    def edges_to_points(self, values: Array, is_open: Array) -> Array:
        """The mean over each point's open edges, for arrays shaped (axis, *block). Collective."""
        means = np.empty(values.shape)
        for axis, weight in enumerate(is_open * 1.0):
            counted = values[axis] * weight
            means[axis] = (counted + self.behind(counted, axis)) / np.maximum(weight + self.behind(weight, axis), 1)
        return means

    def number(self, indices: Sequence[Array], gap: int = 0) -> Array:
        """PETSc's numbers of the points with these x, y, z indices, leaving a `gap` after each rank's."""
        if self.team.size == 1:
            return np.ravel_multi_index(np.broadcast_arrays(*indices[::-1]), self.shape)
        rank = within = np.zeros((), np.int64)
        rank_stride, stride = 1, within + 1
        sizes = np.ones((), np.int64)
        for axis, (index, counts) in enumerate(zip(indices, self._counts, strict=True)):
            starts = np.cumsum(counts) - counts
            block = np.searchsorted(starts, index, side="right") - 1
            rank, within = rank + rank_stride * block, within + stride * (index - starts[block])
            rank_stride, stride = rank_stride * len(counts), stride * counts[block]
            sizes = sizes * spread(counts, axis)
        rows = sizes.ravel() + gap
        return (np.cumsum(rows) - rows)[rank] + within

    def flat(self, lines: Sequence[Array]) -> list[Array]:
        """Arrays that broadcast over the block, written out point by point."""
        return [np.broadcast_to(line, self.shape).ravel() for line in lines]

    def gather(self, values: Array) -> Array:
        """One spatial field, whole, on every rank. Collective."""
        whole = np.zeros(self.mesh.shape)
        whole[self.box] = values
        return self.team.sum(whole)
