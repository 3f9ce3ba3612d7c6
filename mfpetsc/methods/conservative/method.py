"""The default method, as the rest of the program sees it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from mfpetsc.driver.method import Method
from mfpetsc.problem.definition.schema import SolverSettings

if TYPE_CHECKING:  # These load PETSc or HDF5, so the methods import what they need when they are called.
    from mfpetsc.driver.session import Outcome, SchemeMaker, Session
    from mfpetsc.optimize.objective import Objective
    from mfpetsc.results.archive import Archive
    from mfpetsc.schemes.conservative.scheme import Conservative


class ConservativeMethod(Method["Conservative"]):
    name, order, resumes_from_result = "conservative", 2, True

    def tolerance(self, settings: SolverSettings) -> float:
        return settings.tolerance

    def tightened(self, settings: SolverSettings) -> dict[str, float]:
        return {"solver.tolerance": min(settings.tolerance, 1e-8), "solver.max_iterations": 4 * settings.max_iterations}

    def scheme(self) -> SchemeMaker[Conservative]:
        from mfpetsc.schemes.conservative.scheme import Conservative

        return Conservative

    def optimise(self, session: Session[Conservative], checkpoint: Archive | None) -> Outcome:
        from mfpetsc.methods.conservative.run import run_conservative

        return run_conservative(session, checkpoint)

    def objective(self, scheme: Conservative) -> Objective[Any]:
        from mfpetsc.schemes.conservative.reduced import Precision, ReducedCost

        return ReducedCost(scheme, Precision(1e-11, 1e-11))

    def doubts(self, scheme: Conservative, outcome: Outcome) -> Iterator[str]:
        from mfpetsc.schemes.conservative.diagnostics import doubts
        from mfpetsc.schemes.conservative.schedule import Path

        assert isinstance(outcome.trajectory, Path)
        yield from doubts(scheme, outcome.trajectory)
        if outcome.status == "converged" and (outcome.cost_error or 0) > 0.05 * abs(outcome.trajectory.cost):
            yield "the cost changes much from one level to the next. Raise domain.points and time.steps to resolve it"
