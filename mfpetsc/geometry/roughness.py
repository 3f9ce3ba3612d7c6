"""Find the cells in which a function is rough. Elsewhere its value at the point is as good as its average."""

import math
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from functools import cache, reduce
from itertools import combinations_with_replacement

import numpy as np

from mfpetsc.arrays import AXES, Array, Box, along, spread
from mfpetsc.geometry.quadrature import MOST_PROBES, Function, extent, probe_rule
from mfpetsc.problem.data.samples import Indicator, Pixels, Samples
from mfpetsc.problem.definition.schema import Specification
from mfpetsc.problem.expressions.calculus import degree
from mfpetsc.problem.expressions.terms import Term
from mfpetsc.problem.mesh import Mesh

_ROUGH = 0.04
"""A cell is rough if a quadratic misses its values by this share of their range in it and the cells around."""
_NEGLIGIBLE = 1e-5
_MARGIN = 2
"""Cells around a rough one are averaged too, so that all of a narrow feature is treated alike."""


@cache
def _misfit(dimension: int, which: int) -> Array:
    """The matrix that leaves of the probes' values what no quadratic fits."""
    factors = [np.ones(probe_rule(dimension, which).shape[1]), *probe_rule(dimension, which)]
    basis = np.linalg.qr(np.transpose([a * b for a, b in combinations_with_replacement(factors, 2)]))[0]
    return np.eye(len(basis)) - basis @ basis.T


def _around(values: Array, combine: Callable[[Array, Array], Array], dimension: int) -> Array:
    """Combine each cell with all that touch it. The outermost layer is lost."""
    for axis in range(dimension):
        values = reduce(combine, (values[along(axis, slice(k, k - 2 or None))] for k in range(3)))
    return values


@dataclass(frozen=True, eq=False)
class Roughness:
    """`rough` marks a block's cells, and one more layer at the upper end of each axis.

    A `narrow` cell has a peak or a dip that the average of no cell around it shows.
    """

    rough: Array
    narrow: Array

    def __or__(self, other: "Roughness") -> "Roughness":
        return Roughness(self.rough | other.rough, self.narrow | other.narrow)

    def at(self, across: int | None) -> tuple[Array, Array]:
        """Both masks, for the block's points or for its edges across an axis."""
        own = [slice(-1)] * self.rough.ndim
        ahead = [slice(1, None) if axis == across else slice(-1) for axis in reversed(range(len(own)))]
        return self.rough[(*own,)] & self.rough[(*ahead,)], self.narrow[(*own,)] | self.narrow[(*ahead,)]


def find_roughness(function: Function, mesh: Mesh, box: Box, effort: float = 1.0) -> Roughness:
    """The answer does not depend on how the mesh is cut into blocks."""
    dimension = mesh.dimension
    which = next((k for k in (0, 1) if probe_rule(dimension, k).shape[1] * mesh.size <= effort * MOST_PROBES), 2)
    scattered = np.random.default_rng(0).random((dimension, 1000))
    seen = function(
        [lower + share * (upper - lower) for (lower, upper), share in zip(mesh.bounds, scattered, strict=True)]
    )
    seen = seen[np.isfinite(seen)]
    scale = float(np.ptp(np.quantile(seen, [0.01, 0.99]))) if len(seen) else 0.0
    lines = []
    for axis, part in enumerate(box[::-1]):
        index = np.arange(part.start - _MARGIN - 1, part.stop + _MARGIN + 2)
        lines.append(mesh.line(axis).take(index, mode="wrap" if mesh.periodic[axis] else "clip"))
    misses, lowest, mean, highest = np.concatenate(list(_statistics(function, mesh, lines, which)), axis=1)
    floor = _NEGLIGIBLE * scale + 1e-9 * np.abs(mean)
    inner = (slice(1, -1),) * dimension
    top, bottom = (_around(values, pick, dimension) for values, pick in ((highest, np.maximum), (lowest, np.minimum)))
    rough = misses[inner] > _ROUGH * (top - bottom) + floor[inner]
    hidden = np.maximum(
        highest[inner] - _around(mean, np.maximum, dimension), _around(mean, np.minimum, dimension) - lowest[inner]
    )
    narrow = rough & (hidden > 0.3 * (top - bottom) + 100 * floor[inner])
    for _ in range(_MARGIN):
        rough = _around(rough, np.logical_or, dimension)
    return Roughness(rough, narrow[(slice(_MARGIN, -_MARGIN),) * dimension])


def _statistics(function: Function, mesh: Mesh, lines: list[Array], which: int) -> Iterator[Array]:
    """Slab by slab: the misfit, and the least, mean and largest value, in cells that overlap a little."""
    dimension, rule = mesh.dimension, probe_rule(mesh.dimension, which)
    total = rule.shape[1] * math.prod(len(line) for line in lines)
    for rows in np.array_split(lines[-1], min(1 + total // 1_000_000, len(lines[-1]))):
        positions = []
        for axis, line in enumerate([*lines[:-1], rows]):
            lower, width = extent(mesh, axis, spread(line, axis), 0.55)
            positions.append(mesh.confined(lower + spread(rule[axis], dimension) * width, axis))
        values = function(positions)
        if not (finite := np.isfinite(values)).all():
            values = np.where(finite, values, np.nan_to_num(np.min(values, 0, where=finite, initial=np.inf), posinf=0))
        misses = np.abs(np.tensordot(_misfit(dimension, which), values, 1)).max(axis=0)
        yield np.array([misses, values.min(axis=0), values.mean(axis=0), values.max(axis=0)])


def is_quadratic(problem: Specification, term: Term, mesh: Mesh) -> bool:
    """Whether it visibly is, in position, and so needs no search. A periodic coordinate jumps where it wraps round."""
    axes = {name: math.inf if wraps else 1 for name, wraps in zip(AXES, mesh.periodic, strict=False)}
    return degree(term.node, axes | dict.fromkeys(problem.fields, math.inf)) <= 2


def can_be_rough(problem: Specification, names: Collection[str], mesh: Mesh) -> bool:
    """Whether a term of these names depends on position otherwise than through tables that the mesh holds whole."""
    for name in names:
        source = problem.fields[name].source if name in problem.fields else None
        if isinstance(source, Samples):
            if any(np.diff(line).min() < 0.999 * h for line, h in zip(source.lines, mesh.spacing, strict=True)):
                return True
        elif (
            name in AXES
            or isinstance(source, Pixels | Indicator)
            or (isinstance(source, Term) and can_be_rough(problem, source.names, mesh))
        ):
            return True
    return False
