"""Find the cells in which a function is rough, and lay out probes that average it there.

Elsewhere the value at a cell's point is as good as its average, to second order, and is kept.
"""

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, reduce
from itertools import combinations_with_replacement

import numpy as np

from mfpetsc.arrays import AXES, Array, Box, along, spread
from mfpetsc.geometry.survey import Geometry
from mfpetsc.problem.data.samples import Samples
from mfpetsc.problem.definition.schema import Specification
from mfpetsc.problem.definition.scope import Scope
from mfpetsc.problem.mesh import Mesh

Function = Callable[[Sequence[Array]], Array]
_RULES = (
    ((256, 1), (32, 1), (8, 1)),
    ((144, 1, 17), (24, 1, 7), (12, 1, 5)),
    ((64, 1, 35, 55), (16, 1, 9, 13), (8, 1, 3, 7)),
)
"""By dimension, rank-1 lattices: the count of places that each axis sees, and the generator."""
_SEARCH = 200_000
"""The evaluations that one search of a mesh may take, if that leaves each cell the smallest rule."""
_ROUGH = 0.04
"""A cell is rough if a quadratic misses its values by this share of their range in it and the cells around."""
_NEGLIGIBLE = 1e-5
_MARGIN = 2
"""Cells around a rough one are averaged too, so that all of a narrow feature is treated alike."""


@cache
def _rule(dimension: int, which: int) -> Array:
    """A lattice and its mirror images, as fractions of a cell, shaped (axis, probe)."""
    count, *generator = _RULES[dimension - 1][which]
    lattice = np.outer(generator, np.arange(count) + 0.5) % count / count
    mirrored = [np.abs(flip[:, None] - lattice) for flip in np.eye(dimension)]
    return np.concatenate([lattice, *mirrored[: 2 ** (dimension - 1) - 1]], axis=1)


@cache
def _misfit(dimension: int, which: int) -> Array:
    """The matrix that leaves of the probes' values what no quadratic fits."""
    factors = [np.ones(_rule(dimension, which).shape[1]), *_rule(dimension, which)]
    basis = np.linalg.qr(np.transpose([a * b for a, b in combinations_with_replacement(factors, 2)]))[0]
    return np.eye(len(basis)) - basis @ basis.T


