"""Check the tables that give a function of position: by an expression, by a file, or by people's positions."""

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from mfpetsc.arrays import AXES
from mfpetsc.problem import limits
from mfpetsc.problem.data.content import Content
from mfpetsc.problem.data.grids import LAYOUTS, Arrangement, read_grid
from mfpetsc.problem.data.matrices import read_matrix
from mfpetsc.problem.data.people import People
from mfpetsc.problem.data.stored import result_file, stored_field
from mfpetsc.problem.data.tracks import Tracks, read_tracks
from mfpetsc.problem.definition.entries import Entry
from mfpetsc.problem.definition.names import in_order, named
from mfpetsc.problem.definition.schema import Field
from mfpetsc.problem.definition.shelf import Shelf
from mfpetsc.problem.expressions.terms import Term
from mfpetsc.problem.mesh import Mesh

_KINDS = {"value": (), "file": ("layout", "endpoint", "variable"), "points": ("width", "select", "columns", "variable")}
"""The keys that go with each."""


def named_fields(table: Entry, mesh: Mesh, shelf: Shelf) -> dict[str, Field]:
    entries = named(table)
    fields = {name: field(entry, name, mesh, entries, shelf) for name, entry in entries.items()}
    needs: dict[str, Collection[str]] = {
        name: own.source.names & set(fields) if isinstance(own.source, Term) else () for name, own in fields.items()
    }
    return {name: fields[name] for name in in_order(needs, entries)}


def field(table: Entry, name: str, mesh: Mesh, others: Collection[str], shelf: Shelf) -> Field:
    table.table(("normalize", *_KINDS, *(key for keys in _KINDS.values() for key in keys)))
    if len(kinds := [kind for kind in _KINDS if kind in table]) != 1:
        raise table.error("give either value or file, or else points")
    entry, normalize = table.get(kinds[0]), table.get("normalize", False).flag()
    kind = "file" if kinds == ["value"] and isinstance(entry.value, Content) else kinds[0]
    for key in (key for key in table.value if key not in (*kinds, "normalize", *_KINDS[kind])):
        raise table.get(key).error(
            f"it goes with {' or '.join(k for k in _KINDS if key in _KINDS[k])}, not with {kind}"
        )
    if kind == "value":
        return Field(entry.term((*AXES[: mesh.dimension], *others)), normalize, entry.label)
    stem, variable = re.sub(r"\W", "_", name), table.get("variable").text() if "variable" in table else None
    if kind == "points":
        people, reading = _people(table, _tracks(table, stem, mesh, variable, shelf), mesh)
        return Field(people, normalize, entry.label, reading)
    if isinstance(entry.value, str) and (stored := result_file(shelf.path_of(entry))):
        with entry.blamed():
            entry = replace(entry, value=stored_field(stored, variable))
    layout = table.get("layout").choice(LAYOUTS) if "layout" in table else None
    said, content = Arrangement(table.key, layout, _endpoint(table, mesh), variable), shelf.take(entry, stem, ".csv")
    with entry.blamed():
        source, reading = read_grid(content, mesh, said, shelf.warner(entry))
    return Field(source, normalize, entry.label, reading)


def _endpoint(table: Entry, mesh: Mesh) -> tuple[bool, ...] | None:
    if "endpoint" not in table:
        return None
    entry = table.get("endpoint")
    if isinstance(entry.value, list):
        return tuple(each.flag() for each in entry.items(mesh.dimension))
    return (entry.flag(),) * mesh.dimension


def _tracks(table: Entry, stem: str, mesh: Mesh, variable: str | None, shelf: Shelf) -> Tracks:
    entry, dimension = table.get("points"), mesh.dimension
    if isinstance(entry.value, list):
        rows = entry.items() if dimension == 1 or any(isinstance(row, list) for row in entry.value) else [entry]
        array = np.reshape([[each.number() for each in row.items(dimension)] for row in rows], (-1, dimension))
    elif (content := shelf.take(entry, stem, ".csv", limits.POSITIONS_BYTES)).suffix == ".csv":
        select = table.get("select", {}).table()
        wanted = {n: v if isinstance(v, str | bool) else select.get(n).number() for n, v in select.value.items()}
        columns = [each.text() for each in table.get("columns").items()] if "columns" in table else None
        with entry.blamed():
            return read_tracks(content.data, dimension, table.key, wanted, columns)
    else:
        with entry.blamed():
            array = read_matrix(content, variable)
        array = array.reshape(-1, 1) if dimension == 1 and array.size in array.shape else array
    for key in (key for key in ("select", "columns") if key in table):
        raise table.get(key).error("it needs a table as text. Remove the key, and give the chosen positions alone")
    if array.shape[1:] != (dimension,) or not 1 <= len(array) <= limits.PEOPLE:
        raise entry.error(
            f"it has shape {array.shape}. Give from 1 to {limits.PEOPLE} rows of {', '.join(AXES[:dimension])}"
        )
    return Tracks(array.T, [f"row {number + 1}" for number in range(len(array))])


def _people(table: Entry, tracks: Tracks, mesh: Mesh) -> tuple[People, str]:
    if "width" not in table:
        raise table.error(
            "points needs a width: the standard deviation of each one's bump, or 0 for as sharp as the grid"
        )
    if (width := table.get("width").number(least=0)) > max(mesh.lengths):
        raise table.get("width").error("it is wider than the domain. Give it in the units of domain.bounds")
    positions, reading = tracks.positions, f"the positions of {tracks.positions.shape[1]}"
    lower, upper = np.transpose(mesh.bounds)[..., None]
    inside = [((positions * s >= lower) & (positions * s <= upper)).all(axis=0).mean() for s in (1, tracks.metres or 1)]
    if tracks.metres and inside[0] < 0.5 < inside[1]:
        positions, reading = positions * tracks.metres, f"{reading}, turned into metres"
    return People(positions, width, tracks.names), reading
