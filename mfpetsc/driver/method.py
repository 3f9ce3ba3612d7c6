"""The contract of a method. Nothing outside a method asks for its class or its name."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from mfpetsc.arrays import Array
from mfpetsc.errors import InputError
from mfpetsc.problem.definition.rules import Rules
from mfpetsc.problem.definition.schema import SolverSettings, Specification
from mfpetsc.problem.definition.source import Definition
from mfpetsc.problem.mesh import Mesh

if TYPE_CHECKING:  # These load PETSc or HDF5.
    from mfpetsc.driver.session import Outcome, SchemeMaker, Session
    from mfpetsc.equations.scheme import Scheme
    from mfpetsc.results.archive import Archive
    from mfpetsc.results.summary import Summary

_Scheme = TypeVar("_Scheme", bound="Scheme")


class Method(Rules, Generic[_Scheme]):
    """A scheme with its search. All that takes a session or a scheme is collective, and needs PETSc started."""

    order: int
    """In time."""
    resumes_from_result: bool
    """Whether a result holds all that its search needs to go on, as a checkpoint does."""

    @abstractmethod
    def scheme(self) -> SchemeMaker[_Scheme]:
        """What builds its scheme on a level."""

    @abstractmethod
    def optimise(self, session: Session[_Scheme], checkpoint: Archive | None) -> Outcome:
        """Find the optimal control, going on from `checkpoint` if there is one."""

    def optimise_from(self, session: Session[_Scheme], start: Archive) -> Outcome:
        """`optimise`, from a result on any grid."""
        raise InputError(f'solver.method = "{self.name}" takes no start. Give it as control.initial')

    def simulate(self, session: Session[_Scheme], control: Callable[[_Scheme], Array]) -> Outcome:
        """One forward sweep. `control` gives the control on any scheme."""
        from mfpetsc.driver.session import Outcome

        return Outcome(session.finest.forward(control(session.finest)), "simulated")

    def inner_mesh(self, session: Session[_Scheme]) -> Mesh | None:
        """A finer mesh that the problem needs. Its points include the problem's own, which the result keeps."""
        return None

    def finer(self, scheme: _Scheme, outcome: Outcome, wanted: float) -> Specification:
        """The problem on a grid that should bring the error down to `wanted`. Needed for `solver.accuracy` alone."""
        raise NotImplementedError

    def improve(self, session: Session[_Scheme], earlier: _Scheme, outcome: Outcome) -> Outcome:
        """`optimise` on such a grid, starting from the outcome on an earlier one."""
        raise NotImplementedError

    @abstractmethod
    def linearise(self, scheme: _Scheme, control: Array) -> tuple[Callable[[Array], float], Array]:
        """J, and its exact derivative at a control, to full precision. Raises `InputError` if it has none."""

    def doubts(self, scheme: _Scheme, outcome: Outcome) -> Iterable[str]:
        """Warnings about a result."""
        return ()

    def remarks(self, summary: Summary) -> Iterable[str]:
        """What to print after the cost."""
        return ()

    def tightened(self, settings: SolverSettings) -> dict[str, float]:
        """The keys to set so that the search's own error is far below that of the grid."""
        return {}


Task = Definition[Method[Any]]
"""A problem with the method that it chose."""
