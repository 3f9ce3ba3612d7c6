"""Read the rows of numbers in a CSV file, however it was saved."""

import csv
import re
from collections.abc import Iterator

import numpy as np

from mfpetsc.arrays import AXES, Array
from mfpetsc.errors import InputError, shorten
from mfpetsc.problem.text import decode, plain

_SEPARATORS = (";", "\t", "|", " ", ",")
_NUMBER = re.compile(r"[-+]?(?:[0-9][0-9.,' ]*|[.,][0-9]+)(?:[eEdD][-+]?[0-9]+)?")
_NOT_FINITE = re.compile(r"[-+]?(?:nan|inf|infinity)", re.IGNORECASE)
_COMMENT = re.compile(r"\s*(#(?!N/A|NV|[A-Z/0]+[!?])|%|```|\"?(?i:sep)=)")
"""A spreadsheet's #DIV/0! is no comment: its row must not vanish in silence."""
_GROUPED = r"[-+]?[1-9][0-9]{0,2}(?:%s[0-9]{3})+"
_Row = tuple[int, list[str]]


def read_rows(content: bytes, dimension: int) -> Array:
    """The table's rows as (x, [y, [z,]] value). A header, if any, gives the order of the columns."""
    lines = list(_lines(plain(decode(content))))
    separator = _separator([line for _, line in lines[:200]], dimension + 1)
    rows = [(n, _cells(line, separator)) for n, line in lines]
    start = next((i for i, (_, cells) in enumerate(rows) if _is_data(cells)), None)
    if start is None:
        raise InputError(f"it has no rows of numbers. Give the columns {_layout(dimension)}")
    while start and _is_damaged(rows[start - 1][1], len(rows[start][1])):
        start -= 1  # It must not pass for a title.
    data, header = rows[start:], rows[start - 1][1] if start else []
    header = next((cells for _, cells in rows[:start][::-1] if "x" in map(_name, cells)), header)
    columns = _columns(header, next(row for row in data if _is_data(row[1])), dimension)
    picked = list(_pick([row for row in data if row[1] != header], columns))
    return np.array(list(_convert(picked))).reshape(-1, dimension + 1)


def _lines(text: str) -> Iterator[tuple[int, str]]:
    """The numbered lines that are neither empty nor comments. numpy.savetxt puts its header in a comment."""
    started = False
    for number, line in enumerate(text.split("\n"), 1):
        if not _COMMENT.match(line):
            if line.strip(" \t,;|\"'"):
                started = started or bool(_NUMBER.match(line.lstrip(" \"'")))
                yield number, line
        elif not started and re.search(r"(?i)\bx\b", line) and not re.search("[0-9]", line):
            yield number, line.lstrip("#% \t")


def _layout(dimension: int) -> str:
    return ", ".join([*AXES[:dimension], "value"])


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        cells = line.split()
    elif '"' not in line:
        cells = line.split(separator)
    else:
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            cells = [line]
    cells = [cell.strip().strip("\"'").strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_data(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    numeric = sum(bool(_NUMBER.fullmatch(cell) or _NOT_FINITE.fullmatch(cell)) for cell in filled)
    return numeric >= 2 and 2 * numeric > len(filled)


def _is_damaged(cells: list[str], width: int) -> bool:
    numbers = [bool(_NUMBER.fullmatch(cell)) for cell in cells if cell]
    return all(numbers) or (len(cells) == width and numbers[0])


def _separator(lines: list[str], width: int) -> str:
    """The separator that makes most lines rows of numbers. The comma comes last: it may be decimal."""

    def score(separator: str) -> int:
        rows = (_cells(line, separator) for line in lines)
        if separator == " ":
            rows = (cells for cells in rows if not any(c[:1] == "," or c[-1:] == "," for c in cells))
        return sum(_is_data(cells) * (1 + (len(cells) >= width)) for cells in rows)

    return max(_SEPARATORS, key=score)


def _name(cell: str) -> str:
    """A column's name without its case and its unit: "X [m]" is "x"."""
    return re.split(r"[\[(/]", cell.lower())[0].strip()


def _columns(header: list[str], first: _Row, dimension: int) -> list[int]:
    line, cells = first
    names = [_name(cell) for cell in header] if len(header) == len(cells) else [""] * len(cells)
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


def _pick(data: list[_Row], columns: list[int]) -> Iterator[tuple[int, str]]:
    width = max(len(next(cells for _, cells in data if _is_data(cells))), max(columns) + 1)
    for line, cells in data:
        if not max(columns) < len(cells) <= width:
            raise InputError(
                f"line {line} ('{shorten(' '.join(cells), 40)}') has {len(cells)} column(s), "
                f"where {width} are expected. Complete or remove it"
            )
        for column in columns:
            if not _NUMBER.fullmatch(cells[column]):
                raise InputError(f"line {line}: '{shorten(cells[column], 40)}' is not a finite number")
            yield line, cells[column]


def _decimal_mark(cells: list[tuple[int, str]]) -> str:
    """Tell the decimal mark from the thousands mark by the numbers that can be read only one way."""
    proofs: dict[str, tuple[int, str]] = {}
    doubt = None
    grouped = re.compile(_GROUPED % "[.,]")
    for line, cell in cells:
        point, comma = cell.rfind("."), cell.rfind(",")
        mark = "." if point > comma else ","
        if point != comma and (min(point, comma) >= 0 or not grouped.fullmatch(cell)):
            proofs.setdefault(mark, (line, cell))
        elif comma >= 0:
            doubt = doubt or (line, cell)
    if len(proofs) == 2:
        (first, one), (second, other) = proofs.values()
        raise InputError(f"line {first} has '{one}' and line {second} has '{other}'. Use one decimal mark")
    if doubt and not proofs:
        raise InputError(
            f"line {doubt[0]}: the comma in '{doubt[1]}' may mark decimals or thousands. "
            "Save the numbers with a decimal point and no grouping"
        )
    return next(iter(proofs), ".")


def _convert(cells: list[tuple[int, str]]) -> Iterator[float]:
    mark = _decimal_mark(cells)
    groups = "[' ,]" if mark == "." else "[' .]"
    grouping, grouped = re.compile(groups), re.compile(_GROUPED % groups + rf"(?:[{mark}][0-9]*)?")
    for line, cell in cells:
        digits = grouping.sub("", cell) if grouped.fullmatch(cell) else cell
        try:
            value = float(digits.replace(mark, ".").lower().replace("d", "e"))
        except ValueError:
            value = np.nan
        if not -np.inf < value < np.inf:
            raise InputError(f"line {line}: '{shorten(cell, 40)}' is not a finite number")
        yield value
