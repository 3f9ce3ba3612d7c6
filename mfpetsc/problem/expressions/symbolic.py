"""The derivative of a tree as a tree, and programs that evaluate several trees at once.

They serve where second derivatives are needed. `calculus` gives first ones without building anything.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mfpetsc.arrays import Values
from mfpetsc.problem.expressions.algebra import ONE, ZERO, minus, plus, times
from mfpetsc.problem.expressions.calculus import Variables, apply, names_in
from mfpetsc.problem.expressions.functions import BINARY, JUMPING, UNARY
from mfpetsc.problem.expressions.parser import Node, constant

_STEPS = (6e-6, 3e-4)
"""The relative steps of a first and of a second difference, which balance rounding against truncation."""
_SMALL = 0.01
"""Below this size of the argument, they stay those of this size."""


def _power(base: Node, exponent: Node) -> Node:
    return ONE if exponent == ZERO else base if exponent == ONE else Node("^", (base, exponent))


_SLOPES: dict[str, Callable[[Node, Node], Node]] = {
    # name: f′ from the argument a and the value f
    "negative": lambda a, f: constant(-1.0),
    "reciprocal": lambda a, f: minus(times(f, f)),
    "abs": lambda a, f: Node("sign", (a,)),
    "sqrt": lambda a, f: times(constant(0.5), Node("reciprocal", (f,))),
    "exp": lambda a, f: f,
    "log": lambda a, f: Node("reciprocal", (a,)),
    "sin": lambda a, f: Node("cos", (a,)),
    "cos": lambda a, f: minus(Node("sin", (a,))),
}


@dataclass(frozen=True)
class _Tabled:
    """The derivative of a function of one argument, as the table of functions has it."""

    name: str

    def __call__(self, argument: Values) -> Values:
        function, slope = UNARY[self.name]
        return slope(argument, function(argument))


@dataclass(frozen=True)
class _Difference:
    """The central difference of a function in one argument. At the end of its domain, the step stays within that."""

    function: Callable[..., Values]
    index: int

    def __call__(self, *arguments: Values) -> Values:
        before, (own, *after) = arguments[: self.index], arguments[self.index :]
        relative = _STEPS[isinstance(self.function, _Difference)]

        def over(step: Values) -> Values:
            above, below = (self.function(*before, own + sign * step, *after) for sign in (1, -1))
            return (above - below) / (2 * step)

        found = over(relative * (np.abs(own) + _SMALL))
        return found if np.isfinite(found).all() else np.where(np.isfinite(found), found, over(relative * np.abs(own)))


def derivative(node: Node, name: str) -> Node:
    """Of a tree whose constants are numbers. A jump counts for nothing."""
    operation, operands = node.operation, node.operands
    if name not in names_in(node) or operation in ("compare", "not", "and", "or"):
        return ZERO
    if operation == "name":
        return ONE
    inner = [derivative(operand, name) for operand in operands]
    if operation == "+":
        return plus(*inner)
    if operation == "where":
        return _chosen(operands[0], *inner[1:])
    if operation in ("min", "max"):
        found = inner[-1]
        for operand, slope in zip(operands[-2::-1], inner[-2::-1], strict=True):
            found = _chosen(Node("compare", (operand, node), ("<=" if operation == "min" else ">=",)), slope, found)
        return found
    return plus(*(times(_partial(node, index), slope) for index, slope in enumerate(inner) if slope != ZERO))


def _chosen(condition: Node, if_true: Node, if_false: Node) -> Node:
    return if_true if if_true == if_false else Node("where", (condition, if_true, if_false))


def _partial(node: Node, index: int) -> Node:
    """The derivative of an operation in one of its operands."""
    operation, operands = node.operation, node.operands
    if operation == "*":
        return times(*operands[:index], *operands[index + 1 :])
    if operation == "^":
        base, exponent = operands
        if index:
            return times(node, Node("log", (base,)))
        return times(exponent, _power(base, plus(exponent, constant(-1.0))))
    if operation in _SLOPES:
        return _SLOPES[operation](operands[0], node)
    if operation in BINARY:
        return Node("call", operands, BINARY[operation][1 + index])
    if operation in JUMPING:
        return ZERO
    return Node("call", operands, _Tabled(operation) if operation in UNARY else _Difference(node.value, index))


class Program:
    """Evaluates trees whose constants are numbers. A part that they share is worked out once."""

    def __init__(self, trees: Sequence[Node]) -> None:
        self._places: dict[Node, int] = {}
        self._steps: list[tuple[Node, list[int]]] = []
        self._results = [self._place(tree) for tree in trees]

    def _place(self, node: Node) -> int:
        if node not in self._places:
            operands = [self._place(operand) for operand in node.operands]
            self._places[node] = len(self._steps)
            self._steps.append((node, operands))
        return self._places[node]

    def __call__(self, variables: Variables) -> list[Values]:
        values: list[Values] = []
        for node, operands in self._steps:
            if node.operation == "constant":
                values.append(node.value)
            elif node.operation == "name":
                values.append(variables[node.value])
            else:
                values.append(apply(node, map(values.__getitem__, operands)))
        return [values[place] for place in self._results]
