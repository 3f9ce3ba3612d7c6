"""Conventions for arrays on a grid.

Space axes are numbered x = 0, y = 1, z = 2. Arrays are shaped (..., z, y, x), so space axis `a`
is NumPy axis `-1 - a`, whatever stands in front.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from types import EllipsisType
from typing import Any, Protocol, TypeVar

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array = NDArray[Any]
Values = Array | float
"""An array that broadcasts over a block of the grid, or one number for all of it."""
Index = slice | int | list[int] | Array
Box = tuple[slice, ...]
"""A block of the grid, as one slice per array axis."""

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

AXES = ("x", "y", "z")


def along(axis: int, index: Index) -> tuple[EllipsisType | Index, ...]:
    """The index that applies `index` to one space axis."""
    return (..., index) + (slice(None),) * axis


def spread(line: Array, axis: int) -> Array:
    """Shape values along one space axis so that they broadcast over the others."""
    return line.reshape((-1,) + (1,) * axis)


def batches(values: Array) -> Iterator[slice]:
    """Runs along the first axis that are small enough for their temporaries to stay in the cache."""
    length = max(1, 32_768 * len(values) // max(values.size, 1))
    return (slice(start, start + length) for start in range(0, len(values), length))


def outward(bounds: tuple[Array, Array], dtype: DTypeLike) -> tuple[Array, Array]:
    """Bounds in another precision, rounded so that they still hold all that they did."""
    lower, upper = (np.asarray(end, dtype) for end in bounds)
    return (
        np.where(lower > bounds[0], np.nextafter(lower, lower - np.inf), lower),
        np.where(upper < bounds[1], np.nextafter(upper, upper + np.inf), upper),
    )


def interpolate(lines: Sequence[Array], values: Array, points: Sequence[Values]) -> Array:
    """Interpolate multilinearly; `lines` and `points` follow the leading axes of `values`.

    Points outside take the value at the nearest end.
    """
    from scipy.interpolate import RegularGridInterpolator

    inside = np.broadcast_arrays(*(np.clip(p, g[0], g[-1]) for p, g in zip(points, lines, strict=True)))
    found = RegularGridInterpolator(lines, values)(np.stack([p.ravel() for p in inside], axis=-1))
    return found.reshape(inside[0].shape + values.shape[len(lines) :])


class Share(Protocol):
    """Does some work on each item, and gives all results in order. Ranks may divide that among them."""

    def __call__(self, work: Callable[[_Item], _Result], items: Iterable[_Item]) -> list[_Result]: ...


def alone(work: Callable[[_Item], _Result], items: Iterable[_Item]) -> list[_Result]:
    return [work(item) for item in items]
