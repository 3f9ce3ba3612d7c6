"""Check the keys by which mass is born, enters, dies and switches between populations, and by which exits vary."""

import math
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import replace

from mfpetsc.errors import InputError
from mfpetsc.problem.definition.building import has_factor
from mfpetsc.problem.definition.entries import Entry
from mfpetsc.problem.definition.integrals import Vocabulary
from mfpetsc.problem.definition.names import index_of
from mfpetsc.problem.definition.schema import THIN, Exchange, Exit, Specification
from mfpetsc.problem.expressions.algebra import ZERO, named, times
from mfpetsc.problem.expressions.parser import Node
from mfpetsc.problem.expressions.terms import Term


def exchange(
    vocabulary: Vocabulary,
    populations: Collection[str],
    exits: Sequence[tuple[Entry, Exit]],
    entrances: Sequence[tuple[Entry, Exit]],
    model: Entry,
    index: int,
) -> Exchange:
    """Of the population with this `model` and `index`."""

    def rate(entry: Entry) -> Term:
        if not (term := vocabulary.imposed(entry, index)).names:
            entry.number(least=0)
        return term

    switches, table = {}, model.get("switch", {})
    if not isinstance(table.value, dict):
        raise table.error("give the rate for each other population, as in { rich = 1.2 }")
    for name in table.value:
        if (other := index_of(replace(table.get(name), value=name), populations)) == index:
            raise table.get(name).error("a population cannot switch to itself")
        if not (term := rate(table.get(name))).is_zero:
            switches[other] = term
    decay = vocabulary.term(model.get("decay", 0), index)
    fluxes = {k: rate(entry.get("flux")) for k, (entry, door) in enumerate(entrances) if index in door.serves}
    served = {k: pair for k, pair in enumerate(exits) if index in pair[1].serves and has_factor(pair[0])}
    factors = {k: _factor(table, rate, vocabulary.total(door.serves, index)) for k, (table, door) in served.items()}
    return Exchange(rate(model.get("source", 0)), decay, Term(decay.label, ZERO), switches, fluxes, factors)


def _factor(table: Entry, rate: Callable[[Entry], Term], density: Node) -> Term:
    """min(β, capacity/ρ), with the density of all who use the exit."""
    beta = table.get("beta")
    if "capacity" not in table:
        return rate(beta)
    capacity = rate(table.get("capacity"))
    most = times(capacity.node, Node("reciprocal", (Node("max", (density, named(THIN))),)))
    with suppress(InputError):
        if beta.number(finite=False) == math.inf:
            return Term(capacity.label, most)
    return Term(beta.label, Node("min", (rate(beta).node, most)))


def ensure_mass_is_kept(problem: Specification) -> None:
    """By each population that has a final density, which must hold all of it."""
    for index, own in enumerate(problem.populations):
        has_exits = any(door.beta and index in door.serves for door in problem.exits)
        if own.final and (has_exits or problem.has_exchange(index)):
            cause = "leaves through the exits" if has_exits else "is born, enters, dies or switches,"
            raise InputError(
                f"{own.final.label}: it cannot be reached, because mass {cause} and a final density must hold all of "
                f"it. {'Drop the exits, or ask' if has_exits else 'Ask'} for it by a cost such as "
                'terminal = "(rho - target)^2"'
            )
