"""The error bars of a result's figures, and how far they are from what `solver.accuracy` asks."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from mfpetsc.problem.definition.figures import COST, FIELDS


@dataclass(frozen=True)
class Figure:
    """With its errors of the mesh and of the steps."""

    value: float
    space: float
    time: float


@dataclass(frozen=True)
class ErrorBar:
    """How far J may be off because of the mesh, of the steps, and of where the search ended.

    With `is_smooth`, the first two fall at second order. `axes`, if known, are the shares of the first. `figures` has
    the others by name.
    """

    space: float
    time: float
    search: float
    is_smooth: bool
    axes: tuple[float, ...] | None = None
    figures: Mapping[str, Figure] = field(default_factory=dict)

    @property
    def total(self) -> float:
        return self.space + self.time + self.search

    def of(self, name: str) -> "ErrorBar":
        """The same for any figure."""
        if name == COST:
            return self
        return replace(self, space=self.figures[name].space, time=self.figures[name].time, search=0.0)


def allowed(name: str, accuracy: float, value: float) -> float:
    """The error that an accuracy allows a figure."""
    return accuracy if name in FIELDS else accuracy * abs(value)


def shortfall(accuracy: Mapping[str, float], cost: float, bar: ErrorBar) -> tuple[str, float]:
    """The figure whose bar is the largest multiple of what is allowed, and that multiple."""
    values = {COST: cost} | {name: own.value for name, own in bar.figures.items()}
    multiples = {
        name: bar.of(name).total / (allowed(name, own, values[name]) + 1e-300) for name, own in accuracy.items()
    }
    return max(multiples.items(), key=lambda pair: pair[1], default=(COST, 0.0))
