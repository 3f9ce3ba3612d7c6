"""The substeps of a sweep. The control stays constant over each of the problem's own steps."""

from dataclasses import dataclass

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.schemes.base import Trajectory


class Schedule:
    """Step k of `steps` is cut into `counts[k]` equal substeps. All other arrays go by substep or by its nodes."""

    def __init__(self, steps: Array, counts: Array) -> None:
        self.steps, self.counts = steps, counts
        self.first = np.append(0, np.cumsum(counts))
        """The node at which each step starts, and the last node."""
        self.owner = np.repeat(np.arange(len(counts)), counts)
        self.lengths = (np.diff(steps) / counts)[self.owner]
        within = np.arange(len(self.owner)) - self.first[self.owner]
        self.times = np.append(steps[self.owner] + within * self.lengths, steps[-1])
        self.weights = (np.append(self.lengths, 0) + np.append(0, self.lengths)) / 2
        self.reach = np.append(0, np.minimum(self.lengths[1:] / self.lengths[:-1], 4) / 2)
        """ρ* = ρⱼ + reach (ρⱼ − ρⱼ₋₁). A substep far longer than the last one would extrapolate wildly."""

    def __len__(self) -> int:
        return len(self.owner)


@dataclass(eq=False, kw_only=True)
class Path(Trajectory):
    """`nodes` is the density at every node of the schedule.

    `feedback` comes with the adjoint: per step, what J gains from a unit of mass through the frozen density.
    """

    schedule: Schedule
    nodes: Array
    feedback: Array | None = None

    def during(self, k: int) -> Array:
        """The mean density of step k."""
        nodes = self.nodes[self.schedule.first[k] : self.schedule.first[k + 1] + 1]
        return (nodes.sum(axis=0) - (nodes[0] + nodes[-1]) / 2) / (len(nodes) - 1)
