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

FEWEST_PAIRS, _MOST_PAIRS = 3, 40


@dataclass(frozen=True)
class Budget:
    """`pairs` is the length of the L-BFGS history; `trace_bytes` is for keeping Krylov bases.

    `slices` is how many densities a sweep may keep, with those of its substeps.
    """

    pairs: int
    trace_bytes: float
    slices: int


def plan_memory(problem: Specification, team: Team, optimising: bool, spooling: bool = False) -> Budget:
    """Size the history to the memory that is there, or refuse the problem. Collective."""
    dimension, points = problem.mesh.dimension, len(problem.populations) * math.ceil(problem.mesh.size / team.size)
    field = 8.0 * points * (problem.steps + 1)
    control = dimension * field
    # Operators, coefficients and Krylov bases; the masks of obstacles are whole on every rank.
    need = 8.0 * points * (50 * dimension + (300 if optimising else 50))
    need += 30.0 * problem.mesh.size * bool(problem.solids)
    if optimising:  # Two densities and an adjoint; controls, gradients and the search's work space.
        need += 3 * field + (7 + FEWEST_PAIRS) * control
    elif not spooling:
        need += 2 * field + control
    available = available_per_rank(team)
    if need > available:
        raise InputError(
            f"{problem.origin}: domain.points = {list(problem.mesh.points)} with {problem.steps} time steps needs "
            f"about {format_bytes(need)} of memory on each of {team.size} rank(s), and {format_bytes(available)} "
            "is available. Use fewer points or steps, or more nodes"
        )
    spare = (available - need) / 2
    pairs = min(_MOST_PAIRS, FEWEST_PAIRS + int(spare / control))
    return Budget(pairs, min(spare / 4, 1.5e8), problem.steps + int(spare / 4 / (8 * points)))


def has_room(problem: Specification, folder: Path, team: Team) -> bool:
    """Whether every rank sees the folder, and its disk takes a simulation's sweeps beside the result. Collective."""
    free = 0.0
    with suppress(OSError):
        free = shutil.disk_usage(folder).free
    return not team.max(float(free < 4 * result_bytes(problem, optimising=True)))


def result_bytes(problem: Specification, optimising: bool) -> float:
    fields = 3 + 2 * problem.mesh.dimension if optimising else 1
    fields = fields * len(problem.populations) + 2 * (len(problem.populations) > 1)
    return 8.0 * problem.mesh.size * (problem.steps + 1) * fields
