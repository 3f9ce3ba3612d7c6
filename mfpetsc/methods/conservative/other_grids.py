"""Carry a control to another grid, and find J there. Collective."""

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.equations.conservative import Conservative
from mfpetsc.formulations.formulation import Formulation
from mfpetsc.formulations.responses import respond
from mfpetsc.formulations.search import Search
from mfpetsc.methods.conservative.finish import mend_substeps
from mfpetsc.methods.conservative.richardson import largest
from mfpetsc.methods.conservative.samples import Sample
from mfpetsc.problem.definition.figures import COST
from mfpetsc.problem.definition.schema import Specification

_MOST_ITERATIONS = 100
_REDUCTION = 0.1
"""Of the first gap. An interpolated control may be within the tolerance, and yet no minimum of this grid."""
FOR_OUTPUTS = 0.01
"""The same where there are outputs, whose error is like the root of the gap."""
NEAR = 0.15
"""A minimum that serves a comparison is sought to within this share of the difference."""
_NEGLIGIBLE = 0.05
"""Or to within this share of the tolerance, where the grids hardly differ."""


def carried(control: Array, source: Conservative, target: Conservative) -> Array:
    with source.transfer_to(target) as transfer:
        return target.within_bounds(transfer(control))


def wants_only_cost(problem: Specification) -> bool:
    """Whether J alone may say how far a search on another grid must go."""
    return not problem.outputs and set(problem.solver.accuracy) <= {COST}


def minimum_on(
    formulation: Formulation, own: Search, mends: bool, other: Conservative, rival: Array, slight: float
) -> Sample | None:
    """From the end of the run's `own` search, to be compared with `rival`. `mends` says whether that needed it.

    None if the iterations end far from it, as when an unstable flow has just run off. That cost says nothing.
    """
    session = own.session
    session.observer.note(f"For the error bar: {other.grid.mesh.label}, {len(other.steps)} steps")
    control = carried(own.flow.control, own.scheme, other)
    start = formulation.start_from(own, other, control, own.objective.precision)
    with session.aside():
        search = formulation.search(other, start, own.goal.tolerance, session.progress.iterations + _MOST_ITERATIONS)
        formulation.enter(search)
        if other.grid.mesh.size > own.scheme.grid.mesh.size and not other.system.has_queues:
            respond(search)  # It may show a valley that the problem's own mesh hides.

        if wants_only_cost(other.problem):
            search.slack = lambda costs: max(NEAR * max(largest(costs - rival), slight), _NEGLIGIBLE * search.gainful)
        search.descend(FOR_OUTPUTS if other.problem.outputs else _REDUCTION)
        costs = mend_substeps(search, 1.0).costs if mends else search.costs
        if search.is_spent and search.gap > search.effort:
            return None
    costs = costs - np.minimum(search.gap / 2, search.slack(search.costs) or np.inf) * search.goal.is_stationary
    return Sample.of(other, search.flow, costs)
