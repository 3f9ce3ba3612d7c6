"""Build expression trees, and sort their summands and factors by the names that they use."""

from collections.abc import Collection, Iterable, Mapping
from itertools import product

from mfpetsc.problem.expressions.calculus import fold, names_in
from mfpetsc.problem.expressions.parser import Node, constant

ZERO, ONE = constant(0.0), constant(1.0)
_MOST_PRODUCTS, _HIGHEST_POWER = 64, 4
"""Of a tree that is multiplied out."""


def named(name: str) -> Node:
    return Node("name", value=name)


def _joined(operation: str, parts: Iterable[Node], neutral: Node) -> Node:
    flat = [inner for part in parts for inner in (part.operands if part.operation == operation else (part,))]
    node = fold(Node(operation, (neutral, *flat)), {})
    kept = tuple(part for part in node.operands if part != neutral)
    return node if node.operation == "constant" else kept[0] if len(kept) == 1 else Node(operation, kept)


def plus(*parts: Node) -> Node:
    return _joined("+", parts, ZERO)


def times(*parts: Node) -> Node:
    return ZERO if ZERO in parts else _joined("*", parts, ONE)


def minus(node: Node) -> Node:
    return times(constant(-1.0), node)


def substituted(node: Node, trees: Mapping[str, Node]) -> Node:
    if node.operation == "name":
        return trees.get(node.value, node)
    return node._replace(operands=tuple(substituted(operand, trees) for operand in node.operands))


def factors_of(node: Node) -> list[Node]:
    if node.operation == "negative":
        return [constant(-1.0), *factors_of(node.operands[0])]
    return [leaf for part in node.operands for leaf in factors_of(part)] if node.operation == "*" else [node]


def factored(node: Node, names: Collection[str]) -> tuple[Node, list[Node]]:
    """The product of the factors that use none of the names, and the other factors."""
    factors = factors_of(node)
    using = [part for part in factors if not names_in(part).isdisjoint(names)]
    return times(*(part for part in factors if part not in using)), using


def parted(node: Node, names: Collection[str]) -> tuple[Node, Node]:
    """The summands that use none of the names, and the others. A factor of a sum goes to both."""
    if names_in(node).isdisjoint(names):
        return node, ZERO
    if node.operation == "+":
        without, within = zip(*(parted(operand, names) for operand in node.operands), strict=True)
        return plus(*without), plus(*within)
    common, using = factored(node, names)
    if len(using) > 1 or using[0].operation != "+":
        return ZERO, node
    free, bound = parted(using[0], names)
    return times(common, free), times(common, bound)


def divided(node: Node, name: str) -> tuple[Node, Node]:
    """q and r of name · q + r, where no summand of r visibly has that factor."""
    if node.operation == "+":
        quotients, rests = zip(*(divided(operand, name) for operand in node.operands), strict=True)
        return plus(*quotients), plus(*rests)
    factors = factors_of(node)
    for index, part in sorted(enumerate(factors), key=lambda pair: pair[1].operation == "+"):
        others = factors[:index] + factors[index + 1 :]
        if part == named(name):
            return times(*others), ZERO
        if part.operation == "^" and part.operands[0] == named(name):
            if (exponent := part.operands[1]).operation == "constant" and exponent.value >= 1:
                return times(*others, Node("^", (named(name), constant(exponent.value - 1)))), ZERO
        elif part.operation == "+" and (found := divided(part, name))[0] != ZERO:
            return times(*others, found[0]), times(*others, found[1])
    return ZERO, node


def separated(node: Node, names: Collection[str], common: Collection[str]) -> list[tuple[Node, Node]] | None:
    """As a sum of products f · g, where f uses none of the names, and g only those and the `common` ones.

    None if it is not visibly one.
    """
    used, operation, operands = names_in(node), node.operation, node.operands
    if used.isdisjoint(names):
        return [(node, ONE)]
    if used <= {*names, *common}:
        return [(ONE, node)]
    if operation == "^" and operands[1].operation == "constant" and operands[1].value in range(1, _HIGHEST_POWER + 1):
        operation, operands = "*", operands[:1] * int(operands[1].value)
    elif operation == "negative":
        operation, operands = "*", (constant(-1.0), *operands)
    if operation not in ("+", "*"):
        return None
    found = [] if operation == "+" else [(ONE, ONE)]
    for operand in operands:
        if (parts := separated(operand, names, common)) is None or len(found) > _MOST_PRODUCTS:
            return None
        if operation == "+":
            found += parts
        else:
            found = [(times(f, other_f), times(g, other_g)) for (f, g), (other_f, other_g) in product(found, parts)]
    return [(plus(*(f for f, own in found if own == g)), g) for g in dict.fromkeys(g for _, g in found)]
