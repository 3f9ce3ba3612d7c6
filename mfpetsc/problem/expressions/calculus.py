"""Evaluate expression trees on arrays, with their derivatives by forward differentiation."""

import operator
from collections.abc import Callable, Iterator, Mapping
from functools import partial, reduce

import numpy as np

from mfpetsc.arrays import Values
from mfpetsc.problem.expressions.functions import BINARY, JUMPING, UNARY, Binary
from mfpetsc.problem.expressions.parser import Node, constant

Variables = Mapping[str, Values]


def _equal(a: Values, b: Values) -> Values:
    """Equality that allows for the rounding of grid coordinates."""
    return np.isclose(a, b, rtol=1e-11, atol=1e-13)


_RELATIONS: dict[str, Callable[[Values, Values], Values]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": _equal,
    "!=": lambda a, b: np.logical_not(_equal(a, b)),
}
_UNARY: dict[str, tuple[Callable[[Values], Values], Binary]] = UNARY | {
    "negative": (np.negative, lambda a, f: -1.0),
    "reciprocal": (np.reciprocal, lambda a, f: -f * f),
    "not": (lambda a: np.equal(a, 0) * 1.0, lambda a, f: 0.0),
}
_ASSOCIATIVE: dict[str, Callable[[Values, Values], Values]] = {
    "+": np.add,
    "*": np.multiply,
    "min": np.minimum,
    "max": np.maximum,
    "and": lambda a, b: np.logical_and(a, b) * 1.0,
    "or": lambda a, b: np.logical_or(a, b) * 1.0,
}


def apply(node: Node, operands: Iterator[Values]) -> Values:
    operation = node.operation
    if operation in _ASSOCIATIVE:
        return reduce(_ASSOCIATIVE[operation], operands)
    if operation in _UNARY:
        return _UNARY[operation][0](next(operands))
    if operation in BINARY:
        return BINARY[operation][0](*operands)
    if operation == "^":
        base, exponent = operands
        return np.asarray(base) ** exponent  # An array, so that overflow gives inf and no exception.
    if operation == "where":
        condition, if_true, if_false = operands
        return np.where(condition, if_true, if_false)
    if operation == "compare":
        truth, left = np.ones((), bool), next(operands)
        for relation, right in zip(node.value, operands, strict=True):
            truth, left = np.logical_and(truth, _RELATIONS[relation](left, right)), right
        return truth * 1.0
    return node.value(*operands)


def evaluate(node: Node, values: Variables) -> Values:
    """The value of a tree: a number, or an array that broadcasts over those in `values`."""
    if node.operation == "constant":
        return node.value
    if node.operation == "name":
        return values[node.value]
    return apply(node, (evaluate(operand, values) for operand in node.operands))


def fold(node: Node, values: Variables) -> Node:
    """Put in `values`, and work out once every part that needs nothing else."""
    if node.operation == "name" and node.value in values:
        return constant(values[node.value])
    if node.operation in ("name", "constant"):
        return node
    parts = (fold(operand, values) for operand in node.operands)
    if node.operation in _ASSOCIATIVE:
        known, operands = None, []
        for part in parts:
            if part.operation != "constant":
                operands.append(part)
            else:
                known = part.value if known is None else _ASSOCIATIVE[node.operation](known, part.value)
        if not operands:
            return constant(known)
        return node._replace(operands=(*([] if known is None else [constant(known)]), *operands))
    operands = list(parts)
    if all(part.operation == "constant" for part in operands):
        return constant(np.asarray(apply(node, (part.value for part in operands)))[()])
    return node._replace(operands=tuple(operands))


def walk(node: Node) -> Iterator[Node]:
    yield node
    for operand in node.operands:
        yield from walk(operand)


def names_in(node: Node) -> frozenset[str]:
    return frozenset(part.value for part in walk(node) if part.operation == "name")


