"""Read problem files."""

import os
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mfpetsc.errors import InputError, shorten, suggest
from mfpetsc.problem import limits
from mfpetsc.problem.definition.cases import cases
from mfpetsc.problem.definition.entries import Tables
from mfpetsc.problem.definition.source import Definition, define
from mfpetsc.problem.definition.validation import Method
from mfpetsc.problem.text import decode, plain, read_bytes

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib


_VALUES = re.compile(r"""#.*|"[^"\n]*"|'[^'\n]*'""")
"""Comments and strings, whose dots do not part keys."""


def read_definition(source: str | os.PathLike[str], overrides: Tables, methods: Sequence[Method]) -> Definition[Method]:
    """A built-in case by its name, or a TOML file. `overrides` sets dotted keys anew."""
    origin = os.fspath(source)
    path = Path(origin)
    folder = path.absolute().parent  # For a built-in case, this is the working folder.
    if not os.path.isfile(path) and origin in cases():
        path = cases()[origin]
    elif not os.path.exists(path):
        raise InputError(f"'{shorten(origin)}' is neither a file nor a case. {suggest(origin, cases())}")
    content = read_bytes(path, limits.PROBLEM_BYTES)
    try:
        tables = _parse(decode(content))
    except InputError as error:
        raise InputError(f"{origin}: {error}") from None
    return define(tables, overrides, path.stem, origin, folder, methods)


def _loads(text: str) -> dict[str, Any]:
    """Parse TOML. Only if that fails, take it for pasted text: typeset quotes and dashes, code fences."""
    if any(key.count(".") > 100 for key in re.split(r"[=,\n]", _VALUES.sub("v", text))):
        raise ValueError("a key has too many parts")  # The parser's memory is quadratic in them.
    try:
        return tomllib.loads(text)
    except ValueError:
        return tomllib.loads(re.sub(r"(?m)^```\w*$", "", plain(text)))


def _parse(text: str) -> dict[str, Any]:
    try:
        return _loads(text)
    except RecursionError:
        raise InputError("not valid TOML: brackets nest too deeply") from None
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
        if re.search(r"=\s*-?\d+,\d", line):
            remedy = "Write decimals with a point"
        elif "\\" in line:
            remedy = "Write paths with forward slashes"
        else:
            remedy = "Expressions and words need quotes, numbers a digit on each side of the point"
        where = f" in '{shorten(line)}'. {remedy}" if line else ""
        raise InputError(f"not valid TOML: {shorten(str(error))}{where}") from None


def parse_value(text: str) -> Any:
    """The VALUE of `--set KEY=VALUE`: TOML, or else a bare string."""
    try:
        found = _loads(f"value = {text}")
    except (ValueError, RecursionError):
        return text
    return found["value"] if len(found) == 1 else text
