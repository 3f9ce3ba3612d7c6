"""The maps of a result's walls and exits. Each is worked out a block at a time, when it is written."""

from functools import partial

import numpy as np

from mfpetsc.arrays import Array, Box, along
from mfpetsc.geometry.boundary import points_of
from mfpetsc.geometry.survey import Geometry
from mfpetsc.problem.definition.areas import inside
from mfpetsc.problem.definition.schema import Specification
from mfpetsc.results.record import Map, stored_name


def maps_of(geometry: Geometry, problem: Specification) -> dict[str, Map]:
    maps: dict[str, Map] = {}
    if geometry.cuts:
        maps["solid"] = Map(np.int8, lambda box: geometry.shown_volumes[box] == 0)
        maps["volume"] = Map(np.float64, geometry.shown_volumes.__getitem__)
        maps["wall"] = Map(np.int8, partial(_thin_walls, geometry))
    seen = {stored_name("exit", group): geometry.seen_by(p) for p, group in enumerate(problem.groups)}
    for name, own in ({"exit": geometry} | seen).items() if geometry.exits else ():
        maps[name] = Map(np.int16, partial(_exits, own, problem))
    return maps


def _thin_walls(geometry: Geometry, box: Box) -> Array:
    """Bit a is set where a wall parts a free point from the next free one along axis a."""
    mesh, free = geometry.mesh, geometry.shown_volumes[box] > 0
    walls = np.zeros(free.shape, np.int8)
    for axis in range(mesh.dimension):
        parted = free & (geometry.areas(box, axis) == 0)
        parted[along(axis, -1)] &= mesh.periodic[axis] or box[-1 - axis].stop < mesh.points[axis]
        parted[parted] = geometry.shown_volumes.at(mesh.step(mesh.numbers(box)[parted], axis, 1)) > 0
        walls |= parted.astype(np.int8) << axis
    return walls


def _exits(geometry: Geometry, problem: Specification, box: Box) -> Array:
    """A region is shown at its points. Where it is too thin to have any, it is shown at the cells on its rim."""
    mesh = geometry.mesh
    numbers = np.zeros([part.stop - part.start for part in box], np.int16)
    for rim in geometry.rims[::-1]:
        region = problem.exits[rim.exit].region
        assert region
        covers, around = inside(region, problem), mesh.around(rim.cells)
        is_bare = ~(covers(list(points_of(mesh, around))) & (geometry.shown_volumes.at(around) == 0)).any(axis=0)
        shown = covers(mesh.positions(box)) & (geometry.shown_volumes[box] == 0)
        numbers[shown | (geometry.on_block(box, rim.cells[rim.taken & is_bare], 1.0) > 0)] = rim.exit + 1
    for door in geometry.doors:
        numbers[geometry.on_block(box, mesh.numbers(geometry.side(door))[geometry.taken(door)], 1.0) > 0] = (
            door.exit + 1
        )
    return numbers