def may_jump(node: Node) -> bool:
    """Whether the tree holds a comparison, a function that jumps, or a callable, of which nothing is known."""
    return any(part.operation in ("compare", "not", "and", "or", "where", "call", *JUMPING) for part in walk(node))


def is_affine(node: Node) -> bool:
    """Whether the tree visibly has the form a + b·rho."""
    varying = [operand for operand in node.operands if "rho" in names_in(operand)]
    linear = node.operation in ("+", "negative") or (node.operation == "*" and len(varying) == 1)
    return not varying or (linear and all(map(is_affine, varying)))


def differentiate(node: Node, values: Variables, name: str = "rho") -> tuple[Values, Values]:
    """The value of a tree and its derivative in one name."""
    operation = node.operation
    if operation in ("constant", "name"):
        return evaluate(node, values), float(operation == "name" and node.value == name)
    if operation == "call":
        return evaluate(node, values), _difference(node, values, name) if name in names_in(node) else 0.0
    parts = (differentiate(operand, values, name) for operand in node.operands)
    if operation in ("+", "*", "min", "max"):
        return reduce(lambda left, right: _combine(operation, *left, *right), parts)
    arguments, slopes = zip(*parts, strict=True)
    value = apply(node, iter(arguments))
    if operation in _UNARY:
        return value, _chain(slopes[0], lambda: _UNARY[operation][1](arguments[0], value))
    if operation in BINARY:
        first, second = (partial(slope, *arguments) for slope in BINARY[operation][1:])
        return value, _chain(slopes[0], first) + _chain(slopes[1], second)
    if operation == "where":
        return value, np.where(arguments[0], slopes[1], slopes[2])
    if operation == "^":
        base, exponent = arguments
        by_base = _chain(slopes[0], lambda: exponent * np.asarray(base) ** (exponent - 1))
        return value, by_base + _chain(slopes[1], lambda: value * np.log(base))
    return value, 0.0


def _difference(node: Node, values: Variables, name: str) -> Values:
    """A central one. A density's step is so relative that it stays positive; an integral may pass through zero."""
    size = np.abs(values[name])
    if name.partition("_")[0] == "rho":
        step = np.minimum(1e-5 * (size + 1e-3 * size.max()), 0.5 * size) + 1e-300
    else:
        step = 1e-5 * (size + 1e-2 * max(size.max(), 1))
    above, below = (evaluate(node, {**values, name: values[name] + sign * step}) for sign in (1, -1))
    central = (above - below) / (2 * step)
    return (
        central
        if np.isfinite(central).all()
        else np.where(np.isfinite(below), central, (above - evaluate(node, values)) / step)
    )


def _combine(operation: str, a: Values, da: Values, b: Values, db: Values) -> tuple[Values, Values]:
    value = _ASSOCIATIVE[operation](a, b)
    if operation == "+":
        return value, da + db
    if operation == "*":
        return value, _chain(da, lambda: b) + _chain(db, lambda: a)
    return value, np.where(value == a, da, db)


def _chain(inner: Values, outer: Callable[[], Values]) -> Values:
    """inner × outer, which is zero where `inner` is, even if `outer` is infinite there."""
    if np.ndim(inner) == 0:
        return inner * outer() if inner else 0.0
    return np.where(inner == 0, 0.0, inner * outer())


def degree(node: Node, of_names: Mapping[str, float]) -> float:
    """Of the polynomial that a tree visibly is, or else infinity. Other names count as constants."""
    if node.operation in ("name", "constant"):
        return of_names.get(node.value, 0) if node.operation == "name" else 0
    degrees = [degree(operand, of_names) for operand in node.operands]
    if node.operation == "*":
        return sum(degrees)
    if node.operation in ("+", "negative") or not any(degrees):
        return max(degrees, default=0)
    if node.operation == "^" and node.operands[1].operation == "constant" and degrees[0] < np.inf:
        exponent = node.operands[1].value
        return degrees[0] * exponent if exponent >= 0 and exponent % 1 == 0 else np.inf
    return np.inf
