"""The public `Problem`: the tables as the user gave them, and what they mean."""

import hashlib
import inspect
import os
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, shorten, suggest
from .data import FloorPlan, Samples
from .entries import show
from .text import plain
from .validation import specify

HEADER = "# Written by mfpetsc: the problem as solved."
_Table = Mapping[str, Any]


class Problem:
    """A mean-field control problem. Each argument is the table of that name in a problem file.

    Wherever the file takes an expression, a NumPy callable may stand. It asks for variables by the
    names of its arguments, as in `lambda x, rho: x**2 * rho`. Raises `InputError` for bad input.
    """

    def __init__(
        self,
        *,
        domain: _Table,
        time: _Table,
        model: _Table,
        cost: _Table,
        exits: Sequence[_Table] = (),
        parameters: _Table | None = None,
        fields: Mapping[str, _Table] | None = None,
        control: _Table | None = None,
        solver: _Table | None = None,
        name: str = "problem",
    ) -> None:
        tables = {"domain": domain, "time": time, "model": model, "cost": cost}
        optional = {
            "exits": exits,
            "parameters": parameters,
            "fields": fields,
            "control": control,
            "solver": solver,
        }
        self._define(tables | {k: v for k, v in optional.items() if v}, name, name, Path.cwd())

    def _define(self, tables: _Table, name: str, origin: str, folder: Path) -> None:
        self.name = name
        self._tables = _copy(tables, origin)
        self._folder = folder
        self._specification = specify(self._tables, origin, folder)

    def __repr__(self) -> str:
        problem = self._specification
        return f"<Problem {self.name}: {problem.mesh.label}, {problem.steps} steps>"


def define(tables: _Table, overrides: _Table, name: str, origin: str, folder: Path) -> Problem:
    """Build a problem from raw tables, with dotted keys set anew."""
    given, tables = tables, _copy(tables, origin)
    for key, value in overrides.items():
        _override(tables, key, _copy(value, origin), overrides, origin)
    problem = Problem.__new__(Problem)
    problem._define(tables, name, origin, folder)
    for section, added, *_ in (key.split(".") for key in overrides if key.startswith(("parameters.", "fields."))):
        known = given.get(section, {})
        if added not in known and (known or section == "parameters") and added not in _names_used(tables):
            raise InputError(f"{origin}: {section}.{added} is new, and no expression uses it. {suggest(added, known)}")
    return problem


def _names_used(value: Any) -> set[str]:
    if isinstance(value, dict | list):
        return set().union(*map(_names_used, value.values() if isinstance(value, dict) else value))
    if callable(value):
        return set(inspect.signature(value).parameters)
    return set(re.findall(r"[^\W²³]+", plain(value))) if isinstance(value, str) else set()


def vary(problem: Problem, overrides: _Table) -> Problem:
    return define(problem._tables, overrides, problem.name, problem._specification.origin, problem._folder)


def _copy(value: Any, origin: str, depth: int = 0) -> Any:
    """A deep copy in the plain types of TOML."""
    if depth > 8:
        raise InputError(f"{origin}: lists or tables nest deeper than any key of a problem does")
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _copy(item, origin, depth + 1) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_copy(item, origin, depth + 1) for item in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


_RIVALS = {"nodes": ("steps", "grading"), "steps": ("nodes",), "file": ("value",), "value": ("file",)}


def _override(tables: dict[str, Any], key: str, value: Any, overrides: _Table, origin: str) -> None:
    *path, last = key.replace("[", ".").replace("]", "").split(".")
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
    # A key that stands in place of others displaces them.
    if key == "time.grading" and "solver.paper.grading" not in overrides:
        with suppress(AttributeError, KeyError, TypeError):
            del tables["solver"]["paper"]["grading"]
    if path[:1] in (["time"], ["fields"]):
        for rival in _RIVALS.get(last, ()):
            if ".".join([*path, rival]) not in overrides:
                holder.pop(rival, None)


def export(problem: Problem) -> dict[str, bytes]:
    """The files that let a problem run again from another folder: problem.toml and its data."""
    import tomli_w

    tables, specification = _as_text(problem._tables), problem._specification
    files = {}
    if isinstance(specification.obstacle, FloorPlan):
        files["data-obstacle.png"] = specification.obstacle.content
        tables["domain"]["obstacle"] = {"file": "data-obstacle.png"}
    for name, field in specification.fields.items():
        if isinstance(field.source, Samples):
            tables["fields"][name]["file"] = file = f"data-{name}{field.source.suffix}"
            files[file] = field.source.content
    return files | {"problem.toml": f"{HEADER}\n\n{tomli_w.dumps(tables)}".encode()}


def _as_text(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _as_text(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_as_text(item) for item in value]
    return show(value) if callable(value) else value


def fingerprint(problem: Problem) -> dict[str, str]:
    """The keys that define the minimum sought, for telling whether two problems are the same.

    Checkpoints store this, so it is part of their format.
    """

    def flatten(prefix: str, value: Any) -> dict[str, str]:
        if isinstance(value, dict):
            return {k: v for key in value for k, v in flatten(f"{prefix}.{key}", value[key]).items()}
        return {prefix[1:]: canonical(value)}

    def canonical(value: Any) -> str:
        if isinstance(value, list):
            return f"[{', '.join(map(canonical, value))}]"
        if isinstance(value, dict):
            return f"{{{', '.join(f'{key} = {canonical(value[key])}' for key in sorted(value))}}}"
        text = "".join(plain(str(value)).split())
        with suppress(ValueError):
            return repr(float(text))
        return text

    specification = problem._specification
    keys = flatten("", {key: value for key, value in _as_text(problem._tables).items() if key != "solver"})
    keys = {key: value for key, value in keys.items() if not key.endswith(".file")}
    keys["solver.method"] = specification.solver.method
    if specification.solver.method == "paper":
        paper = specification.solver.paper
        keys["solver.paper"] = canonical([paper.first_step, *paper.step_range, float(specification.times[1])])
    files = export(problem)
    return keys | {name: hashlib.sha256(files[name]).hexdigest() for name in files if name != "problem.toml"}
