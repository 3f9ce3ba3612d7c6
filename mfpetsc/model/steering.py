"""The velocity s(t, x, ρ) u, and its cost ½γ|u|² per unit of mass and time."""

from collections.abc import Iterable

import numpy as np

from mfpetsc.arrays import Array, Values
from mfpetsc.model.part import Derivative, Frozen, Motion, Part, Sensitivity
from mfpetsc.problem.definition.schema import Specification
from mfpetsc.problem.expressions.calculus import evaluate
from mfpetsc.space.level import Level


def _jam_density(problem: Specification, initial_peak: float) -> float | None:
    """The first zero of s above the initial density, if s depends on ρ alone and changes sign there."""
    if problem.selectivity.names != {"rho"}:
        return None
    densities = initial_peak * np.geomspace(1, 1e4, 400)
    for _ in range(6):
        values = np.asarray(evaluate(problem.selectivity.node, {"rho": densities}))
        beyond = np.flatnonzero(values * (values[0] or 1) < 0)
        if not len(beyond):
            return None
        densities = np.linspace(densities[beyond[0] - 1], densities[beyond[0]], 400)
    return float(densities[0])


def _only_control_compresses(problem: Specification) -> bool:
    """Then, by the maximum principle, the density never passes a jam density."""
    drifts = (problem.interaction, *problem.drift)
    return all(term.is_zero for term in drifts) and not problem.sigma.names - {"t"}


class Steering(Part):
    """s sees the mean density of an edge's two cells, which share the edge's cost.

    The frozen density can be negative, and can pass a `jam_density` that the true one never does. A floor keeps
    sqrt and log defined; a polynomial needs none, and it would put a kink in J. A ceiling keeps the search from
    packing mass to where s = 1 − ρ, say, is large again and steering cheap.
    """

    def __init__(self, level: Level) -> None:
        super().__init__(level)
        problem = level.problem
        self.gamma, self.reads_density = problem.gamma, "rho" in problem.selectivity.names
        self._components = level.on_edges([problem.selectivity] * len(level.grid.axes))
        self.jam_density = None
        with level.team.locally():
            self.jam_density = _jam_density(problem, level.initial_peak)
        ceiling = self.jam_density if _only_control_compresses(problem) else None
        self._range = (-np.inf if self._components[0].is_polynomial else level.floor, ceiling or np.inf)
        self._frozen: Frozen | None = None
        self._densities: list[Array] = []
        self._values: list[Values] = []

    def selectivity(self, frozen: Frozen) -> list[Values]:
        """s on the edges of each axis. It is kept, since a step asks for it several times."""
        if frozen is not self._frozen:
            grid, density, self._frozen = self.level.grid, frozen.density, frozen
            if self.reads_density:
                self._densities = [(density + grid.ahead(density, axis)) / 2 for axis in grid.axes]
            seen = [on_edges.clip(*self._range) for on_edges in self._densities]
            self._values = [s(frozen.time, seen[a] if seen else None) for a, s in enumerate(self._components)]
        return self._values

    def add(self, frozen: Frozen, motion: Motion) -> None:
        selectivity = self.selectivity(frozen)
        if frozen.control is not None:
            for axis, u in enumerate(frozen.control):
                motion.velocity[axis] += selectivity[axis] * u
            motion.rate += self.effort(frozen.control)

    def effort(self, control: Array, right: Array | None = None) -> Array:
        """½γ|u|² at the points. The cell ahead of an edge pays the share `right` of it, or else half."""
        grid, cells, effort = self.level.grid, self.level.cells, np.zeros(self.level.grid.shape)
        for axis, u in enumerate(control):
            on_edges = u * u * cells.edge_volume[axis]
            ahead = on_edges * (0.5 if right is None else right[axis])
            effort += on_edges - ahead
            effort += grid.behind(ahead, axis)
        effort *= cells.per_volume
        return self.gamma / 2 * effort

    def best_control(self, selectivity: Iterable[Values], adjoint: Array) -> Array:
        """u = −s∇ψ/γ, which minimises one agent's cost if ψ is the cost that lies ahead of it. Ignores the bounds."""
        grid, control = self.level.grid, np.empty(self.level.cells.area.shape)
        for axis, on_edges in enumerate(selectivity):
            per_rise = on_edges / (self.gamma * grid.mesh.spacing[axis])
            control[axis] = (adjoint - grid.ahead(adjoint, axis)) * per_rise
        control *= self.level.cells.open
        return control

    def pull_back(self, frozen: Frozen, sensitivity: Sensitivity, derivative: Derivative) -> None:
        grid, cells = self.level.grid, self.level.cells
        for axis, selectivity in enumerate(self.selectivity(frozen)):
            derivative.control[axis] += selectivity * sensitivity.velocity[axis]
        if frozen.control is None:
            return
        derivative.control += self.gamma * frozen.control * sensitivity.occupancy
        for axis, density in enumerate(self._densities):
            seen = density.clip(*self._range)
            slope = self._components[axis].slope(frozen.time, seen) * (seen == density)
            half = sensitivity.velocity[axis] * frozen.control[axis] * slope / 2
            derivative.masses += (half + grid.behind(half, axis)) * cells.per_volume
