"""Put people on the free floor, and name those who stand elsewhere."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from mfpetsc.arrays import AXES, Array
from mfpetsc.errors import InputError
from mfpetsc.problem.data.people import People
from mfpetsc.problem.definition.areas import solid_of
from mfpetsc.problem.definition.schema import Field, Specification

_MOST_NAMED = 8


def placed(problem: Specification, field: Field, doubts: list[str]) -> Field:
    """One who is within a width or a cell of the floor is moved onto it. The others are left out."""
    people, mesh = field.source, problem.mesh
    if not isinstance(people, People):
        return field
    given, solid = people.positions, solid_of(problem) if problem.solids else None
    positions = np.array([mesh.confined(line, axis) for axis, line in enumerate(given)])
    beyond = np.linalg.norm((positions - given) * ~np.array(mesh.periodic)[:, None], axis=0)
    reach = max(people.width, *mesh.spacing)
    stuck = np.flatnonzero(solid(list(positions)) & (beyond <= reach)) if solid else np.zeros(0, int)
    strays, lost = beyond > 1e-9 * reach, beyond > reach
    directions = [np.array(d) / np.linalg.norm(d) for d in product((0, 1, -1), repeat=mesh.dimension) if any(d)]
    for share, direction in product((1e-6, *np.linspace(0.05, 1, 20)), directions):
        if solid and len(stuck):
            tried = [mesh.confined(positions[a, stuck] + share * reach * part, a) for a, part in enumerate(direction)]
            free = ~solid(tried)
            strays[stuck] |= share > 1e-6
            positions[:, stuck[free]], stuck = np.array(tried)[:, free], stuck[~free]
    lost[stuck] = True
    if lost.all():
        spans = ", ".join(f"{AXES[a]} from {line.min():g} to {line.max():g}" for a, line in enumerate(given))
        raise InputError(
            f"{field.label}: everyone stands outside the domain, with {spans}. Check the units and the origin"
        )
    for chosen, fate in ((lost, "are left out"), (strays & ~lost, "are moved to the nearest free place")):
        if chosen.any():
            doubts.append(
                f"{field.label}: {chosen.sum()} of {len(chosen)} stand outside the domain's free floor, and {fate}: "
                + _named(people.names, given, np.flatnonzero(chosen))
            )
    return replace(field, source=People(positions[:, ~lost], people.width, (), people.counts[~lost]))


def _named(names: Sequence[str], positions: Array, chosen: Array) -> str:
    places = [f"{names[k]} at ({', '.join(f'{value:g}' for value in positions[:, k])})" for k in chosen[:_MOST_NAMED]]
    return "; ".join(places) + f"; and {len(chosen) - _MOST_NAMED} more" * (len(chosen) > _MOST_NAMED)
