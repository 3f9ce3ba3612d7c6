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
