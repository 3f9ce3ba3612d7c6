"""WKT with circular arcs or surfaces, which GEOS cannot work with, as shapes with straight sides."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.errors import InputError
from mfpetsc.problem import limits

CURVED = "CURVEPOLYGON|CIRCULARSTRING|COMPOUNDCURVE|MULTICURVE|MULTISURFACE"
_ANGLE = math.radians(1.5)
"""Of one side. It then misses its arc by less than 0.01% of the radius."""
_PARTS = {"MULTISURFACE": "POLYGON", "MULTIPOLYGON": "POLYGON", "TIN": "POLYGON", "POLYHEDRALSURFACE": "POLYGON"}
_PARTS |= {"MULTICURVE": "LINESTRING", "MULTILINESTRING": "LINESTRING", "MULTIPOINT": "POINT", "GEOMETRYCOLLECTION": ""}
"""By collection, the kind of its parts that have no name."""


@dataclass(frozen=True, eq=False)
class _Item:
    kind: str
    parts: list["_Item"]
    points: Array


def straightened(text: str) -> Any:
    """Raises ValueError if the text is not valid."""
    if text.count(",") > limits.VERTICES / 10:
        raise InputError(f"a shape with arcs may have {limits.VERTICES // 10} points at most. Simplify it")
    return _shape(_item(iter(re.findall(r"[(),]|[^(),]+", text.upper())), ""))


def _item(tokens: Iterator[str], name: str) -> _Item:
    """From its name up to its closing bracket. The `name` is given if its opening bracket has been read."""
    if not name:
        name = next(tokens)
        if "EMPTY" in name or next(tokens, "") != "(":
            return _Item("EMPTY", [], np.zeros((0, 2)))
    parts, points, last = [], [], ""
    for token in tokens:
        if token == "(":
            parts.append(_item(tokens, last or " "))
        elif token in ",)" and last.strip() and "EMPTY" not in last:
            points.append([float(word) for word in last.split()][:3])
        if token == ")":
            return _Item(re.sub(r"\s*Z?M?\s*$", "", name).strip(), parts, np.array(points))
        last = "" if token in "(," else token
    raise ValueError("a bracket is not closed")


def _shape(item: _Item, default: str = "") -> Any:
    import shapely

    kind = item.kind or default
    if kind in _PARTS or kind == "EMPTY":
        return shapely.GeometryCollection([_shape(part, _PARTS[kind]) for part in item.parts])
    if kind in ("POLYGON", "CURVEPOLYGON", "TRIANGLE"):
        shell, *holes = map(_line, item.parts)
        return shapely.Polygon(shell, holes)
    return shapely.Point(item.points[0]) if kind == "POINT" else shapely.LineString(_line(item))


def _line(item: _Item) -> Array:
    if item.kind == "COMPOUNDCURVE":
        return np.concatenate([_line(part) for part in item.parts])
    if item.kind != "CIRCULARSTRING":
        return item.points
    if len(item.points) < 3 or len(item.points) % 2 == 0:
        raise ValueError("a CIRCULARSTRING needs an odd count of points, from three on")
    return np.concatenate([_arc(item.points[k : k + 3]) for k in range(0, len(item.points) - 2, 2)])


def _arc(points: Array) -> Array:
    """Through three points. If the last is the first, the second lies opposite on a whole circle."""
    start, middle, end = points[:, 0] + 1j * points[:, 1]
    if start == end:
        centre, sweep = (start + middle) / 2, 2 * np.pi
    else:
        ratio = (middle - start) / (end - start)
        if abs(ratio.imag) < 1e-9:
            return points
        centre = start + (end - start) * (ratio - abs(ratio) ** 2) / (2j * ratio.imag)
        sweep = np.angle((end - centre) / (start - centre)) % (2 * np.pi) - 2 * np.pi * (ratio.imag > 0)
    places = centre + (start - centre) * np.exp(1j * np.linspace(0, sweep, 2 + int(abs(sweep) / _ANGLE)))
    line = np.repeat(points[:1], len(places), axis=0)
    line[1:, 0], line[1:, 1], line[-1] = places.real[1:], places.imag[1:], points[-1]
    return line
