"""On a periodic axis, the difference of two positions goes the short way round."""

import math

import numpy as np

from mfpetsc.problem.expressions.parser import Node, constant


def _summands(node: Node, factor: float = 1.0) -> list[tuple[float, Node]]:
    """A tree as a sum of numbers times parts that are neither sums nor multiples."""
    if node.operation == "+":
        return [summand for operand in node.operands for summand in _summands(operand, factor)]
    if node.operation == "negative":
        return _summands(node.operands[0], -factor)
    if node.operation == "*" and len(node.operands) == 2 and node.operands[0].operation == "constant":
        return _summands(node.operands[1], factor * float(node.operands[0].value))
    return [(factor, node)]


def short_way(node: Node, own: str, other: str, period: float) -> Node:
    """Rewrite each sum of a folded tree in which the two names have opposite factors. A lone name stays."""
    summands, names = _summands(node), [Node("name", value=name) for name in (own, other)]
    behind, ahead = (sum(factor for factor, part in summands if part == name) for name in names)
    if not ahead or not math.isclose(ahead, -behind):
        return node._replace(operands=tuple(short_way(operand, own, other, period) for operand in node.operands))
    difference = Node("+", (names[1], Node("negative", (names[0],))))
    wrapped = Node("wrap", (difference,), lambda value: value - period * np.round(value / period))
    rest = [(factor, short_way(part, own, other, period)) for factor, part in summands if part not in names]
    return Node("+", tuple(Node("*", (constant(factor), part)) for factor, part in [(ahead, wrapped), *rest]))
