"""Part a population's drift and running cost into what its controls change, and the rest."""

from collections.abc import Collection
from dataclasses import replace

from mfpetsc.problem.definition.schema import POSITION, Population
from mfpetsc.problem.expressions.algebra import ZERO, divided, factored, named, parted, substituted, times
from mfpetsc.problem.expressions.calculus import degree, fold
from mfpetsc.problem.expressions.symbolic import derivative
from mfpetsc.problem.expressions.terms import Term


def steered(own: Population, varying: Collection[str]) -> Population:
    """From one whose terms are as the user gave them. The `varying` names are those that a control changes at once.

    A drift b + s·u(a) keeps its factor s, so that a jam in it has a monotone flux.
    """
    names = own.controls.names
    free, paid = parted(own.running.node, {*names, *varying})
    effort, outlay = (Term(own.running.label, node) for node in divided(paid, "rho"))
    running = own.running if paid == ZERO else Term(own.running.label, free)
    decay, hazard = (Term(own.exchange.decay.label, node) for node in parted(own.exchange.decay.node, names))
    exchange = replace(own.exchange, decay=decay, hazard=hazard)
    own = replace(own, running=running, effort=effort, outlay=outlay, exchange=exchange)
    if not own.controls.is_named:
        return own
    by_axis = []
    for term in own.drift:
        drift, moved = parted(term.node, names)
        selectivity, pushes = factored(moved, names)
        parts = drift, selectivity, times(*pushes) if pushes else ZERO
        by_axis.append([Term(term.label, node) for node in parts])
    drifts, selectivities, push = zip(*by_axis, strict=True)
    return replace(own, drift=drifts, selectivity=selectivities, push=push)


def as_quadratic(own: Population) -> Population | None:
    """The same with a `gamma` for its effort, if each control pushes along one axis at the price γ|a|²."""
    names, pushes = own.controls.names, [term.node for term in own.push if not term.is_zero]
    if any(control.depends_on != POSITION for control in own.controls) or own.controls.limit < float("inf"):
        return None
    if own.controls.keep_inside or not own.exchange.hazard.is_zero:
        return None
    if not own.outlay.is_zero or any(term.names.intersection(names) for term in own.sigma):
        return None
    if not own.controls.is_named:
        return own if own.effort.is_zero and own.gamma != 0 else None
    if sorted(map(repr, pushes)) != sorted(repr(named(name)) for name in names):
        return None
    effort, at_rest = own.effort.node, dict.fromkeys(names, ZERO)
    if own.effort.names != set(names) or degree(effort, dict.fromkeys(names, 1)) != 2:
        return None
    slopes = [derivative(effort, name) for name in names]
    if any(fold(substituted(node, at_rest), {}) != ZERO for node in (effort, *slopes)):
        return None
    curvatures = [[fold(substituted(derivative(slope, name), at_rest), {}).value for name in names] for slope in slopes]
    twice = curvatures[0][0]
    if not twice > 0 or curvatures != [[twice * (one == other) for one in names] for other in names]:
        return None
    return replace(own, gamma=float(twice) / 2, effort=Term(own.effort.label, ZERO))
