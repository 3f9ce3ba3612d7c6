"""A noise D(ρ) spreads a disturbance with D + ρD′. If a step froze all of the second part, long steps were unstable.

So each edge gets the flux D′ (ρ*_R ρ_L − ρ*_L ρ_R)/h as well. It vanishes at the frozen density ρ*, and makes the step
the linearisation about that, as in a Rosenbrock method. Its rates are never negative. Collective.
"""

from dataclasses import replace

import numpy as np

from mfpetsc.arrays import Array, Values
from mfpetsc.model.noise import diffusion_of
from mfpetsc.model.term import Derivative, Frozen
from mfpetsc.problem.expressions.symbolic import derivative
from mfpetsc.space.level import DiscretePopulation


class Damping:
    def __init__(self, population: DiscretePopulation) -> None:
        own = population.definition
        self._grid, self._cells = population.grid, population.cells
        self.axes = [
            axis
            for axis, term in enumerate(own.sigma)
            if "rho" in term.names and term.names.isdisjoint(own.controls.names)
        ]
        """Those that need it."""
        terms = (diffusion_of(term) for term in own.sigma)
        slopes = [
            replace(term, node=derivative(term.node, "rho" * (axis in self.axes))) for axis, term in enumerate(terms)
        ]
        self._slopes = population.on_edges(slopes) if self.axes else []

    def _on_edges(self, frozen: Frozen, axis: int) -> dict[str, Values]:
        seen = frozen.coupling.seen_by(self._slopes[axis])
        return {
            name: self._grid.blend(own, axis, 0.5, 0.5) if isinstance(own, np.ndarray) else own
            for name, own in seen.items()
        }

    def _conductances(self, frozen: Frozen, axis: int) -> Array:
        """D′ · area/distance, of each edge."""
        slope = np.maximum(self._slopes[axis](frozen.time, self._on_edges(frozen, axis)), 0)
        return slope * self._cells.area[axis] / self._cells.faces[axis, 2]

    def rates(self, frozen: Frozen) -> Array:
        """Shaped (ahead or behind, axis, *block)."""
        grid, density = self._grid, np.maximum(frozen.density, 0)
        rates = np.zeros((2, len(grid.axes), *grid.shape))
        for axis in self.axes:
            conductances = self._conductances(frozen, axis)
            rates[0, axis] = conductances * grid.ahead(density, axis)
            rates[1, axis] = grid.behind(conductances * density, axis)
        return rates * self._cells.per_free_volume

    def pull_back(self, frozen: Frozen, rises: Array, found: Derivative) -> None:
        """`rises` are the integrals of m times those of ψ."""
        grid, cells, density = self._grid, self._cells, np.maximum(frozen.density, 0)
        for axis in self.axes:
            forward, backward = rises[axis] * cells.per_free_volume
            backward, conductances = -grid.ahead(backward, axis), self._conductances(frozen, axis)
            by_density = grid.behind(conductances * forward, axis) + conductances * backward
            slopes = {"rho": by_density * (frozen.density > 0)}
            by_slope = (forward * grid.ahead(density, axis) + backward * density) * (conductances > 0)
            by_slope *= cells.area[axis] / cells.faces[axis, 2]
            seen, on_edges = frozen.coupling.seen_by(self._slopes[axis]), self._on_edges(frozen, axis)
            for name in on_edges:
                slope = grid.blend(by_slope * self._slopes[axis].slope(frozen.time, on_edges, name), axis, 0.5, 0.5, -1)
                slopes[name] = slopes.get(name, 0.0) + slope * np.equal(seen[name], frozen.coupling[name])
            for name, slope in slopes.items():
                found.slopes[name] = found.slopes.get(name, 0.0) + slope * cells.per_free_volume
