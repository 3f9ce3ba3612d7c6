"""Check the tables that say who moves and what couples them: model, cost, control, populations and integrals."""

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace

from mfpetsc.arrays import AXES
from mfpetsc.errors import suggest
from mfpetsc.problem import limits
from mfpetsc.problem.definition.entries import Entry
from mfpetsc.problem.definition.names import named
from mfpetsc.problem.definition.schema import CouplingSource, Population
from mfpetsc.problem.expressions.periodic import short_way
from mfpetsc.problem.expressions.structure import renamed
from mfpetsc.problem.expressions.terms import Term
from mfpetsc.problem.mesh import Mesh

_MODEL = ("sigma", "interaction", "drift", "selectivity", "initial", "normalize", "final")
_COST = ("running", "terminal", "gamma")


def population_tables(root: Entry) -> dict[str, Entry]:
    """By name, what holds each population's model, cost and control."""
    if "populations" not in root:
        return {"": root}
    table = root.get("populations").table()
    if not 1 <= len(table.value) <= limits.POPULATIONS:
        raise table.error(f"give from 1 to {limits.POPULATIONS} populations, as in [populations.NAME.model]")
    for section in ("model", "control", "cost"):
        for key in (key for key in root.get(section, {}).table().value if (section, key) != ("cost", "game")):
            raise (
                root.get(section)
                .get(key)
                .error(f"each population has its own. Move it to [populations.NAME.{section}]; only cost.game stays")
            )
    for name in table.value:
        if not isinstance(name, str) or not re.fullmatch(r"\w{1,56}", name):
            raise table.get(name).error("a population's name is at most 56 letters, digits or underscores")
        if "game" in table.get(name).table(("model", "cost", "control")).get("cost", {}).table():
            raise table.get(name).get("cost").get("game").error("it holds for all. Move it to the top-level [cost]")
    return {name: table.get(name) for name in table.value}


def index_of(entry: Entry, names: Collection[str]) -> int:
    """Of the population that an entry names."""
    if "" in names:
        raise entry.error("the problem has no [populations]")
    if entry.text() not in names:
        raise entry.error(f"there is no such population. {suggest(entry.value, names)}")
    return list(names).index(entry.value)


def couplings(root: Entry, names: Collection[str], mesh: Mesh, place: Collection[str]) -> dict[str, CouplingSource]:
    """All names that stand for the state. A user's own name wins over that of a density."""
    found = {"rho": CouplingSource()}
    for name, entry in named(root.get("integrals", {}).table(), place).items():
        if isinstance(entry.value, dict):
            of = index_of(entry.get("of"), names) if "of" in entry.table(("kernel", "of")) else None
            found[name] = CouplingSource(of, _kernel(entry.get("kernel"), mesh, place))
        else:
            found[name] = CouplingSource(None, _kernel(entry, mesh, place))
    for index, name in enumerate(names):
        if name and f"rho_{name}" not in (*found, *place, *root.parameters):
            found[f"rho_{name}"] = CouplingSource(index)
    return found


def _kernel(entry: Entry, mesh: Mesh, place: Collection[str]) -> Term:
    axes = AXES[: mesh.dimension]
    term = entry.term((*place, *(f"{axis}o" for axis in axes), "r"))
    for axis, length, wraps in zip(axes, mesh.lengths, mesh.periodic, strict=True):
        if wraps:
            term = replace(term, node=short_way(term.node, axis, f"{axis}o", length))
    return term


def population(
    tables: Mapping[str, Entry],
    name: str,
    mesh: Mesh,
    place: Collection[str],
    coupling: Mapping[str, CouplingSource],
    density: Callable[[Entry], Term],
) -> Population:
    holder, dimension = tables[name], mesh.dimension
    model, cost = holder.get("model").table(_MODEL), holder.get("cost", {}).table((*_COST, "game"))
    control = holder.get("control", {}).table(("bounds", "initial"))
    own = {alias: "rho" for alias, coupled in coupling.items() if coupled == CouplingSource(list(tables).index(name))}

    def coupled(entry: Entry) -> Term:
        term = entry.term(("t", *place, *coupling))
        return replace(term, node=renamed(term.node, own)) if term.names & set(own) else term

    def noise(entry: Entry) -> Term:
        if used := sorted((term := entry.term(("t", *place, *coupling))).names & set(coupling)):
            raise entry.error(
                f"this key cannot depend on '{used[0]}': only the drift, the selectivity and the costs can"
            )
        if not term.names:
            entry.number(least=0)
        return term

    return Population(
        name=name,
        sigma=model.get("sigma").for_each_axis(dimension, noise),
        interaction=_kernel(model.get("interaction", 0), mesh, place),
        drift=tuple(map(coupled, model.get("drift", [0] * dimension).items(dimension))),
        selectivity=model.get("selectivity", 1).for_each_axis(dimension, coupled),
        initial=density(model.get("initial")),
        normalize=model.get("normalize", False).flag(),
        final=density(model.get("final")) if "final" in model else None,
        running=coupled(cost.get("running", 0)),
        terminal=coupled(cost.get("terminal", 0)),
        gamma=cost.get("gamma").number(above=0) if "gamma" in cost else 0.0,
        control_bounds=control.get("bounds").interval(finite=False) if "bounds" in control else None,
        initial_control=tuple(u.term(("t", *place)) for u in control.get("initial", [0] * dimension).items(dimension)),
    )
