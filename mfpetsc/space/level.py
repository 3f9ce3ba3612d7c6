"""A problem on one grid: what the parts of a model and the schemes are built on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mfpetsc.arrays import Array, Values
from mfpetsc.geometry.normalising import averaging_scope
from mfpetsc.geometry.survey import Geometry
from mfpetsc.geometry.timeline import Timeline
from mfpetsc.parallel.petsc import Owner
from mfpetsc.parallel.team import Team
from mfpetsc.problem.definition.schema import Specification
from mfpetsc.problem.definition.scope import Scope
from mfpetsc.problem.expressions.terms import Term
from mfpetsc.space.cells import Cells
from mfpetsc.space.coefficients import Coefficient, initial_density
from mfpetsc.space.grid import Grid
from mfpetsc.space.kernels.kernel import Kernel
from mfpetsc.space.sites import Sites

_FLOOR = 1e-12


@dataclass(frozen=True)
class Setting:
    """What all levels of a run share. `layout` gives the ranks per axis.

    `slices` is how many densities of the problem's own size one sweep may keep. `Sites` explains the last two.
    """

    scope: Scope
    kernel: Kernel
    team: Team
    layout: tuple[int, ...]
    slices: int
    timeline: Timeline
    averaged: bool
    lean: float = 0.0


def make_setting(
    problem: Specification,
    geometry: Geometry,
    team: Team,
    layout: tuple[int, ...],
    slices: int,
    *,
    averaged: bool,
    simulating: bool,
) -> Setting:
    scope = averaging_scope(problem, geometry) if averaged else Scope(problem)
    timeline = Timeline(scope, problem.initial_control if simulating else ())
    return Setting(scope, Kernel(problem.interaction, scope), team, layout, slices, timeline, averaged)


class Level(Owner):
    """Collective."""

    def __init__(self, setting: Setting, geometry: Geometry, times: Array) -> None:
        super().__init__()
        self.kernel, self.team, self.problem = setting.kernel, setting.team, setting.scope.problem
        self.geometry, self.times = geometry, times
        # Each level normalises the fields for itself, so that the error of that shows between levels too.
        is_own = geometry.mesh == self.problem.mesh or not setting.averaged
        self.scope = setting.scope if is_own else averaging_scope(self.problem, geometry)
        with self.building():
            self.grid = self.own(Grid(geometry.mesh, self.team, setting.layout))
            self.cells = Cells(self.grid, geometry, self.problem.exits)
            points = Sites(self.scope, geometry, self.grid.box, self.cells.free, setting.averaged)
            self.initial = initial_density(points, self.cells, self.team)
        self.mass = self.integrate(self.initial)
        self.initial_peak = self.team.max(float(self.initial.max()))
        self.typical_density = self.mass / self.integrate(1.0)
        self.floor = _FLOOR * self.typical_density
        """The least density that a user's sqrt or log sees. The state itself is never clipped."""
        self._points = replace(points, density=0.37 * self.initial_peak, lean=setting.lean)

    def integrate(self, values: Values) -> float:
        return self.team.sum(float((values * self.cells.volume).sum()))

    def at_points(self, term: Term, *, harmonic: bool = False) -> Coefficient:
        return Coefficient(term, self._points, self.team, harmonic=harmonic)

    def on_edges(self, terms: Sequence[Term]) -> list[Coefficient]:
        """Each axis's term, on the edges along that axis."""
        return [
            Coefficient(terms[axis], replace(self._points, counts=self.cells.open[axis], across=axis), self.team)
            for axis in self.grid.axes
        ]

    def narrow_terms(self) -> list[Term]:
        """Those of the terms in use that have a peak or a dip which the cells' averages lose."""
        found = self._points.found
        narrow = [(roughness.at(None)[1] & self.cells.free).any() for roughness, _ in found.values()]
        return [term for term, flag in zip(found, self.team.max(np.array(narrow, float)), strict=True) if flag]

    def is_rough(self, terms: Sequence[Term] | None = None) -> bool:
        """Whether any of these terms, or else of those in use, is averaged anywhere."""
        found = self._points.found
        return bool(self.team.max(float(any(found[term][0].rough.any() for term in terms or found if term in found))))
