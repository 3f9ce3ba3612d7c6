"""The optimiser that goes with each scheme."""

from collections.abc import Callable

from ..results.archive import Archive
from ..results.checkpoint import Progress, ensure_same_problem
from .conservative_run import run_conservative
from .paper_run import run_paper
from .session import Outcome, Session

RUNS: dict[str, Callable[[Session, Archive | None], Outcome]] = {
    "conservative": run_conservative,
    "paper": run_paper,
}


def optimise(session: Session, checkpoint: Archive | None = None) -> Outcome:
    """Find the optimal control, going on from `checkpoint` if there is one. Collective."""
    if checkpoint:
        ensure_same_problem(checkpoint, session.fingerprint)
        session.progress = Progress(**checkpoint.notes["progress"])
        session.observer.note(f"Resuming after iteration {session.progress.iterations}.")
    return RUNS[session.specification.solver.method](session, checkpoint)
