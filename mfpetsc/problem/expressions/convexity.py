"""Recognise a tree as convex by the rules of composition. What they do not prove counts as not convex."""

from collections.abc import Mapping
from functools import reduce
from typing import NamedTuple

import numpy as np

from mfpetsc.arrays import Values
from mfpetsc.problem.expressions.algebra import factors_of
from mfpetsc.problem.expressions.calculus import degree, differentiate, evaluate, names_in
from mfpetsc.problem.expressions.parser import Node

Ranges = Mapping[str, tuple[float, float]]
_DENSITY: Ranges = {"rho": (0.0, np.inf)}


class _Shape(NamedTuple):
    """What is known to hold at each position. `rising` and `positive` are meant weakly."""

    convex: Values = False
    concave: Values = False
    rising: Values = False
    positive: Values = False


def is_convex(node: Node, ranges: Ranges = _DENSITY) -> bool:
    """In the names that have these `ranges`. All others must have been folded in."""
    return bool(np.all(_shape(node, ranges).convex))


def _is_affine(node: Node) -> bool:
    return degree(node, dict.fromkeys(names_in(node), 1)) <= 1


def _slope(node: Node, name: str) -> Values:
    return differentiate(node, dict.fromkeys(names_in(node), 0.0), name)[1]


def _line(node: Node, ranges: Ranges) -> _Shape:
    least, rising = evaluate(node, dict.fromkeys(ranges, 0.0)), np.ones((), bool)
    for name in names_in(node):
        slope, (lower, upper) = _slope(node, name), ranges[name]
        least = least + slope * np.select([np.greater(slope, 0), np.less(slope, 0)], [lower, upper])
        rising = rising & np.greater_equal(slope, 0)
    return _Shape(True, True, rising, np.greater_equal(least, 0))


def _both(a: _Shape, b: _Shape) -> _Shape:
    return _Shape(*map(np.logical_and, a, b))


def _choose(condition: Values, a: _Shape, b: _Shape) -> _Shape:
    return _Shape(*(np.where(condition, x, y) for x, y in zip(a, b, strict=True)))


def _scaled(factor: Values, shape: _Shape) -> _Shape:
    flipped = _choose(np.less(factor, 0), _Shape(shape.concave, shape.convex), shape)
    return _choose(np.equal(factor, 0), _Shape(True, True, True, True), flipped)


def _shape(node: Node, ranges: Ranges) -> _Shape:
    if _is_affine(node):
        return _line(node, ranges)
    operation, operands = node.operation, node.operands
    if operation == "*":
        return _product(node, ranges)
    shapes = [_shape(operand, ranges) for operand in operands]
    if operation == "+":
        return reduce(_both, shapes)
    if operation == "negative":
        return _scaled(-1.0, shapes[0])
    if operation == "max":
        positive = reduce(np.logical_or, (shape.positive for shape in shapes))
        return reduce(_both, shapes)._replace(concave=False, positive=positive)
    if operation == "min":
        return reduce(_both, shapes)._replace(convex=False)
    if operation == "where" and operands[0].operation == "constant":
        return _choose(operands[0].value, *shapes[1:])
    if operation == "exp":
        return shapes[0]._replace(concave=False, positive=True)
    if operation == "log":
        return shapes[0]._replace(convex=False, positive=False)
    if operation in ("abs", "hypot"):
        return _Shape(convex=all(map(_is_affine, operands)), positive=True)
    if operation in ("sqrt", "reciprocal"):
        return _power(shapes[0], 0.5 if operation == "sqrt" else -1.0)
    if operation == "^" and operands[1].operation == "constant":
        return _power(shapes[0], operands[1].value)
    return _Shape()


def _power(base: _Shape, exponent: Values) -> _Shape:
    convex, concave, rising, positive = (np.asarray(fact, bool) for fact in base)
    power = np.asarray(exponent)
    even = (power > 0) & (power % 2 == 0)
    return _Shape(
        convex=(convex & concave & even) | (positive & ((convex & (power >= 1)) | (concave & (power <= 0)))),
        concave=positive & concave & (power >= 0) & (power <= 1),
        rising=positive & rising & (power >= 0),
        positive=positive | even,
    )


def _product(node: Node, ranges: Ranges) -> _Shape:
    factors = factors_of(node)
    scale = reduce(np.multiply, (part.value for part in factors if part.operation == "constant"), np.ones(()))
    varying = sorted((part for part in factors if part.operation != "constant"), key=_is_affine, reverse=True)
    shapes = [_shape(part, ranges) for part in varying]
    if len(varying) == 1:
        return _scaled(scale, shapes[0])
    name, *others = names_in(node)
    if others:
        return _Shape()
    if len(varying) == 2 and _is_affine(varying[1]):
        curvature = _slope(varying[0], name) * _slope(varying[1], name)
        return _scaled(scale, _Shape(curvature >= 0, curvature <= 0))
    if len(varying) == 2 and varying[0].operation == "name" and varying[1].operation in ("log", "sqrt"):
        (inner,) = varying[1].operands  # As in the entropy ρ log ρ.
        line = _line(inner, ranges) if _is_affine(inner) and ranges[name][0] == 0 else _Shape()
        return _scaled(scale, _Shape(convex=np.logical_and(line.positive, line.rising)))
    # Factors that are all convex, rising and positive have a product that is so too.
    common = reduce(_both, shapes)
    growing = np.logical_and(np.logical_and(common.convex, common.rising), common.positive)
    return _scaled(scale, _Shape(growing, False, growing, common.positive))
