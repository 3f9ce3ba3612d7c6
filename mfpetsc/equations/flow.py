"""A solution of the Fokker–Planck equation, and what is learnt of it afterwards."""

from dataclasses import dataclass, field
from functools import reduce
from operator import iadd

import numpy as np

from mfpetsc.arrays import Array, Values
from mfpetsc.equations.schedule import Nodes, Schedule
from mfpetsc.equations.scheme import Trajectory


@dataclass(frozen=True, eq=False)
class Guess:
    """Of ρ, and perhaps of ψ, at the end of each step.

    A sweep's ψ sums the errors of ρ over the horizon. Where control is cheap that is far more than ψ itself, and the
    share that an approximate Jacobian fails to remove makes wild controls. So ψ is handed on wherever it is known.
    """

    density: Array
    value: Array | None = None


@dataclass(eq=False, kw_only=True)
class Flow(Trajectory):
    schedule: Schedule
    nodes: Nodes
    node_cost: float
    """The part of J that is paid at the nodes."""
    tolerance: float
    """That of the actions."""
    paced_from: Schedule | None = None
    """The schedule to which its sweep has added what jams need."""
    local_errors: Array | None = None
    queue_counts: dict[bool, Array] = field(default_factory=dict)
    """What the function of that name has found."""
    rival: "tuple[Flow, float] | None" = None
    """The same control's with other substeps, and the multiple of their difference that the frozen density adds."""
    effort: float = 0.0
    """½γ ∫∫ |u|²ρ, or its like for other controls. This and the rest come with the adjoint."""
    haste: tuple[float, float, float] | None = None
    """In a queue: the effort that slower walking would save, all the effort, and the control's mean square."""
    feedback: Array | None = None
    """By step, what a planner's J gains from a unit of mass through the frozen density."""
    externality: Array | None = None
    """The same by node, in a game, whose agents ignore it."""
    spillover: list[tuple[int, int, str, Values]] = field(default_factory=list)
    """They ignore too what they do to states and to integrals of controls. Each entry has a substep, a population, a
    name of its coupling, and the derivative of J in that."""

    guess: Guess | None = None
    """For Newton's method on a finer grid, if that has found this control."""

    @property
    def substep_error(self) -> float:
        """What it adds to J, if that was measured."""
        return self.rival[1] * abs(self.rival[0].cost - self.cost) if self.rival else 0.0

    def during(self, k: int) -> Array:
        """The mean density of step k."""
        return self.between(*self.schedule.first[k : k + 2])

    def between(self, start: int, end: int) -> Array:
        """That between two nodes."""
        if end == start + 1:
            return (self.nodes[start] + self.nodes[end]) / 2
        lengths = self.schedule.lengths[start:end]
        weights = np.convolve(lengths / lengths.sum(), [0.5, 0.5])
        return reduce(iadd, (weight * self.nodes[j] for j, weight in enumerate(weights, start)))
