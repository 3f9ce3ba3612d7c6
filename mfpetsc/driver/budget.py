"""Estimate the memory and disk that a run needs, before any of it is taken."""

import math
import shutil
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from mfpetsc.errors import InputError
from mfpetsc.parallel.memory import available_per_rank, format_bytes
from mfpetsc.parallel.team import Team
from mfpetsc.problem.definition.schema import Specification

_FEWEST_PAIRS, _MOST_PAIRS = 2, 40
_HISTORY_VALUES = (3e7, 8e6)
"""In a search's first changes of the control: from afar, and from another grid's answer, where more gain nothing."""
_LIBRARIES, _BASES = 1.15e8, 1.5e8


@dataclass(frozen=True)
class Budget:
    """`pairs` is the length of the L-BFGS history; `basis_bytes` is for keeping Krylov bases.

    `slices` is how many densities a sweep may keep, with those of its substeps.
    `spare` bytes may go to a factorisation.
    """

    pairs: int
    basis_bytes: float
    slices: int
    spare: float


def first_pairs(values: float, is_near: bool = True) -> int:
    """How many pairs a well-conditioned search begins with, if its control has so many values on all ranks."""
    return max(1 if is_near else _FEWEST_PAIRS, int(_HISTORY_VALUES[is_near] / values))


def _entries(problem: Specification) -> int:
    """Of a cell's control: three moves for each axis, or one for each name."""
    return 3 * problem.mesh.dimension if problem.is_quadratic else problem.components


def estimate_memory(problem: Specification, ranks: int, optimising: bool, spooling: bool) -> tuple[float, float]:
    """The bytes of a rank: those that its arrays cannot do without, and all that it usually takes if it can."""
    points = len(problem.populations) * math.ceil(problem.mesh.size / ranks)
    field = 8.0 * points * (problem.steps + 1)
    control = _entries(problem) * field / 2  # In single precision.
    least = 8.0 * points * (130 if optimising else 65)  # Operators, coefficients and Krylov bases.
    if not optimising:
        least += 0 if spooling else 2 * field + 3 * control
        return least, least + _LIBRARIES
    # Two densities, an adjoint and the trust; two controls, the gradient, a step and a response; and the pairs.
    least += 3.5 * field + (6 + 2 * (_FEWEST_PAIRS - 1)) * control
    least += 0 if problem.is_quadratic else 3 * control  # What is pinned, and the trust of each control.
    pairs = 24 if problem.game else 12 if problem.has_final else min(12, first_pairs(control * ranks / 4))
    decompositions = min(_BASES, problem.steps * min(200 * points, max(1e6, 32 * points)))
    return least, least + _LIBRARIES + decompositions + 2 * max(pairs - _FEWEST_PAIRS, 0) * control


def plan_memory(problem: Specification, team: Team, optimising: bool, spooling: bool = False) -> Budget:
    """Size the history to the memory that is there, or refuse the problem. Collective."""
    (least, usual), available = estimate_memory(problem, team.size, optimising, spooling), available_per_rank(team)
    if least > available:
        tight = least + _LIBRARIES
        raise InputError(
            f"{problem.origin}: domain.points = {list(problem.mesh.points)} with {problem.steps} time steps needs "
            f"about {format_bytes(usual)} of memory on each of {team.size} rank(s)"
            + f", or {format_bytes(tight)} at a slower pace" * (usual > 1.1 * tight)
            + f", and {format_bytes(available)} is available. Use fewer points or steps, or more nodes"
        )
    density = 8.0 * len(problem.populations) * math.ceil(problem.mesh.size / team.size)
    spare = max(available - least - _LIBRARIES, 0) / 2
    pairs = _FEWEST_PAIRS + int(spare / (density * _entries(problem) * (problem.steps + 1)))
    slices = problem.steps + int((available - least) / 8 / density)
    return Budget(min(pairs, _MOST_PAIRS), min(spare / 4, _BASES), slices, spare / 2)


def has_room(problem: Specification, folder: Path, team: Team) -> bool:
    """Whether every rank sees the folder, and its disk takes a simulation's sweeps beside the result. Collective."""
    free = 0.0
    with suppress(OSError):
        free = shutil.disk_usage(folder).free
    return not team.max(float(free < 4 * result_bytes(problem, optimising=True)))


def result_bytes(problem: Specification, optimising: bool) -> float:
    fields = 3 + 2 * max(problem.mesh.dimension, problem.components) if optimising else 1
    fields = fields * len(problem.populations) + 2 * (len(problem.populations) > 1)
    return 8.0 * problem.mesh.size * (problem.steps + 1) * fields
