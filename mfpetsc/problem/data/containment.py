"""Which positions lie in an area. A raster answers for most of them, and GEOS for those near its outline."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from mfpetsc.arrays import Array

_PIXELS, _WORTHWHILE = 1024, 20_000
"""Along each side of the raster, and the count of positions for which it is made."""
_NEAR = 2


class Containment:
    """As a function of position. The outline belongs to the area."""

    def __init__(self, area: Any, is_inverted: bool = False) -> None:
        import shapely

        shapely.prepare(area)
        self._area, self._is_inverted = area, is_inverted

    def __call__(self, positions: Sequence[Array]) -> Array:
        import shapely

        x, y = np.broadcast_arrays(*positions[:2])
        if x.size < _WORTHWHILE or self._area.is_empty:
            return np.asarray(shapely.intersects_xy(self._area, x, y) != self._is_inverted)
        kinds = self._raster[self._index(positions[1], 1), self._index(positions[0], 0)]
        near = kinds == _NEAR
        kinds[near] = shapely.intersects_xy(self._area, x[near], y[near])
        return np.asarray(kinds != self._is_inverted)

    @cached_property
    def _frame(self) -> tuple[Array, Array]:
        """The raster's lower corner and its pixel's sides. It has a margin, so all beyond is like its rim."""
        lower, upper = np.reshape(self._area.bounds, (2, 2))
        sides = (upper - lower) / (_PIXELS - 6)
        return lower - 3 * sides, sides

    def _index(self, line: Array, axis: int) -> Array:
        lower, sides = self._frame
        return np.clip((np.nan_to_num(line) - lower[axis]) / sides[axis], 0, _PIXELS - 1).astype(np.int16)

    @cached_property
    def _raster(self) -> Array:
        """0 outside, 1 inside, and `_NEAR` where the outline may pass."""
        import shapely
        from scipy import ndimage

        (lower, sides), near = self._frame, np.zeros((_PIXELS, _PIXELS), bool)
        for ring in shapely.get_parts(shapely.transform(self._area.boundary, lambda own: (own - lower) / sides)):
            near[(*shapely.get_coordinates(shapely.segmentize(ring, 1.0)).astype(int).T[::-1],)] = True
        near = ndimage.binary_dilation(near, np.ones((3, 3)))
        patches, count = ndimage.label(~near)
        some = np.zeros(count + 1, np.int32)
        some[patches.ravel()] = np.arange(patches.size, dtype=np.int32)
        centres = lower + sides * (np.column_stack(np.divmod(some, _PIXELS)[::-1]) + 0.5)
        kinds = shapely.intersects_xy(self._area, *centres.T).astype(np.uint8)
        kinds[0] = _NEAR
        return np.asarray(kinds[patches])
