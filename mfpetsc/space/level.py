"""A problem on one grid: what the parts of a model and the schemes are built on."""

from collections.abc import Sequence
from dataclasses import dataclass

from mfpetsc.arrays import Array, Values
from mfpetsc.geometry.survey import Geometry
from mfpetsc.parallel.petsc import Owner
from mfpetsc.parallel.team import Team
from mfpetsc.problem.definition.scope import Scope
from mfpetsc.problem.expressions.terms import Term
from mfpetsc.space.cells import Cells
from mfpetsc.space.coefficients import Coefficient, initial_density
from mfpetsc.space.grid import Grid
from mfpetsc.space.kernels.kernel import Kernel

_FLOOR = 1e-12


@dataclass(frozen=True)
class Setting:
    """What all levels of a run share. `layout` gives the ranks per axis.

    `slices` is how many densities of the problem's own size one sweep may keep.
    """

    scope: Scope
    kernel: Kernel
    team: Team
    layout: tuple[int, ...]
    slices: int


class Level(Owner):
    """With `averaged`, ρ₀ is averaged over the cells and not sampled at the points. Collective."""

    def __init__(self, setting: Setting, geometry: Geometry, times: Array, *, averaged: bool) -> None:
        super().__init__()
        self.scope, self.kernel, self.team = setting.scope, setting.kernel, setting.team
        self.problem, self.geometry, self.times = self.scope.problem, geometry, times
        with self.building():
            self.grid = self.own(Grid(geometry.mesh, self.team, setting.layout))
            self.cells = Cells(self.grid, geometry, self.problem.exits)
            self.initial = initial_density(self.scope, self.grid, self.cells, averaged=averaged)
        self.mass = self.integrate(self.initial)
        self.initial_peak = self.team.max(float(self.initial.max()))
        self.typical_density = self.mass / self.integrate(1.0)
        self.floor = _FLOOR * self.typical_density
        """The least density that a user's sqrt or log sees. The state itself is never clipped."""

    def integrate(self, values: Values) -> float:
        return self.team.sum(float((values * self.cells.volume).sum()))

    def at_points(self, term: Term) -> Coefficient:
        return Coefficient(term, self.scope, self.grid.positions, self.cells.free, self.team)

    def on_edges(self, terms: Sequence[Term]) -> list[Coefficient]:
        """Each axis's term, on the edges along that axis."""
        return [
            Coefficient(terms[axis], self.scope, self.grid.edge_positions(axis), self.cells.open[axis], self.team)
            for axis in self.grid.axes
        ]
