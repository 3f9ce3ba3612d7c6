"""Whether a final density lies where the mass can get to. Collective."""

from contextlib import suppress

import numpy as np

from mfpetsc.arrays import spread
from mfpetsc.errors import ComputationError, InputError
from mfpetsc.problem.definition.scope import describe_point
from mfpetsc.problem.expressions.terms import Term
from mfpetsc.space.level import DiscretePopulation, Level
from mfpetsc.space.rooms import rooms

_STRAY = 2e-4
"""The share of the mass that may end in another room: about what the search leaves of the distance."""
_PROBES = (20001, 601, 101)
"""By dimension, along each axis of a box that is five times the domain."""


def check_reach(population: DiscretePopulation) -> str | None:
    """Raises if the final density cannot be reached. Gives a warning if much of it is cut off."""
    term, level = population.definition.final, population.level
    if term is None:
        return None
    inside = _share_in_the_box(level, term)
    if inside < 0.01:
        raise InputError(f"{term.label}: it cannot be reached, because it lies beyond domain.bounds. Widen them")
    if level.geometry.cuts:
        _compare_rooms(population, term)
        mesh, box = level.grid.mesh, level.grid.box
        values = np.nan_to_num(level.scope.sample(term, mesh.positions(box)), posinf=0).clip(0)
        free, whole = level.integrate(values), level.team.sum(float(np.vdot(values, mesh.volumes(box))))
        if free < 0.01 * whole and level.integrate(1.0) > 0.05 * np.prod(mesh.lengths):
            raise InputError(f"{term.label}: it cannot be reached, because it lies inside an obstacle. Move it")
    if inside < 0.8 * 0.5**level.grid.mesh.dimension:
        return f"{term.label}: {1 - inside:.0%} of it lies beyond domain.bounds, and the rest is scaled to the mass"
    return None


def _share_in_the_box(level: Level, term: Term) -> float:
    """Of a bump. It is 1 for what does not die away around the box, such as x², since that is meant to be cut."""
    mesh, lines, inside = level.grid.mesh, [], np.ones((), bool)
    for axis, ((lower, upper), length) in enumerate(zip(mesh.bounds, mesh.lengths, strict=True)):
        margin = 0 if mesh.periodic[axis] else 2 * length
        lines.append(line := spread(np.linspace(lower - margin, upper + margin, _PROBES[mesh.dimension - 1]), axis))
        inside = inside & (line >= lower) & (line <= upper)
    with suppress(ComputationError):  # A callable need not work out there.
        values = np.nan_to_num(level.scope.sample(term, lines), posinf=0).clip(0)
        for axis in (axis for axis in range(mesh.dimension) if not mesh.periodic[axis]):
            if np.take(values, [0, -1], -1 - axis).max() >= 0.5 * values.max():
                return 1.0
        return float((values * inside).sum() / (values.sum() + 1e-300))
    return 1.0


def _compare_rooms(population: DiscretePopulation, term: Term) -> None:
    level = population.level
    numbers, count = rooms(level.geometry, level.grid)
    assert population.final is not None
    have, want = (
        level.team.sum(np.bincount(numbers.ravel(), masses.ravel(), count + 1))
        for masses in (
            density * level.cells.volume / population.mass for density in (population.initial, population.final)
        )
    )
    if (want - have).clip(0).sum() > _STRAY:
        room = int((want - have).argmax())
        own = describe_point(level.grid.positions, numbers == room) if (numbers == room).any() else ""
        place = next(filter(None, level.team.all(own)))
        raise InputError(
            f"{term.label}: it cannot be reached, because a wall parts it from the mass. The room that holds "
            f"{place} starts with {have[room]:.2%} of the mass, "
            f"and is to end with {want[room]:.2%}. Open a passage in the obstacle"
        )
