"""Areas from the shapes of a file, through shapely."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from mfpetsc.errors import InputError
from mfpetsc.problem import limits
from mfpetsc.problem.data.containment import Containment
from mfpetsc.problem.data.features import FLOOR, OBSTACLE, Feature, Shape, Warn, chosen, read_features

_CRACK, _SLIT = 1e-6, 1e-4
"""In sizes of the whole: a narrower gap between polygons is rounding, and one below the second gets a warning."""


@dataclass(frozen=True, eq=False)
class Outline:
    """The union of a file's polygons, and that of its lines."""

    area: Shape
    lines: Shape

    @property
    def bounds(self) -> list[list[float]]:
        return np.reshape(self.area.bounds, (2, 2)).T.tolist()

    def inside(self, least: float, ends: str = "square") -> Containment:
        """Says which positions lie in it. Lines, and parts that are thinner than `least`, get that thickness."""
        thin = _thin_parts(self.area, least).buffer(least / 2, 2).union(self.lines.buffer(least / 2, 2, cap_style=ends))
        return _test(self.area.union(thin), least, False)

    def exactly(self) -> Containment:
        """The same for its polygons as they are."""
        return _test(self.area, _CRACK * self.area.length, False)

    def outside(self, least: float) -> Containment:
        """The same for all that is not in its area."""
        rest = self.area.envelope.buffer(4 * least, 1).difference(self.area)
        return _test(self.area.difference(_thin_parts(rest, least).buffer(least / 2, 2)), least, True)


def _thin_parts(area: Shape, least: float) -> Shape:
    return area.difference(area.buffer(-least / 2, join_style="mitre").buffer(0.55 * least, join_style="mitre"))


def _test(area: Shape, least: float, inverted: bool) -> Containment:
    return Containment(area.buffer(1e-5 * least, join_style="mitre"), inverted)  # So rounding keeps its edge in it.


def read_outline(data: bytes, select: Mapping[str, object], key: str, role: str | None, warn: Warn) -> Outline:
    """With the `role` of `FLOOR` or `OBSTACLE`, shapes that are marked as the other are no part of it."""
    import shapely

    features = chosen(read_features(data, warn), select, key, warn)
    size = _checked_size(features, warn)
    other = {FLOOR: OBSTACLE, OBSTACLE: FLOOR}.get(role or "")
    polygons, lines = ([own for own in features if shapely.get_dimensions(own.shape) == rank] for rank in (2, 1))
    marked = dict.fromkeys(own for own in polygons if other and own.role == other)
    marked = {} if len(marked) == len(polygons) and not lines else marked  # Then the user knows better.
    try:
        area = _sealed(shapely.union_all([own.shape for own in polygons if own not in marked]), size, role, warn)
        if marked and role == FLOOR:
            area = area.difference(_sealed(shapely.union_all([own.shape for own in marked]), size, None, warn))
        outline = Outline(area, shapely.union_all([own.shape for own in lines]))
    except shapely.errors.ShapelyError as error:
        raise InputError(f"its shapes cannot be joined ({error}). Check their coordinates") from None
    if marked:
        fate = "an obstacle, and are cut out of the floor" if role == FLOOR else "floor, and are left out"
        warn(f"{len(marked)} of its polygons are marked as {fate}. {key}.select chooses by their properties")
    return outline


def _checked_size(features: list[Feature], warn: Warn) -> float:
    """The longer side of the box around valid shapes."""
    import shapely

    coordinates = shapely.get_coordinates([own.shape for own in features])
    if len(coordinates) > limits.VERTICES:
        raise InputError(f"it has {len(coordinates)} vertices; the limit is {limits.VERTICES}. Simplify it")
    if not (np.abs(coordinates) < 1e50).all():
        raise InputError("a coordinate is not finite")
    if not any(shapely.get_dimensions(own.shape) for own in features):
        raise InputError("it holds no polygon")
    for number, polygon in enumerate((own.shape for own in features if shapely.get_dimensions(own.shape) == 2), 1):
        if not polygon.is_valid:
            fault = re.sub(r"\[(\S+) (\S+).*\]", r" at x = \1, y = \2", shapely.is_valid_reason(polygon)).lower()
            raise InputError(f"polygon {number} is invalid: {fault}. Mend it there")
    size, centre = np.ptp(coordinates, axis=0).max(), np.abs(coordinates.mean(axis=0))
    if (np.abs(coordinates) <= (180, 90)).all() and size < min(0.5, 0.05 * centre.max()):
        warn("its coordinates look like degrees on the globe, but are used as lengths. Project them to metres")
    return float(size)


def _sealed(area: Shape, size: float, role: str | None, warn: Warn) -> Shape:
    """Without cracks. An area that has none stays exactly as it is."""

    def closed(own: Shape, width: float) -> Shape | None:
        found = own.buffer(width / 2, join_style="mitre").buffer(-width / 2, join_style="mitre")
        return found.union(own) if own.length - found.length > _SLIT * size + 100 * width else None

    area = closed(area, _CRACK * size) or area
    if role == FLOOR and (wider := closed(area, _SLIT * size)):
        place = wider.difference(area).representative_point()
        warn(
            f"a gap of less than {_SLIT * size:.2g} between its polygons, as at x = {place.x:.4g}, y = {place.y:.4g}, "
            "is read as a wall. If they are to meet, let them overlap"
        )
    return area
