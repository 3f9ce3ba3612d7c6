"""A term at the sites of one rank, with its averages in place of its values in the rough cells."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from mfpetsc.arrays import Array, Values
from mfpetsc.geometry.quadrature import Probes, near_walls
from mfpetsc.problem.expressions import calculus
from mfpetsc.problem.expressions.parser import Node, constant
from mfpetsc.problem.expressions.terms import Term
from mfpetsc.space.sites import Sites

Evaluator = Callable[[Node, calculus.Variables], Values]


def _fields(node: Node) -> list[Array]:
    """The parts of a folded tree that depend on position."""
    return [part.value for part in calculus.walk(node) if part.operation == "constant" and np.ndim(part.value)]


def _with_fields(node: Node, fields: Iterator[Array]) -> Node:
    if node.operation == "constant" and np.ndim(node.value):
        return constant(next(fields))
    return node._replace(operands=tuple(_with_fields(operand, fields) for operand in node.operands))


def _is_linear(node: Node) -> bool:
    """Whether a folded tree is linear in its fields, so that its average is its value at theirs."""
    varying = [operand for operand in node.operands if _fields(operand)]
    linear = node.operation in ("+", "negative") or (node.operation == "*" and len(varying) == 1)
    return not varying or (linear and all(map(_is_linear, varying)))


@dataclass(frozen=True, eq=False)
class _Batch:
    """Cells in which the tree is evaluated anew at each of their probes."""

    cells: Array
    weights: Array
    lean: Array
    node: Node


class Means:
    """With a `time`, it is for that alone. `harmonic` averages 1/f², as the noise needs."""

    def __init__(self, term: Term, sites: Sites, time: float | None, harmonic: bool) -> None:
        self._shape, self._harmonic, self._batches = sites.counts.shape, harmonic, list[_Batch]()
        given = {} if time is None else {"t": time}
        self.node = calculus.fold(term.node, sites.scope.variables(term.names, sites.positions) | given)
        fields, copied = _fields(self.node), False
        is_linear = self.node.operation == "constant" or (_is_linear(self.node) and not harmonic)
        # A value that is not finite stays, to be reported: it may have no average. Only in an obstacle is it no fault.
        walled = near_walls(sites.geometry, sites.box, sites.across)
        for probes, narrow in sites.probes(term, time) if sites.averaged and fields else ():
            if not copied:
                fields, copied = [np.array(np.broadcast_to(values, self._shape), float) for values in fields], True
            node = calculus.fold(term.node, sites.scope.variables(term.names, probes.positions) | given)
            probed = [np.broadcast_to(values, probes.weights.shape) for values in _fields(node)]
            lean = sites.lean * narrow
            for values, at_probes in zip(fields, probed, strict=True):
                own = values.flat[probes.cells]
                mean = self._mean(probes.weights, at_probes, lean) if is_linear else at_probes[0]
                values.flat[probes.cells] = np.where(np.isfinite(own) | walled.flat[probes.cells], mean, own)
            if not is_linear:
                self._keep(probes, lean, node, probed)
        self.node = _with_fields(self.node, iter(fields))
        kept = [values for batch in self._batches for values in (batch.weights, *_fields(batch.node))]
        self.nbytes = sum(values.nbytes for values in (*fields, *kept))

    def _keep(self, probes: Probes, lean: Array, node: Node, fields: list[Array]) -> None:
        if (varies := np.any([np.ptp(values, axis=0) != 0 for values in fields], axis=0)).any():
            node = _with_fields(node, (values[:, varies] for values in fields))
            self._batches.append(_Batch(probes.cells[varies], probes.weights[:, varies], lean[varies], node))

    def _mean(self, weights: Array, values: Values, lean: Array) -> Array:
        values = np.broadcast_to(1 / (np.square(values) + 1e-100) if self._harmonic else values, weights.shape)
        mean = np.einsum("pc,pc->c", weights, values)
        if lean.any():
            spread = np.sqrt(np.einsum("pc,pc->c", weights, (values - mean) ** 2))
            mean = (mean + lean * spread).clip(values.min(axis=0), values.max(axis=0))
        return mean**-0.5 if self._harmonic else mean

    @property
    def trees(self) -> list[Node]:
        return [self.node, *(batch.node for batch in self._batches)]

    def __call__(self, evaluate: Evaluator, time: float, coupling: calculus.Variables) -> Values:
        values = evaluate(self.node, {**coupling, "t": time})
        if not self._batches:
            return values
        averaged = np.array(np.broadcast_to(values, self._shape))
        for batch in self._batches:
            there = {name: np.broadcast_to(field, self._shape).flat[batch.cells] for name, field in coupling.items()}
            averaged.flat[batch.cells] = self._mean(
                batch.weights, evaluate(batch.node, there | {"t": time}), batch.lean
            )
        return averaged
