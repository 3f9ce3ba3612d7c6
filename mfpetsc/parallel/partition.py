"""How many ranks a grid can use, and how they are arranged."""

import math
from collections.abc import Iterator

POINTS_PER_RANK = 4000
"""With fewer points than this, a rank spends more on messages than it saves."""


def _factorings(count: int, parts: int) -> Iterator[tuple[int, ...]]:
    if parts == 1:
        yield (count,)
        return
    for first in range(1, count + 1):
        if count % first == 0:
            yield from ((first, *rest) for rest in _factorings(count // first, parts - 1))


def arrange(points: tuple[int, ...], ranks: int) -> tuple[int, ...] | None:
    """Ranks per axis, with the least area between them; None if some rank would have no point.

    A cut across x counts twice: it shortens the runs that lie together in memory and in the files.
    """
    fitting = (f for f in _factorings(ranks, len(points)) if all(p <= n for p, n in zip(f, points, strict=True)))
    lengths = (points[0] / 2, *points[1:])
    return min(fitting, key=lambda f: sum((p - 1) / n for p, n in zip(f, lengths, strict=True)), default=None)


def worthwhile_ranks(points: tuple[int, ...], offered: int, growth: int = 1) -> int:
    """The most ranks that make a grid faster, once it has grown. In 1D that is one: the LU solves are sequential."""
    ranks = 1 if len(points) == 1 else max(1, min(offered, growth * math.prod(points) // POINTS_PER_RANK))
    while arrange(points, ranks) is None:
        ranks -= 1
    return ranks
