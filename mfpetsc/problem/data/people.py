"""People at given positions, as a density whose integral is their count on every mesh."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from mfpetsc.arrays import Array, along, spread
from mfpetsc.problem.data.samples import Samples
from mfpetsc.problem.mesh import Mesh

ByCell = Callable[[Array], Array]
"""Gives values at flat indices."""
_REACH = 4.5
"""Where a bump is cut off, in standard deviations."""
_SHARPEST = 0.4
"""In cells, the standard deviation of a hat function."""


@dataclass(frozen=True, eq=False)
class People:
    """`positions` are shaped (axis, person). Each is a Gaussian with the standard deviation `width`, and a count."""

    positions: Array
    width: float
    names: Sequence[str]
    counts: Array

    def on(self, mesh: Mesh) -> Samples:
        """In a box without obstacles."""
        density = self.masses(mesh)
        for box in mesh.slabs():
            density[box] /= mesh.volumes(box)
        return Samples.on(mesh, density)

    def masses(
        self, mesh: Mesh, fill: ByCell | None = None, apertures: Sequence[ByCell] = (), homes: Sequence[int] = ()
    ) -> Array:
        """By cell. A bump keeps to the free cells, and falls with the length of the way from its person's home."""
        masses = np.zeros(mesh.shape)
        for person, position in enumerate(self.positions.T):
            lines = [self._shares(mesh, axis, centre) for axis, centre in enumerate(position)]
            indices, shares = zip(*lines, strict=True)
            window = np.ix_(*indices[::-1])
            bump = reduce(np.multiply, (spread(line, axis) for axis, line in enumerate(shares)))
            if fill is not None:
                home = np.unravel_index(homes[person], mesh.shape)
                start = tuple(int(np.argmax(line == k)) for line, k in zip(indices[::-1], home, strict=True))
                cells = np.ravel_multi_index(window, mesh.shape)
                bump = bump * fill(cells) * self._shelter(mesh, [faces(cells) > 0 for faces in apertures], start)
                if not bump.sum() > 1e-9:
                    masses[home] += self.counts[person]
                    continue
            masses[window] += self.counts[person] * bump / bump.sum()
        return masses

    def _shelter(self, mesh: Mesh, passes: list[Array], start: tuple[int, ...]) -> Array | float:
        """What a detour takes off a bump in the cells of a window. `passes` marks each one's upper face, by axis."""
        if all(faces[along(axis, slice(-1))].all() for axis, faces in enumerate(passes)):
            return 1.0
        lines = (
            np.abs(np.arange(count) - home) for count, home in zip(passes[0].shape[::-1], start[::-1], strict=True)
        )
        ways = [spread(line * mesh.spacing[axis], axis) for axis, line in enumerate(lines)]
        detour, straight = _ways(passes, mesh.spacing, start) - sum(ways), np.sqrt(sum(way**2 for way in ways))
        width = max(self.width, _SHARPEST * min(mesh.spacing))
        return np.asarray(np.exp(-detour * (detour + 2 * straight) / (2 * width**2)))

    def _shares(self, mesh: Mesh, axis: int, centre: float) -> tuple[Array, Array]:
        """The Gaussian against each point's hat function, which keeps the mean; less the hat's variance."""
        from scipy.special import ndtr

        count, spacing = mesh.points[axis], mesh.spacing[axis]
        place, width = (centre - mesh.bounds[axis][0]) / spacing, max((self.width / spacing) ** 2 - 1 / 6, 1e-18) ** 0.5
        reach = int(_REACH * width) + 2
        indices = np.arange(round(place) - reach - 1, round(place) + reach + 2)
        z = -np.abs(indices - place) / width
        ramp = width * (z * ndtr(z) + np.exp(-z * z / 2) / (2 * np.pi) ** 0.5)
        indices = indices[1:-1]
        shares = (np.diff(ramp, 2) + (1 - np.abs(indices - place)).clip(0)).clip(0)
        if not mesh.periodic[axis]:
            shares *= np.where(((indices == 0) | (indices == count - 1)) & (width > 0.25), 0.5, 1)
            inside = (indices >= 0) & (indices < count)
            return indices[inside], shares[inside]
        if len(indices) > count:
            return np.arange(count), np.bincount(indices % count, shares, count)
        return indices % count, shares


def _ways(passes: list[Array], spacing: Sequence[float], start: tuple[int, ...]) -> Array:
    """The length of the shortest way along the axes from one cell of a window to each, by Dijkstra's method."""
    from scipy.sparse import csgraph, csr_matrix

    numbers, links = np.arange(passes[0].size).reshape(passes[0].shape), []
    for axis, faces in enumerate(passes):
        is_open = faces[along(axis, slice(-1))]
        ends = (numbers[along(axis, part)][is_open] for part in (slice(-1), slice(1, None)))
        links.append((np.full(is_open.sum(), spacing[axis]), *ends))
    lengths, starts, stops = map(np.concatenate, zip(*links, strict=True))
    graph = csr_matrix((lengths, (starts, stops)), (numbers.size,) * 2)
    return np.reshape(csgraph.dijkstra(graph, directed=False, indices=numbers[start]), numbers.shape)
