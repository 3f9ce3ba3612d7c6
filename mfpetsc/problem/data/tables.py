"""Read a table of coordinates and values."""

import re
from collections.abc import Iterator

import numpy as np

from mfpetsc.arrays import AXES, Array
from mfpetsc.errors import InputError, shorten
from mfpetsc.problem.data.cells import (
    COMMENT,
    Row,
    column_name,
    is_blank,
    is_data,
    is_number,
    logical_lines,
    numbers,
    separator_of,
    split,
)
from mfpetsc.problem.data.units import is_unit, unit_in
from mfpetsc.problem.text import decode, plain

_MISSING = re.compile(r"(?i)#?n/?a|nan|null|none|missing|\?+|#[a-z/0]+[!?]|[(<>~$]+ ?[-+]?[0-9.,]+\)?")


def read_rows(content: bytes, dimension: int) -> tuple[Array, list[str], str | None]:
    """The rows as (x, [y, [z,]] value), the faults of skipped lines that look like data, and the unit of x.

    A header, if any, gives the order of the columns.
    """
    lines = list(_lines(plain(decode(content))))
    separator = separator_of([line for _, line in (*lines[:200], *lines[200:][-200:])], dimension + 1)
    rows = [(n, split(line, separator)) for n, line in lines]
    start = next((i for i, (_, cells) in enumerate(rows) if is_data(cells)), None)
    if start is None:
        raise InputError(f"it has no rows of numbers. Give the columns {_layout(dimension)}")
    while start and _is_damaged(rows[start - 1][1], len(rows[start][1])):
        start -= 1  # It must not pass for a title.
    data, header = rows[start:], rows[start - 1][1] if start else []
    header = next((cells for _, cells in rows[:start][::-1] if "x" in map(column_name, cells)), header)
    columns = _columns(header, next(row for row in data if is_data(row[1])), dimension)
    picked = list(_pick([row for row in data if row[1] != header], columns))
    above = [cells[columns[0]] for _, cells in rows[:start][-2:] if len(cells) > columns[0]]
    unit = unit_in(" ".join(cell for cell in above if is_unit(cell) or column_name(cell) == "x"))
    return np.array(list(numbers(picked))).reshape(-1, dimension + 1), list(_skipped(rows[:start], columns)), unit


def _skipped(titles: list[Row], columns: list[int]) -> Iterator[str]:
    for line, cells in titles:
        own = [cells[column] if column < len(cells) else "" for column in columns]
        bad = [cell for cell in own if not is_number(cell)]
        if bad and (any(map(_MISSING.fullmatch, bad)) or (len(bad) < len(own) and len(cells) > max(columns))):
            yield f"line {line}: '{shorten(bad[0], 40)}' is not a finite number"


def _lines(text: str) -> Iterator[tuple[int, str]]:
    """The numbered lines that are neither empty nor comments. numpy.savetxt puts its header in a comment."""
    started = False
    for number, line in logical_lines(text):
        if not COMMENT.match(line):
            if not is_blank(line):
                started = started or bool(re.match(r"[ \"']*[-+]?[.,]?[0-9]", line))
                yield number, line
        elif not started and re.search(r"(?i)\bx\b", line) and not re.search("[0-9]", line):
            yield number, line.lstrip("#% \t")


def _layout(dimension: int) -> str:
    return ", ".join([*AXES[:dimension], "value"])


def _is_damaged(cells: list[str], width: int) -> bool:
    found = [is_number(cell) for cell in cells if cell]
    return all(found) or (len(cells) == width and found[0])


def _columns(header: list[str], first: Row, dimension: int) -> list[int]:
    line, cells = first
    names = [column_name(cell) for cell in header] if len(header) == len(cells) else [""] * len(cells)
    filled = [i for i, cell in enumerate(cells) if cell]
    if extra := [axis for axis in AXES[dimension:] if axis in names and len(filled) > dimension + 1]:
        raise InputError(f"it has a column {extra[0]}, but the domain has {dimension} dimension(s)")
    if all(names.count(axis) == 1 for axis in AXES[:dimension]):
        columns = [names.index(axis) for axis in AXES[:dimension]]
        others = [i for i in range(len(cells)) if i not in columns and names[i]]
        named = [i for i in others if names[i] == "value"]
        if len(named or others) == 1:
            return columns + (named or others)
    if len(filled) != dimension + 1:
        raise InputError(
            f"line {line} has {len(filled)} columns where {_layout(dimension)} are expected. Name the "
            "columns so in a header; with decimal commas, separate them by semicolons"
        )
    if any(names[i] in AXES[:dimension] and names[i] != AXES[a] for a, i in enumerate(filled[:-1])) or (
        names[filled[-1]] in AXES[:dimension]
    ):
        raise InputError(f"the header names only some of the axes. Name the columns {_layout(dimension)}")
    return filled


def _pick(data: list[Row], columns: list[int]) -> Iterator[tuple[int, str]]:
    width = max(len(next(cells for _, cells in data if is_data(cells))), max(columns) + 1)
    for line, cells in data:
        if not max(columns) < len(cells) <= width:
            raise InputError(
                f"line {line} ('{shorten(' '.join(cells), 40)}') has {len(cells)} column(s), "
                f"where {width} are expected. Complete or remove it"
            )
        for column in columns:
            yield line, cells[column]
