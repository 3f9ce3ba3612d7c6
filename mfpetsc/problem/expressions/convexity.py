"""Recognise a tree as convex in rho > 0 by the rules of composition. What they do not prove counts as not convex."""

from functools import reduce
from typing import NamedTuple

import numpy as np

from mfpetsc.arrays import Values
from mfpetsc.problem.expressions.calculus import differentiate, is_affine
from mfpetsc.problem.expressions.parser import Node


class _Shape(NamedTuple):
    """What is known to hold at each position. `rising` and `positive` are meant weakly."""

    convex: Values = False
    concave: Values = False
    rising: Values = False
    positive: Values = False


def is_convex(node: Node) -> bool:
    """All names but rho must have been folded in."""
    return bool(np.all(_shape(node).convex))


def _line(node: Node) -> tuple[Values, Values]:
    """The value at zero and the slope, of an affine tree."""
    return differentiate(node, {"rho": 0.0})


def _both(a: _Shape, b: _Shape) -> _Shape:
    return _Shape(*map(np.logical_and, a, b))


def _choose(condition: Values, a: _Shape, b: _Shape) -> _Shape:
    return _Shape(*(np.where(condition, x, y) for x, y in zip(a, b, strict=True)))


def _scaled(factor: Values, shape: _Shape) -> _Shape:
    flipped = _choose(np.less(factor, 0), _Shape(shape.concave, shape.convex), shape)
    return _choose(np.equal(factor, 0), _Shape(True, True, True, True), flipped)


def _shape(node: Node) -> _Shape:
    if is_affine(node):
        value, slope = _line(node)
        return _Shape(True, True, slope >= 0, np.logical_and(slope >= 0, value >= 0))
    operation, operands = node.operation, node.operands
    if operation == "*":
        return _product(node)
    shapes = [_shape(operand) for operand in operands]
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
    if operation == "abs":
        return _Shape(convex=is_affine(operands[0]), positive=True)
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


def _factors(node: Node) -> list[Node]:
    if node.operation == "negative":
        return [Node("constant", value=-1.0), *_factors(node.operands[0])]
    return [leaf for part in node.operands for leaf in _factors(part)] if node.operation == "*" else [node]


def _product(node: Node) -> _Shape:
    factors = _factors(node)
    scale = reduce(np.multiply, (part.value for part in factors if part.operation == "constant"), np.ones(()))
    varying = sorted((part for part in factors if part.operation != "constant"), key=is_affine, reverse=True)
    shapes = [_shape(part) for part in varying]
    if len(varying) == 1:
        return _scaled(scale, shapes[0])
    if len(varying) == 2 and is_affine(varying[1]):
        curvature = _line(varying[0])[1] * _line(varying[1])[1]
        return _scaled(scale, _Shape(curvature >= 0, curvature <= 0))
    if len(varying) == 2 and varying[0].operation == "name" and varying[1].operation in ("log", "sqrt"):
        (inner,) = varying[1].operands  # As in the entropy ρ log ρ.
        return _scaled(scale, _Shape(convex=_shape(inner).positive if is_affine(inner) else False))
    # Factors that are all convex, rising and positive have a product that is so too.
    common = reduce(_both, shapes)
    growing = np.logical_and(np.logical_and(common.convex, common.rising), common.positive)
    return _scaled(scale, _Shape(growing, False, growing, common.positive))
