"""Take expression trees apart by the variables that they depend on."""

from collections.abc import Collection, Iterator, Mapping

from mfpetsc.problem.expressions.calculus import names_in
from mfpetsc.problem.expressions.parser import Node, constant


def parts_in(node: Node, names: Collection[str]) -> Iterator[Node]:
    """The largest subtrees that depend on some of these names, and on no others."""
    used = names_in(node)
    if used and used <= set(names):
        yield node
    elif used:
        for operand in node.operands:
            yield from parts_in(operand, names)


def renamed(node: Node, names: Mapping[str, str]) -> Node:
    if node.operation == "name":
        return node._replace(value=names.get(node.value, node.value))
    return node._replace(operands=tuple(renamed(operand, names) for operand in node.operands))


def share_without(node: Node, names: Collection[str]) -> Node:
    """The summands that use none of these names, with products of sums multiplied out."""
    if names_in(node).isdisjoint(names):
        return node
    if node.operation not in ("+", "*", "negative"):
        return constant(0.0)
    return node._replace(operands=tuple(share_without(operand, names) for operand in node.operands))


def relations(node: Node) -> Iterator[Node]:
    """Each single comparison in a tree: both of a < t < b, and the one within a sign or a heaviside."""
    if node.operation in ("sign", "heaviside"):
        yield Node("compare", (*node.operands, constant(0.0)), (">",))
    for k, relation in enumerate(node.value if node.operation == "compare" else ()):
        yield Node("compare", node.operands[k : k + 2], (relation,))
    for operand in node.operands:
        yield from relations(operand)


def difference(relation: Node) -> Node:
    """The left side of a single comparison, less its right."""
    return Node("+", (relation.operands[0], Node("negative", relation.operands[1:])))


def without_equations(node: Node) -> tuple[Node, dict[str, Node]]:
    """The tree with a new name for the truth of each a == b, and by those names a − b."""
    found: dict[str, Node] = {}

    def rewrite(part: Node) -> Node:
        if part.operation != "compare" or part.value not in (("==",), ("!=",)):
            return part._replace(operands=tuple(map(rewrite, part.operands)))
        found[name := f"equation {len(found)}"] = difference(part)
        return Node("name", value=name) if part.value == ("==",) else Node("not", (Node("name", value=name),))

    return rewrite(node), found
