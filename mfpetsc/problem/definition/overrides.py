"""Copy a problem's tables into the plain types of TOML, and set dotted keys anew."""

import os
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from mfpetsc.errors import InputError, shorten
from mfpetsc.problem.data.content import Content
from mfpetsc.problem.data.features import WKT
from mfpetsc.problem.definition.entries import Tables

_Path = tuple[str, ...]
_SOURCES = ("value", "file", "points")
_RIVALS: dict[str, tuple[str, ...]] = {
    "nodes": ("steps", "grading", "stationary"),
    "steps": ("nodes", "stationary"),
    "horizon": ("stationary",),
    "stationary": ("horizon", "steps", "grading", "nodes"),
    "value": (
        "file",
        "points",
        "layout",
        "endpoint",
        "variable",
        "width",
        "select",
        "columns",
        "weight",
        "unit",
        "axes",
    ),
    "file": ("value", "points", "width", "select", "columns", "weight"),
    "points": ("value", "file", "layout", "endpoint", "axes"),
    "where": ("region", "color"),
    "region": ("where", "color"),
    "color": ("where", "region"),
}
"""A key that stands in place of others displaces them."""


def path_of(key: str) -> _Path:
    return tuple(key.replace("[", ".").replace("]", "").split("."))


def _is_field(path: _Path) -> bool:
    return (len(path) == 2 and path[0] == "fields") or path[-2:] in (("model", "initial"), ("model", "final"))


def _is_door(path: _Path) -> bool:
    return len(path) == 2 and path[0] in ("exits", "entrances")


def _is_area(path: _Path) -> bool:
    return path in (("domain", "obstacle"), ("domain", "walkable")) or (_is_door(path[:2]) and path[2:] == ("region",))


def copied(value: Any, path: _Path, origin: str) -> Any:
    """Of the value at a path. An array that stands for a field, or a shape for an area, becomes a file's `Content`."""
    if len(path) > 12:
        raise InputError(f"{origin}: lists or tables nest deeper than any key of a problem does")
    if (
        (_is_area(path) or _is_field(path))
        and isinstance(text := getattr(value, "wkt", value), str)
        and WKT.match(text.lstrip())
    ):
        return {"file": Content(text.encode(), ".txt", shorten(text, 40))}
    if hasattr(value, "__array__"):
        if np.ndim(value) and (_is_field(path) or (_is_field(path[:-1]) and path[-1] in _SOURCES)):
            try:
                content = Content.of_array(value)
            except InputError as error:
                raise InputError(f"{origin}: {'.'.join(path)}: {error}") from None
            return {"file": content} if _is_field(path) else content
        value = np.asarray(value).tolist()
    if isinstance(value, Mapping):
        return {key: copied(item, (*path, str(key)), origin) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [copied(item, (*path, str(index)), origin) for index, item in enumerate(value)]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def override(tables: dict[str, Any], key: str, value: Any, overrides: Tables, origin: str) -> None:
    *path, last = path_of(key)
    holder: Any = tables
    try:
        for part in path:
            holder = holder[int(part)] if isinstance(holder, list) else holder.setdefault(part, {})
        holder[int(last) if isinstance(holder, list) else last] = value
    except (AttributeError, IndexError, TypeError, ValueError):
        raise InputError(
            f"{origin}: cannot set {shorten(key)}: there is no such table or list entry. "
            "Entries of a list count from 0, as in exits.0.beta"
        ) from None
    if key == "time.grading" and "solver.paper.grading" not in overrides:
        with suppress(AttributeError, KeyError, TypeError):
            del tables["solver"]["paper"]["grading"]
    if (path == ["time"] and value is not False) or _is_field(tuple(path)) or _is_door(tuple(path)):
        for rival in _RIVALS.get(last, ()):
            if (*path, rival) not in map(path_of, overrides):
                holder.pop(rival, None)
