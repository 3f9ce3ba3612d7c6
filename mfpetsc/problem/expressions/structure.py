"""Take expression trees apart by the variables that they depend on."""

from collections.abc import Collection, Iterator

from mfpetsc.problem.expressions.calculus import names_in
from mfpetsc.problem.expressions.parser import Node


def parts_in(node: Node, names: Collection[str]) -> Iterator[Node]:
    """The largest subtrees that depend on some of these names, and on no others."""
    used = names_in(node)
    if used and used <= set(names):
        yield node
    elif used:
        for operand in node.operands:
            yield from parts_in(operand, names)


def relations(node: Node) -> Iterator[Node]:
    """Each single comparison in a tree: both of a < t < b."""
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
