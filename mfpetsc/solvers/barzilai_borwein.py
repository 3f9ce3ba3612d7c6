"""The paper's steepest descent, with clamped Barzilai–Borwein steps."""

from dataclasses import dataclass, field
from typing import Protocol

from mfpetsc.arrays import Array
from mfpetsc.problem.definition.schema import PaperSettings


class Sweeps(Protocol):
    def cost(self, control: Array, density: Array) -> float: ...

    def inner(self, first: Array, second: Array) -> float: ...


@dataclass
class Descent:
    """`costs` is J as the paper plots it: the new control with the density of the old one.

    `reference` is what the second cost is compared with. `previous` is the last u and N.
    """

    control: Array
    reference: float
    costs: list[float] = field(default_factory=list)
    previous: tuple[Array, Array] | None = None

    def update(self, sweeps: Sweeps, density: Array, direction: Array, settings: PaperSettings) -> None:
        """u ← u − λN."""
        length = settings.first_step
        if self.previous is not None:
            change, response = self.control - self.previous[0], direction - self.previous[1]
            size = sweeps.inner(response, response)
            length = abs(sweeps.inner(change, response)) / size if size else 0.0
            length = min(max(length, settings.step_range[0]), settings.step_range[1])
        control = self.control - length * direction
        cost = sweeps.cost(control, density)
        self.previous, self.control = (self.control, direction), control
        self.costs.append(cost)

    def has_settled(self, tolerance: float) -> bool:
        if len(self.costs) < 2 or tolerance == 0:
            return False
        return abs(self.costs[-1] - (self.costs[-2] if len(self.costs) > 2 else self.reference)) <= tolerance
