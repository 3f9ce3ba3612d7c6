"""Cross approximation of a matrix."""

from dataclasses import dataclass

import numpy as np

from mfpetsc.arrays import Array


@dataclass(frozen=True)
class Cross:
    """The matrix is `left` times `right`, and exactly so in the `rows` and `columns` of the pivots."""

    rows: list[int]
    columns: list[int]
    left: Array
    right: Array


def eliminate(matrix: Array, largest_rank: int, tolerance: float) -> Cross | None:
    """With full pivoting, until no entry is above the `tolerance`. None if the rank is zero or too large."""
    rest, rows, columns = matrix.copy(), list[int](), list[int]()
    left, right = list[Array](), list[Array]()
    while True:
        row, column = divmod(int(np.abs(rest).argmax()), rest.shape[1])
        if abs(rest[row, column]) <= tolerance:
            return Cross(rows, columns, np.transpose(left), np.array(right)) if rows else None
        if len(rows) == largest_rank:
            return None
        rows.append(row)
        columns.append(column)
        left.append(rest[:, column] / rest[row, column])
        right.append(rest[row].copy())
        rest -= np.outer(left[-1], right[-1])
