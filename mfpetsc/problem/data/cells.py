"""Cut text into cells and read their numbers, however it was saved."""

import csv
import io
import re
from collections import deque
from collections.abc import Iterator
from itertools import islice

import numpy as np

from mfpetsc.errors import InputError, shorten

SEPARATORS = (";", "\t", "|", " ", ",")
_NUMBER = re.compile(r"[-+]?(?:[0-9][0-9.,' ]*|[.,][0-9]+)(?:[eEdD][-+]?[0-9]+)?")
_NOT_FINITE = re.compile(r"[-+]?(?:nan|inf|infinity)", re.IGNORECASE)
COMMENT = re.compile(r"\s*(#(?!N/A|NV|[A-Z/0]+[!?])|%|```|\"?(?i:sep)=)")
"""A spreadsheet's #DIV/0! is no comment: its row must not vanish in silence."""
_GROUPED = r"[-+]?[1-9][0-9]{0,2}(?:%s[0-9]{3})+"
_OPENS, _CLOSES = re.compile(r'(?:^|[,;\t|]) *"[^"]*$'), re.compile(r'[^"]*" *(?:[,;\t|]|$)')
_LONGEST_CELL = 20
"""In lines."""
Row = tuple[int, list[str]]
"""A line's number, and its cells."""


def is_blank(line: str) -> bool:
    return not line.strip(" \t,;|\"'")


def logical_lines(text: str) -> Iterator[tuple[int, str]]:
    """Numbered, and with the lines of a quoted cell joined."""
    lines, ahead = enumerate((line.rstrip("\n") for line in io.StringIO(text)), 1), deque[tuple[int, str]]()
    while found := ahead.popleft() if ahead else next(lines, None):
        number, line = found
        while line.count('"') % 2 and not COMMENT.match(line) and _OPENS.search(line.replace('""', "")):
            ahead.extend(islice(lines, _LONGEST_CELL - len(ahead)))
            last = next((k for k, (_, own) in enumerate(ahead) if '"' in own.replace('""', "")), None)
            if last is None or not _CLOSES.match(ahead[last][1].replace('""', "")):
                break
            line = " ".join([line, *(ahead.popleft()[1] for _ in range(last + 1))])
        yield number, line


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def split(line: str, separator: str) -> list[str]:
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


def is_data(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    numeric = sum(bool(_NUMBER.fullmatch(cell) or _NOT_FINITE.fullmatch(cell)) for cell in filled)
    return numeric >= 2 and 2 * numeric > len(filled)


def separator_of(lines: list[str], width: int) -> str:
    """The separator that makes most lines rows of numbers. The comma comes last: it may be decimal."""

    def score(separator: str) -> int:
        rows = (split(line, separator) for line in lines)
        if separator == " ":
            rows = (cells for cells in rows if not any(c[:1] == "," or c[-1:] == "," for c in cells))
        return sum(is_data(cells) * (1 + (len(cells) >= width)) for cells in rows)

    return max(SEPARATORS, key=score)


def column_name(cell: str) -> str:
    """A column's name without its case and its unit: "X [m]" is "x"."""
    return re.split(r"[\[(/]", cell.lower())[0].strip()


def _decimal_mark(cells: list[tuple[int, str]]) -> str:
    """Tell the decimal mark from the thousands mark by the numbers that can be read only one way."""
    proofs: dict[str, tuple[int, str]] = {}
    doubt = None
    grouped = re.compile(_GROUPED % "[.,]")
    for line, cell in cells:
        point, comma = cell.rfind("."), cell.rfind(",")
        mark = "." if point > comma else ","
        if not is_number(cell):
            raise InputError(f"line {line}: '{shorten(cell, 40)}' is not a finite number")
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


def numbers(cells: list[tuple[int, str]]) -> Iterator[float]:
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
