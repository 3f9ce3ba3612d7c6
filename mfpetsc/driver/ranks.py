"""Choose the ranks that work on a problem."""

from typing import Any

from ..errors import InputError
from ..parallel.partition import arrange, worthwhile_ranks
from ..parallel.team import ranks_with_a_core
from ..problem.schema import Specification


def working_ranks(problem: Specification, comm: Any) -> list[int]:
    """Collective."""
    points = problem.mesh.points
    if problem.solver.distribute == "all":
        if arrange(points, comm.size) is None:
            raise InputError(
                f'{problem.origin}: solver.distribute = "all": {comm.size} ranks cannot share a grid of '
                f'{problem.mesh.label}. Use fewer ranks, or "auto"'
            )
        return list(range(comm.size))
    if worthwhile_ranks(points, comm.size) == 1:
        return [0]
    candidates = ranks_with_a_core(comm)
    return candidates[: worthwhile_ranks(points, len(candidates))]


def idle_note(used: int, offered: int) -> str:
    return (
        f"Using {used} of {offered} ranks: more would slow this grid down on these cores "
        '(solver.distribute = "all" uses them all).'
    )
