"""The substeps of a sweep. The control stays constant over each of the problem's own steps."""

from collections.abc import Callable, Iterator

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.equations.course import Course
from mfpetsc.geometry.timeline import NEAR, is_among
from mfpetsc.space.couplings import Given

MOST_SUBSTEPS = 128
"""Of one piece."""
_LONGEST_REACH = 4
"""A substep that is more times longer than the last one would extrapolate wildly."""
_JAMMED = 3
"""If a schedule `has_jams`, a piece of so many substeps does not extrapolate. That keeps substeps of twice the length
stable, and the flux in a jam is of first order anyway."""


class Schedule:
    """The nodes of the `pieces` include those of the `steps`. Piece p is cut into `counts[p]` substeps.

    They are equal, but if it `is_graded` those of the first piece begin short, since a rough ρ₀ changes fast.
    All other arrays go by substep or by its nodes. `jumps` are the times at which some term jumps.
    """

    def __init__(
        self, steps: Array, pieces: Array, counts: Array, jumps: Array, is_graded: bool = False, has_jams: bool = False
    ) -> None:
        self.steps, self.pieces, self.counts, self.jumps = steps, pieces, counts, jumps
        self.is_graded, self.has_jams = is_graded, has_jams
        self.starts = np.append(0, np.cumsum(counts))
        """The node at which each piece starts, and the last node."""
        self.first = self.starts[np.searchsorted(pieces, steps)]
        """The same for the steps."""
        self.owner = np.repeat(np.arange(len(steps) - 1), np.diff(self.first))
        piece = np.repeat(np.arange(len(counts)), counts)
        self.lengths = (np.diff(pieces) / counts)[piece]
        within = np.arange(len(piece)) - self.starts[piece]
        self.times = np.append(pieces[piece] + within * self.lengths, steps[-1])
        if is_graded:
            first = pieces[1] * np.linspace(0, 1, counts[0] + 1) ** 2
            self.times[: counts[0]], self.lengths[: counts[0]] = first[:-1], np.diff(first)
        self.weights = (np.append(self.lengths, 0) + np.append(0, self.lengths)) / 2
        self.reach = np.append(0, np.minimum(self.lengths[1:] / self.lengths[:-1], _LONGEST_REACH) / 2)
        """ρ* = ρⱼ + reach (ρⱼ − ρⱼ₋₁)."""
        self.reach *= (counts[piece] < _JAMMED) | (not has_jams)
        aside = 2 * NEAR * steps[-1] * is_among(self.times, jumps, steps[-1])
        self.before, self.after = self.times - aside, self.times + aside
        """A node's time for the substep that ends there, and for the one that starts there. They differ at a jump."""

    def __len__(self) -> int:
        return len(self.owner)

    def with_counts(self, counts: Array) -> "Schedule":
        return Schedule(self.steps, self.pieces, counts, self.jumps, self.is_graded, self.has_jams)

    def sides(self, j: int) -> list[tuple[float, float]]:
        """The times and the weights that node j has in the trapezoid rule."""
        if self.before[j] == self.after[j]:
            return [(self.times[j], self.weights[j])]
        return [(self.before[j], self.lengths[j - 1] / 2), (self.after[j], self.lengths[j] / 2)]


class Nodes:
    """The density at every node of a schedule: `density` has those of the steps, and another array the rest.

    The `course` has all else that agents may depend on, unless the problem is quadratic.
    """

    def __init__(self, schedule: Schedule, allocate: Callable[[int], Array], course: Course | None = None) -> None:
        self.course, self._allocate = course, allocate
        is_between = np.ones(len(schedule) + 1, bool)
        is_between[schedule.first] = False
        self.density, between = allocate(len(schedule.first)), allocate(int(is_between.sum()))
        numbers = (np.where(is_between, np.cumsum(is_between), np.cumsum(~is_between)) - 1).tolist()
        self._places = [(between if flag else self.density, k) for flag, k in zip(is_between, numbers, strict=True)]

    def insert(self, j: int, count: int) -> None:
        """So many more nodes after node j."""
        between = self._allocate(count)
        self._places[j + 1 : j + 1] = [(between, k) for k in range(count)]

    @property
    def final(self) -> Given | None:
        """What is given at the horizon."""
        return self.course.final if self.course else None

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
