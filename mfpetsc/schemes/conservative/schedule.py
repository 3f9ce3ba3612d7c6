"""The substeps of a sweep. The control stays constant over each of the problem's own steps."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import reduce
from operator import iadd

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.geometry.timeline import NEAR, is_among
from mfpetsc.schemes.base import Trajectory


class Schedule:
    """The nodes of the `pieces` include those of the `steps`. Piece p is cut into `counts[p]` equal substeps.

    All other arrays go by substep or by its nodes. `jumps` are the times at which some term jumps.
    """

    def __init__(self, steps: Array, pieces: Array, counts: Array, jumps: Array) -> None:
        self.steps, self.pieces, self.counts, self.jumps = steps, pieces, counts, jumps
        self.starts = np.append(0, np.cumsum(counts))
        """The node at which each piece starts, and the last node."""
        self.first = self.starts[np.searchsorted(pieces, steps)]
        """The same for the steps."""
        self.owner = np.repeat(np.arange(len(steps) - 1), np.diff(self.first))
        piece = np.repeat(np.arange(len(counts)), counts)
        self.lengths = (np.diff(pieces) / counts)[piece]
        within = np.arange(len(piece)) - self.starts[piece]
        self.times = np.append(pieces[piece] + within * self.lengths, steps[-1])
        self.weights = (np.append(self.lengths, 0) + np.append(0, self.lengths)) / 2
        self.reach = np.append(0, np.minimum(self.lengths[1:] / self.lengths[:-1], 4) / 2)
        """ρ* = ρⱼ + reach (ρⱼ − ρⱼ₋₁). A substep far longer than the last one would extrapolate wildly."""
        aside = 2 * NEAR * steps[-1] * is_among(self.times, jumps, steps[-1])
        self.before, self.after = self.times - aside, self.times + aside
        """A node's time for the substep that ends there, and for the one that starts there. They differ at a jump."""

    def __len__(self) -> int:
        return len(self.owner)

    def with_counts(self, counts: Array) -> "Schedule":
        return Schedule(self.steps, self.pieces, counts, self.jumps)

    def sides(self, j: int) -> list[tuple[float, float]]:
        """The times and the weights that node j has in the trapezoid rule."""
        if self.before[j] == self.after[j]:
            return [(self.times[j], self.weights[j])]
        return [(self.before[j], self.lengths[j - 1] / 2), (self.after[j], self.lengths[j] / 2)]


class Nodes:
    """The density at every node of a schedule: `density` has those of the steps, and another array the rest."""

    def __init__(self, schedule: Schedule, allocate: Callable[[int], Array]) -> None:
        is_between = np.ones(len(schedule) + 1, bool)
        is_between[schedule.first] = False
        self.density, between = allocate(len(schedule.first)), allocate(int(is_between.sum()))
        numbers = (np.where(is_between, np.cumsum(is_between), np.cumsum(~is_between)) - 1).tolist()
        self._places = [(between if flag else self.density, k) for flag, k in zip(is_between, numbers, strict=True)]

    def __len__(self) -> int:
        return len(self._places)

    def __iter__(self) -> Iterator[Array]:
        return (array[k] for array, k in self._places)

    def __getitem__(self, j: int) -> Array:
        array, k = self._places[j]
        return array[k]

    def __setitem__(self, j: int, density: Array) -> None:
        array, k = self._places[j]
        array[k] = density


@dataclass(eq=False, kw_only=True)
class Path(Trajectory):
    """`node_cost` is the part of J that is paid at the `nodes`, and `tolerance` that of the actions.

    `decompositions` go by substep and population. `substep_error` is what the lag may add to J, if that was
    measured. `feedback` comes with the adjoint: per step, what J gains from a unit of mass through the frozen density.
    In a game agents ignore that, and it comes per node, as the `externality`.
    """

    schedule: Schedule
    nodes: Nodes
    node_cost: float
    tolerance: float
    lags: Array | None = None
    stiff: tuple[Array, Array] | None = None
    feedback: Array | None = None
    externality: Array | None = None
    substep_error: float = 0.0

    def during(self, k: int) -> Array:
        """The mean density of step k."""
        start, end = self.schedule.first[k : k + 2]
        if end == start + 1:
            return (self.nodes[start] + self.nodes[end]) / 2
        shares = self.schedule.lengths[start:end] / self.schedule.lengths[start:end].sum()
        return reduce(iadd, (weight * self.nodes[j] for j, weight in enumerate(np.convolve(shares, [0.5, 0.5]), start)))
