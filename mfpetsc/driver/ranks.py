"""Choose the ranks that work on a problem."""

from mfpetsc.errors import InputError
from mfpetsc.parallel.partition import arrange, worthwhile_ranks
from mfpetsc.parallel.team import Comm, ranks_with_a_core
from mfpetsc.problem.definition.schema import Specification

_GROWTH = 8
"""How many times its points a grid is expected to have once `solver.accuracy` has refined it."""


def working_ranks(problem: Specification, comm: Comm) -> list[int]:
    """Collective."""
    points = problem.mesh.points
    if problem.solver.distribute == "all":
        if arrange(points, comm.size) is None:
            raise InputError(
                f'{problem.origin}: solver.distribute = "all": {comm.size} ranks cannot share a grid of '
                f'{problem.mesh.label}. Use fewer ranks, or "auto"'
            )
        return list(range(comm.size))
    growth = _GROWTH if problem.solver.accuracy else 1
    if worthwhile_ranks(points, comm.size, growth) == 1:
        return [0]
    candidates = ranks_with_a_core(comm)
    return candidates[: worthwhile_ranks(points, len(candidates), growth)]


def idle_note(used: int, offered: int) -> str:
    return (
        f"Using {used} of {offered} ranks: more would slow this grid down on these cores "
        '(solver.distribute = "all" uses them all).'
    )
