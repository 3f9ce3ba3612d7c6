"""Obstacles and exits on a mesh."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import permutations

import numpy as np

from mfpetsc.arrays import Array, Box, Values, along
from mfpetsc.errors import InputError
from mfpetsc.geometry.boundary import EmbeddedBoundary
from mfpetsc.geometry.cuts import Cuts
from mfpetsc.geometry.doors import Door, find_doors, side_box
from mfpetsc.geometry.lattice import Lattice
from mfpetsc.geometry.rims import Rim, edge_lengths, find_rims
from mfpetsc.problem.definition.areas import DIVISIONS, inside, solid_of
from mfpetsc.problem.definition.schema import Area, Drawn, Exit, Specification
from mfpetsc.problem.definition.scope import Scope
from mfpetsc.problem.mesh import Mesh

_ROOMY = 3
"""The width of a gap, in cells, from which coarser meshes show its error."""


@dataclass(frozen=True, eq=False)
class Geometry:
    """Every rank holds this whole. `cuts` is None if nothing is solid, and `boundary` if no exit is a region.

    `stretched` gives, per axis, the edges that are not one spacing long, and their lengths. `inlets` is the geometry
    that has the entrances in place of the exits, if there are any.
    """

    mesh: Mesh
    doors: tuple[Door, ...]
    cuts: Cuts | None = None
    rims: tuple[Rim, ...] = ()
    boundary: EmbeddedBoundary | None = None
    stretched: Sequence[tuple[Array, Array]] = ()
    inlets: "Geometry | None" = None

    @property
    def exits(self) -> set[tuple[int, frozenset[int]]]:
        """Those that are there, each with the populations that it serves."""
        return {(door.exit, door.serves) for door in self.doors} | {(rim.exit, rim.serves) for rim in self.rims}

    def seen_by(self, population: int) -> "Geometry":
        """With that population's exits alone."""
        if all(population in serves for _, serves in self.exits):
            return self
        doors = tuple(door for door in self.doors if population in door.serves)
        return replace(self, doors=doors, rims=tuple(rim for rim in self.rims if population in rim.serves))

    def on_block(self, box: Box, cells: Array, values: Values, fill: float = 0.0) -> Array:
        """A block's part of values that are given at flat indices of the mesh."""
        block = np.full([part.stop - part.start for part in box], fill)
        index = np.array(np.unravel_index(cells, self.mesh.shape)) - [[part.start] for part in box]
        own = ((index >= 0) & (index < np.array(block.shape)[:, None])).all(axis=0)
        block[(*index[:, own],)] = np.broadcast_to(values, own.shape)[own]
        return block

    def lengths(self, box: Box, axis: int) -> Values:
        """Of a block's edges along an axis."""
        spacing = self.mesh.spacing[axis]
        return self.on_block(box, *self.stretched[axis], spacing) if self.stretched else spacing

    def volumes(self, box: Box) -> Array:
        """The free volumes of a block's cells."""
        return self.mesh.volumes(box) * (self.cuts.fill[box] if self.cuts else 1)

    def areas(self, box: Box, axis: int) -> Array:
        """The free area between each cell of a block and the next one along `axis`."""
        areas = self.mesh.volumes(box, without=axis)
        if self.cuts:
            areas *= self.cuts.apertures[axis][box]
        if not self.mesh.periodic[axis] and box[-1 - axis].stop == self.mesh.points[axis]:
            areas[along(axis, -1)] = 0
        return areas

    def taken(self, door: Door) -> Array:
        """The boundary cells that count as wholly a door's, as they must where it absorbs.

        They are those of whose free face it covers half or more. An exit narrower than that keeps its best cell.
        """
        widest = max(other.share.max() for other in self.doors if other.exit == door.exit)
        return door.share >= min(0.5, widest)

    def side(self, door: Door) -> Box:
        """The block of boundary cells that a door's `cover` refers to."""
        return side_box(self.mesh, door.axis, door.upper)

    @cached_property
    def is_cramped(self) -> bool:
        """Whether some gap between walls, or an exit, is too narrow for the flow around its corners to be resolved."""
        if self.cuts is None:
            return False
        if any(len(rim.cells) < (_ROOMY + 1) ** (self.mesh.dimension - 1) for rim in self.rims):
            return True
        for axis, across in permutations(range(self.mesh.dimension), 2):
            faces, joins = (np.moveaxis(self.cuts.apertures[a], -1 - across, -1) for a in (axis, across))
            starts = (faces == 0) | (np.roll(faces, 1, -1) == 0) | (np.roll(joins, 1, -1) == 0)
            starts[..., 0] = True
            gaps = np.cumsum(starts)
            widths, counts = np.bincount(gaps, faces.ravel()), np.bincount(gaps)
            if ((widths > 0) & (widths < _ROOMY) & (counts < self.mesh.points[across])).any():
                return True
        return self.cuts.severed

    @cached_property
    def guests(self) -> tuple[Array, Array]:
        """The cells that hold mass although their point lies in an obstacle, and a free neighbour of each.

        A result shows their mass there. A cell with no such neighbour, as in a narrow slit, is shown as free.
        """
        assert self.cuts
        cells = np.flatnonzero((self.cuts.fill > 0) & ~self.cuts.centred)
        hosts, found = self.cuts.widest_neighbours(cells, self.cuts.centred)
        return cells[found], hosts[found]

    def shown_volumes(self) -> Array:
        """The weights by which a stored density sums to the mass. They are zero at solid points."""
        volumes = self.volumes(self.mesh.whole)
        if self.cuts:
            cells, hosts = self.guests
            np.add.at(volumes.reshape(-1), hosts, volumes.flat[cells])
            volumes.flat[cells] = 0
        return volumes