def _extent(mesh: Mesh, axis: int, centres: Array, reach: float = 0.5) -> tuple[Array, Array]:
    """The starts and the widths of the cells around these coordinates."""
    ends = [centres + sign * reach * mesh.spacing[axis] for sign in (-1, 1)]
    lower, upper = ends if mesh.periodic[axis] else (end.clip(*mesh.bounds[axis]) for end in ends)
    return lower, upper - lower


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
    which = next((k for k in (0, 1) if _rule(dimension, k).shape[1] * mesh.size <= effort * _SEARCH), 2)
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
    dimension, rule = mesh.dimension, _rule(mesh.dimension, which)
    total = rule.shape[1] * math.prod(len(line) for line in lines)
    for rows in np.array_split(lines[-1], min(1 + total // 1_000_000, len(lines[-1]))):
        positions = []
        for axis, line in enumerate([*lines[:-1], rows]):
            lower, width = _extent(mesh, axis, spread(line, axis), 0.55)
            positions.append(mesh.confined(lower + spread(rule[axis], dimension) * width, axis))
        values = function(positions)
        if not (finite := np.isfinite(values)).all():
            values = np.where(finite, values, np.nan_to_num(np.min(values, 0, where=finite, initial=np.inf), posinf=0))
        misses = np.abs(np.tensordot(_misfit(dimension, which), values, 1)).max(axis=0)
        yield np.array([misses, values.min(axis=0), values.mean(axis=0), values.max(axis=0)])


@dataclass(frozen=True, eq=False)
class Probes:
    """`cells` are flat indices into a block. `positions` and `weights` are shaped (probe, cell).

    A probe that has no weight repeats one that has, so that its value is harmless.
    """

    cells: Array
    positions: list[Array]
    weights: Array

    def mean(self, values: Array) -> Array:
        return np.einsum("pc,pc->c", self.weights, np.broadcast_to(values, self.weights.shape))

    def only(self, chosen: Array) -> "Probes":
        return Probes(self.cells[chosen], [line[:, chosen] for line in self.positions], self.weights[:, chosen])


def near_walls(geometry: Geometry, box: Box, across: int | None) -> Array:
    """The points of a block, or its edges `across` an axis, whose own position may lie in an obstacle."""
    if (cuts := geometry.cuts) is None:
        return np.broadcast_to(False, [part.stop - part.start for part in box])
    return ~cuts.centred[box] if across is None else (cuts.is_cut | np.roll(cuts.is_cut, -1, -1 - across))[box]


def lay_probes(function: Function, geometry: Geometry, box: Box, rough: Array, across: int | None) -> Iterator[Probes]:
    """Probes in the free parts of the `rough` cells, or of their edges `across` an axis, a batch at a time.

    Those `near_walls` get probes too.
    """
    mesh, rough = geometry.mesh, rough | near_walls(geometry, box, across)
    cells = np.flatnonzero(rough & ((geometry.volumes(box) if across is None else geometry.areas(box, across)) > 0))
    rule = _rule(mesh.dimension, int(mesh.dimension == 3 and mesh.size > _SEARCH))
    for start in range(0, len(cells), count := _SEARCH // rule.shape[1]):
        yield _probes(function, geometry, box, cells[start : start + count], across, rule)


def _probes(function: Function, geometry: Geometry, box: Box, cells: Array, across: int | None, rule: Array) -> Probes:
    mesh, cuts, shape = geometry.mesh, geometry.cuts, [part.stop - part.start for part in box]
    index = [i + part.start for i, part in zip(np.unravel_index(cells, shape), box, strict=True)]
    positions = []
    for axis, shares in enumerate(rule):
        lower, width = _extent(
            mesh, axis, mesh.line(axis)[index[-1 - axis]] + (axis == across) * mesh.spacing[axis] / 2
        )
        positions.append(mesh.confined(lower + shares[:, None] * width, axis))
    counts = np.ones(positions[0].shape, bool)
    if cuts:
        numbers, owners = np.ravel_multi_index(index, mesh.shape), cuts.owners(positions)
        counts = (owners == numbers) | (False if across is None else owners == cuts.step(numbers, across, 1))
        if (missed := ~counts.any(axis=0) & cuts.is_cut.flat[numbers]).any():
            counts[0, missed] = True
            for line, anchor in zip(positions, cuts.anchors(numbers[missed]), strict=True):
                line[0, missed] = anchor
    sizes = np.abs(function(positions))
    counts &= np.isfinite(sizes)
    third = np.partition(np.where(counts, sizes, 0), -3, axis=0)[-3]
    counts &= (sizes <= 1e3 * third) | (third == 0)  # A probe may fall on a singularity.
    first = counts.argmax(axis=0), np.arange(len(cells))
    positions = [np.where(counts, line, line[first]) for line in positions]
    return Probes(cells, positions, counts / np.maximum(counts.sum(axis=0), 1)).only(counts.any(axis=0))


def integrate(function: Function, geometry: Geometry, searching: bool) -> float:
    """Over the free domain, as a scheme that averages sees it. Without `searching`, no cell counts as rough."""
    total, mesh = 0.0, geometry.mesh
    for box in mesh.slabs():
        values, volumes = np.array(function(mesh.positions(box))), geometry.volumes(box)
        rough = find_roughness(function, mesh, box).at(None)[0] if searching else np.zeros(values.shape, bool)
        for probes in lay_probes(function, geometry, box, rough, None):
            values.flat[probes.cells] = probes.mean(function(probes.positions))
        total += float(np.sum(values * volumes, where=volumes > 0))
    return total


def averaging_scope(problem: Specification, geometry: Geometry) -> Scope:
    """A scope whose normalised fields have the integral 1 on this geometry, once they are averaged."""
    return Scope(
        problem, lambda function, names: integrate(function, geometry, can_be_rough(problem, names, geometry.mesh))
    )


def can_be_rough(problem: Specification, names: Collection[str], mesh: Mesh) -> bool:
    """Whether a term of these names depends on position otherwise than through tables that the mesh holds whole."""
    for name in names:
        source = problem.fields[name].source if name in problem.fields else None
        if isinstance(source, Samples):
            if any(np.diff(line).min() < 0.999 * h for line, h in zip(source.lines, mesh.spacing, strict=True)):
                return True
        elif name in AXES or (source and can_be_rough(problem, source.names, mesh)):
            return True
    return False
