"""A problem's definition: the tables as the user gave them, and what they mean."""

import hashlib
import inspect
import os
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np
import tomli_w

from mfpetsc.errors import InputError, shorten, suggest
from mfpetsc.problem.data.plans import FloorPlan
from mfpetsc.problem.data.samples import Samples
from mfpetsc.problem.definition.entries import Tables, show
from mfpetsc.problem.definition.rules import Rules
from mfpetsc.problem.definition.schema import Specification
from mfpetsc.problem.definition.validation import specify
from mfpetsc.problem.text import plain

HEADER = "# Written by mfpetsc: the problem as solved."
_Method = TypeVar("_Method", bound=Rules, covariant=True)


@dataclass(frozen=True, eq=False)
class Definition(Generic[_Method]):
    """`method` is the one of `methods` that the problem chose. Data files were found relative to `folder`."""

    name: str
    tables: Tables
    folder: Path
    specification: Specification
    method: _Method
    methods: Sequence[_Method]

    def vary(self, overrides: Tables) -> "Definition[_Method]":
        return define(self.tables, overrides, self.name, self.specification.origin, self.folder, self.methods)

    @property
    def tolerance(self) -> float:
        return self.method.tolerance(self.specification.solver)

    @cached_property
    def files(self) -> dict[str, bytes]:
        """What lets the problem run again from another folder: problem.toml and its data."""
        return _export(self)

    @cached_property
    def fingerprint(self) -> dict[str, str]:
        """The keys that define the minimum sought, for telling whether two problems are the same.

        Checkpoints store this, so it is part of their format. It holds only the keys that the user gave,
        so a new optional key leaves that of an earlier problem as it was.
        """
        return _fingerprint(self)


def define(
    given: Tables, overrides: Tables, name: str, origin: str, folder: Path, methods: Sequence[_Method]
) -> Definition[_Method]:
    """Validate raw tables, with dotted keys set anew."""
    tables = _copy(given, origin)
    for key, value in overrides.items():
        _override(tables, key, _copy(value, origin), overrides, origin)
    problem = Definition(name, tables, folder, *specify(tables, origin, folder, methods), methods)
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


def _override(tables: dict[str, Any], key: str, value: Any, overrides: Tables, origin: str) -> None:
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


def _export(problem: Definition[Rules]) -> dict[str, bytes]:
    tables, specification = _as_text(problem.tables), problem.specification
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


def _fingerprint(problem: Definition[Rules]) -> dict[str, str]:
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

    keys = flatten("", {key: value for key, value in _as_text(problem.tables).items() if key != "solver"})
    keys = {key: value for key, value in keys.items() if not key.endswith(".file")}
    keys["solver.method"] = problem.method.name
    keys |= {key: canonical(value) for key, value in problem.method.identity(problem.specification).items()}
    files = problem.files
    return keys | {name: hashlib.sha256(files[name]).hexdigest() for name in files if name != "problem.toml"}
