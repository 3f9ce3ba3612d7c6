"""A field over time that lies in a file, so that a simulation's memory does not grow with its steps."""

import math
import os
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, cast

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.errors import ComputationError
from mfpetsc.parallel.team import Team

_HELD_BYTES = 4e6
"""A smaller field stays in memory."""


def allocate(shape: tuple[int, ...], folder: Path | None, team: Team) -> Array:
    """Room for this rank's part of a field: in a nameless file of the `folder`, if it takes one, or else in memory.

    So the field must be written a whole time slice at a time, and is best read so.
    """
    if folder and 8 * math.prod(shape) > _HELD_BYTES:
        with suppress(OSError, AttributeError):  # Not every system can reserve room in a file.
            return cast(Array, _Spool(shape, folder, team))
    return np.empty(shape)


class _Spool:
    def __init__(self, shape: tuple[int, ...], folder: Path, team: Team) -> None:
        self.shape, self._folder, self._team, self._bytes = shape, folder, team, 8 * math.prod(shape[1:])
        with tempfile.TemporaryFile(dir=folder) as file:
            os.posix_fallocate(file.fileno(), 0, shape[0] * self._bytes)
            self._file = os.dup(file.fileno())
        weakref.finalize(self, os.close, self._file)

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Array]:
        return (self[k] for k in range(len(self)))

    def __array__(self, *_: object, **__: object) -> Array:
        whole = np.empty(self.shape)
        for k, values in enumerate(self):
            whole[k] = values
        return whole

    def __getitem__(self, index: Any) -> Array:
        k, *rest = index if isinstance(index, tuple) else (index,)
        values = np.zeros(self.shape[1:])
        self._move(os.preadv, values, k)
        values.flags.writeable = False  # A change would not reach the file.
        return values[tuple(rest)]

    def __setitem__(self, k: int, values: Array) -> None:
        self._move(os.pwritev, np.ascontiguousarray(np.broadcast_to(values, self.shape[1:]), float), k)

    def _move(self, call: Any, values: Array, k: int) -> None:
        left, place = values.data.cast("B"), range(len(self))[k] * self._bytes
        try:
            while left:
                if not (moved := call(self._file, [left], place)):
                    raise OSError("it ends early")
                left, place = left[moved:], place + moved
        except OSError as error:
            self._team.defer(ComputationError(f"a temporary file in {self._folder} failed: {error}. Change --out"))