def divisions(problem: Specification, mesh: Mesh) -> list[int]:
    """Per axis, an even count of probes in a cell that steps over no wall which the problem's own mesh sees."""

    def wanted(area: Area, axis: int) -> int:
        count = DIVISIONS[mesh.dimension - 1] * problem.mesh.intervals[axis]
        if not isinstance(area, Drawn):
            return count
        if axis == 2:
            return 1
        return max(count // 4, area.pixels[axis] + 1) if area.pixels else DIVISIONS[1] * problem.mesh.intervals[axis]

    counts = [max(wanted(area, axis) for area in problem.solids) for axis in range(mesh.dimension)]
    return [2 * math.ceil(count / intervals / 2) for count, intervals in zip(counts, mesh.intervals, strict=True)]


def lay_out(problem: Specification, mesh: Mesh) -> Geometry:
    """The geometry on any mesh of the problem's box."""
    cuts = Cuts(Lattice(mesh, solid_of(problem), divisions(problem, mesh))) if problem.solids else None
    if cuts and problem.has_walkers:
        cuts.pinch()
    geometry = _with_exits(problem, mesh, cuts)
    if not problem.entrances:
        return geometry
    return replace(geometry, inlets=_with_exits(replace(problem, exits=problem.entrances), mesh, cuts))


def _with_exits(problem: Specification, mesh: Mesh, cuts: Cuts | None) -> Geometry:
    geometry = Geometry(mesh, tuple(find_doors(Scope(problem), mesh, cuts.owners if cuts else None)), cuts)
    if cuts is None or not any(door.region for door in problem.exits):
        return geometry
    rims = find_rims(problem, boundary := EmbeddedBoundary.of(cuts))
    return replace(geometry, rims=tuple(rims), boundary=boundary, stretched=edge_lengths(problem, boundary, rims))


def survey(problem: Specification) -> Geometry:
    """The geometry on the problem's own mesh, which must have room and every exit."""
    geometry = lay_out(problem, problem.mesh)
    if geometry.cuts and not geometry.cuts.fill.any():
        alone = (
            area for area in problem.solids if inside(area, problem)(problem.mesh.positions(problem.mesh.whole)).all()
        )
        raise InputError(
            f"{next(alone, problem.solids[0]).label}: it leaves no free floor within domain.bounds. An obstacle or a "
            "region covers the whole domain where it is true, or dark, and domain.walkable where it is not"
        )
    _ensure_found(problem, problem.exits, geometry, "exit")
    if geometry.inlets:
        _ensure_found(problem, problem.entrances, geometry.inlets, "entrance")
    return geometry


def _ensure_found(problem: Specification, doors: Sequence[Exit], geometry: Geometry, kind: str) -> None:
    for exit_ in (exit_ for k, exit_ in enumerate(doors) if all(k != found for found, _ in geometry.exits)):
        if exit_.where:
            raise InputError(
                f"{exit_.where.label}: it selects no boundary. It must lie on the sides of domain.bounds that are not "
                f'periodic, outside obstacles and other {kind}s, as in "x == {problem.mesh.bounds[0][1]:g}". '
                f"For an {kind} anywhere else, give a region"
            )
        assert exit_.region
        raise InputError(
            f"{exit_.region.label}: it touches no free floor. It must reach to where agents can be, within "
            "domain.bounds and outside other exits, and be thick enough for the grid to see"
        )


def stands_in(other: Geometry, own: Geometry) -> bool:
    """Whether a geometry on another mesh keeps the passages and the exits of the problem's own."""
    if own.cuts and other.cuts and (not other.cuts.fill.any() or (other.cuts.severed and not own.cuts.severed)):
        return False
    return other.exits == own.exits and not (own.inlets and other.inlets and other.inlets.exits != own.inlets.exits)


def rooms(geometry: Geometry) -> Array:
    """A number for each cell, which is the same for those that passages connect."""
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    cuts, size = geometry.cuts, geometry.mesh.size
    assert cuts
    starts = [np.flatnonzero(apertures) for apertures in cuts.apertures]
    ends = np.concatenate([cuts.step(cells, axis, 1) for axis, cells in enumerate(starts)])
    links = sparse.coo_matrix((np.ones(len(ends), np.int8), (np.concatenate(starts), ends)), (size, size))
    return connected_components(links, directed=False)[1].reshape(geometry.mesh.shape)


def walled_off(geometry: Geometry) -> Array | None:
    """The cells from which no exit can be reached, if there are both exits and obstacles."""
    if geometry.cuts is None or not geometry.exits:
        return None
    numbers = rooms(geometry)
    served = [numbers[geometry.side(door)][door.cover > 0] for door in geometry.doors]
    return ~np.isin(numbers, np.concatenate(served + [numbers.flat[rim.cells] for rim in geometry.rims]))
