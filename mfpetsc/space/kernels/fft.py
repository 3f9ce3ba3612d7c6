"""A distributed real FFT with zero padding: transforms of whole lines, and PETSc's scatters between.

Stage a holds whole lines along axis a, dealt evenly to the ranks. An axis is padded only at its own
stage, so the zeros are neither sent nor transformed early. One rank alone needs no scatters.
"""

import importlib
import math
from collections.abc import Callable, Sequence

import numpy as np
from petsc4py import PETSc

from mfpetsc.arrays import Array, along
from mfpetsc.parallel.petsc import Owner
from mfpetsc.parallel.team import Team
from mfpetsc.space.maps import shared_vector


def smooth_size(least: int) -> int:
    """The next length with no prime factor above 5."""
    odd = (3**i * 5**j for i in range(least.bit_length()) for j in range(least.bit_length() // 2 + 1))
    return min(factor << max(0, (-(-least // factor) - 1).bit_length()) for factor in odd)


def line_indices(points: Sequence[int], axis: int, team: Team) -> list[Array]:
    """The x, y, z indices of this rank's lines along `axis`, shaped to broadcast to (lines, length)."""
    others = [1 if a == axis else n for a, n in enumerate(points)]
    count = math.prod(others)
    lines = np.arange(count * team.rank // team.size, count * (team.rank + 1) // team.size)
    indices = [index[:, None] for index in np.unravel_index(lines, others, order="F")]
    indices[axis] = np.arange(points[axis]) + indices[axis]
    return indices


class _Shuffle(Owner):
    """Fetch the entries with the global numbers `wanted`, and send them back."""

    def __init__(self, wanted: Array, local_size: int, kind: type, team: Team) -> None:
        super().__init__()
        self._here: Array = np.zeros(local_size, kind)
        self._there: Array = np.zeros(wanted.shape, kind)
        self._vectors = [self.own(shared_vector(a.ravel().view(float), team)) for a in (self._here, self._there)]
        block = self._here.itemsize // 8
        first = self._vectors[1].getOwnershipRange()[0] // block
        index_sets = [
            PETSc.IS().createBlock(block, numbers.astype(PETSc.IntType), comm=team.comm)
            for numbers in (wanted.ravel(), first + np.arange(wanted.size))
        ]
        self._scatter = self.own(
            PETSc.Scatter().create(self._vectors[0], index_sets[0], self._vectors[1], index_sets[1])
        )
        for index_set in index_sets:
            index_set.destroy()

    def fetch(self, values: Array) -> Array:
        self._here.reshape(values.shape)[...] = values
        self._scatter.scatter(*self._vectors)
        return self._there

    def send_back(self, values: Array) -> Array:
        self._there[...] = values
        self._scatter.scatter(*self._vectors[::-1], mode=PETSc.ScatterMode.REVERSE)
        return self._here


class PaddedTransform(Owner):
    """Between a real field of `points` and the spectrum of its extension to `padded`. Collective.

    `number` gives the global numbers under which the field's `local_size` entries are stored;
    without it, the field comes as lines along x.
    """

    def __init__(
        self,
        points: Sequence[int],
        padded: Sequence[int],
        team: Team,
        number: Callable[[Sequence[Array]], Array] | None = None,
        local_size: int = 0,
    ) -> None:
        super().__init__()
        self._points, self._padded = points, padded
        # SciPy transforms several lines at once, but is slow to load.
        self._fft = importlib.import_module("scipy.fft" if len(points) > 1 else "numpy.fft")
        self._is_alone = team.size == 1
        self._shuffles: list[_Shuffle | None] = [None]
        self._lengths = [padded[0] // 2 + 1, *padded[1:]]
        if self._is_alone:
            self._shuffles *= len(points)
            return
        lines = line_indices(points, 0, team)
        if number is not None:
            self._shuffles[0] = self.own(_Shuffle(number(lines), local_size, float, team))
        for axis in range(1, len(points)):
            shape = [*self._lengths[:axis], *points[axis:]]
            local_size = len(lines[0]) * shape[axis - 1]
            lines = line_indices(shape, axis, team)
            order = [axis - 1, *(a for a in range(len(points)) if a != axis - 1)]
            wanted = np.ravel_multi_index([lines[a] for a in order], [shape[a] for a in order], order="F")
            self._shuffles.append(self.own(_Shuffle(wanted, local_size, complex, team)))

    def forward(self, values: Array) -> Array:
        if not self._shuffles[0]:
            values = values.reshape(self._points[::-1] if self._is_alone else (-1, self._points[0]))
        for axis, shuffle in enumerate(self._shuffles):
            transform = self._fft.fft if axis else self._fft.rfft
            lines = shuffle.fetch(values) if shuffle else values
            values = transform(lines, self._padded[axis], -1 - axis * self._is_alone)
        return values

    def backward(self, values: Array) -> Array:
        """The inverse, cut to the field's points, as a new flat array."""
        for axis in reversed(range(len(self._points))):
            transform, place = self._fft.ifft if axis else self._fft.irfft, axis * self._is_alone
            lines = values if self._is_alone else values.reshape(-1, self._lengths[axis])
            values = transform(lines, self._padded[axis], -1 - place)[along(place, slice(self._points[axis]))]
            if shuffle := self._shuffles[axis]:
                values = shuffle.send_back(values)
        return values.flatten()
