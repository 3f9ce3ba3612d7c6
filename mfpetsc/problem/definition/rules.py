"""What the definition of a problem needs to know of a method."""

from abc import ABC, abstractmethod
from typing import TypeVar

from mfpetsc.problem.definition.entries import Entry
from mfpetsc.problem.definition.schema import SolverSettings, Specification

_Self = TypeVar("_Self", bound="Rules")


class Rules(ABC):
    """`name` is the value of `solver.method` that selects the method."""

    name: str
    averages = True
    """Whether it averages rough data over cells and steps. If not, it takes the values at the points."""
    spools = True
    """Whether its sweeps can keep their fields in a file."""

    @abstractmethod
    def tolerance(self, settings: SolverSettings) -> float:
        """The one that its search reads."""

    def grading(self, time: Entry, solver: Entry) -> Entry:
        return time.get("grading", 1)

    def unsupported(self, problem: Specification) -> list[str]:
        """The features of a problem that it cannot handle, by name."""
        return []

    def suited_to(self: _Self, problem: Specification) -> _Self:
        """Itself, or its variant for that kind of problem."""
        return self

    def identity(self, problem: Specification) -> dict[str, list[float]]:
        """The settings that change its answer, and so belong to a problem's fingerprint."""
        return {}
