"""The velocity s(t, x, ρ) u, and its cost ½γ|u|² per unit of mass and time."""

from collections.abc import Callable, Iterable
from functools import reduce
from operator import iadd

import numpy as np

from mfpetsc.arrays import Array, Values, times
from mfpetsc.loops.flux import effort_share, right_share
from mfpetsc.model.edge_terms import EdgeTerms
from mfpetsc.model.part import Derivative, Frozen, Motion, Part, Sensitivity
from mfpetsc.problem.definition.schema import Population
from mfpetsc.problem.expressions.calculus import evaluate
from mfpetsc.space.level import DiscretePopulation


def _jam_density(own: Population, initial_peak: float) -> float | None:
    """The first zero of s above the initial density, if s depends on ρ alone and changes sign there."""
    selectivity = own.selectivity[0]
    if selectivity.names != {"rho"} or any(other.node != selectivity.node for other in own.selectivity):
        return None
    densities = initial_peak * np.geomspace(1, 1e4, 400)
    for _ in range(6):
        values = np.asarray(evaluate(selectivity.node, {"rho": densities}))
        beyond = np.flatnonzero(values * (values[0] or 1) < 0)
        if not len(beyond):
            return None
        densities = np.linspace(densities[beyond[0] - 1], densities[beyond[0]], 400)
    return float(densities[0])


def _only_control_compresses(own: Population) -> bool:
    """Then, by the maximum principle, the density never passes a jam density."""
    drifts = (own.interaction, *own.drift)
    return all(term.is_zero for term in drifts) and not any(term.names - {"t"} for term in own.sigma)


class Steering(Part):
    """`selectivity` gives s on the edges of each axis. An edge's two cells pay half of its cost each.

    Under a final density they pay by `effort_share`. Where the grid is too coarse for the noise, that keeps J convex in
    density and flux, as its multiplier needs.

    The frozen density can pass a `jam_density` that the true one never does. A ceiling keeps the search from
    packing mass to where s = 1 − ρ, say, is large again and steering cheap.
    """

    def __init__(self, population: DiscretePopulation) -> None:
        super().__init__(population)
        own, self.jam_density = population.definition, None
        with population.team.locally():
            self.jam_density = _jam_density(own, population.initial_peak)
        ceiling = self.jam_density if _only_control_compresses(own) else None
        self.selectivity = EdgeTerms(population, own.selectivity, ceiling)
        self.gamma, self.reads_density = own.gamma, self.selectivity.is_coupled
        self._conductance: list[Values] = []
        self._half_gamma = self.gamma / 2 * population.room.per_volume
        self._per_rise = [
            is_open / (self.gamma * h) for is_open, h in zip(self.cells.open, self.cells.lengths, strict=True)
        ]

    def add(self, frozen: Frozen, motion: Motion) -> None:
        selectivity = self.selectivity(frozen)
        if frozen.control is not None:
            for axis in self.grid.axes:
                motion.velocity[axis] += times(selectivity[axis], frozen.control[axis])
            if self.population.final is not None:
                self._conductance = [motion.conductance(a, h) for a, h in enumerate(self.cells.lengths)]
            motion.rate += self.effort(frozen.control, self._shares(effort_share, frozen, frozen.control))

    def velocity_change(self, frozen: Frozen, other: Frozen) -> Array:
        change = np.zeros(self.cells.area.shape)
        if frozen.control is not None:
            for axis, (before, after) in enumerate(zip(self.selectivity(frozen), self.selectivity(other), strict=True)):
                np.multiply(after - before, frozen.control[axis], out=change[axis])
        return change

    def _shares(self, share: Callable[[Array, Values], Array], frozen: Frozen, control: Array) -> Array | None:
        if not self._conductance:
            return None
        parts = zip(self.selectivity(frozen), control, self._conductance, strict=True)
        return np.array([share(s * u, conductance) for s, u, conductance in parts])

    def effort(self, control: Array, right: Array | None = None) -> Array:
        """½γ|u|² at the points. The cell ahead of an edge pays the share `right` of it, or else half."""
        grid, shares = self.grid, []
        for axis in grid.axes:
            on_edges = np.square(control[axis], dtype=float)
            on_edges *= self.cells.edge_volume[axis]
            if right is None:
                shares.append(grid.blend(on_edges, axis, 0.5, 0.5, -1))
            else:
                shares += [on_edges, grid.blend(on_edges * right[axis], axis, -1.0, 1.0, -1)]
        effort = reduce(iadd, shares)
        effort *= self._half_gamma
        return effort

    def best_control(self, selectivity: Iterable[Values], adjoint: Array) -> Array:
        """u = −s∇ψ/γ, which minimises one agent's cost if ψ is the cost that lies ahead of it. Ignores the bounds."""
        grid, control = self.grid, np.empty(self.cells.area.shape)
        for axis, on_edges in enumerate(selectivity):
            np.multiply(grid.blend(adjoint, axis, 1.0, -1.0), times(on_edges, self._per_rise[axis]), out=control[axis])
        return control

    def pull_back(self, frozen: Frozen, sensitivity: Sensitivity, derivative: Derivative) -> None:
        """It must follow `add` for the same step."""
        control = np.broadcast_to(0.0, derivative.control.shape) if frozen.control is None else frozen.control
        right, stay = self._shares(right_share, frozen, control), sensitivity.rate * self.population.room.per_volume
        mean = self._shares(effort_share, frozen, control) if self.reads_density else None
        by_selectivity = sensitivity.velocity * control if self.reads_density else None
        for axis, selectivity in enumerate(self.selectivity(frozen)):
            volume, occupancy = self.cells.edge_volume[axis], derivative.occupancy[axis]
            rise = 0.0 if right is None else self.grid.blend(stay, axis, -1.0, 1.0)
            on_edges = self.grid.blend(stay, axis, 0.5, 0.5) if right is None else stay + rise * right[axis]
            np.multiply(volume, on_edges, out=occupancy)
            by_control = np.multiply(control[axis], occupancy, out=on_edges)
            by_control *= self.gamma
            by_control += times(selectivity, sensitivity.velocity[axis])
            derivative.control[axis] += by_control
            if right is not None and mean is not None and by_selectivity is not None:
                turn = (right[axis] - mean[axis]) / np.where(selectivity == 0, np.inf, selectivity)
                by_selectivity[axis] += self.gamma * volume * rise * control[axis] ** 2 * turn
        if by_selectivity is not None:
            self.selectivity.pull_back(frozen, by_selectivity, derivative)
