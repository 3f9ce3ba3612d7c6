"""A problem on one grid: what the terms of a model and the schemes are built on."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from mfpetsc.arrays import Array, Values, spread
from mfpetsc.geometry.normalising import averaging_scope
from mfpetsc.geometry.survey import Geometry
from mfpetsc.geometry.timeline import Timeline
from mfpetsc.parallel.petsc import Owner
from mfpetsc.parallel.team import Team
from mfpetsc.problem.definition.schema import Specification
from mfpetsc.problem.definition.scope import Scope
from mfpetsc.problem.expressions.terms import Term
from mfpetsc.space.cells import Cells
from mfpetsc.space.coefficients import Coefficient, given_density
from mfpetsc.space.grid import Grid
from mfpetsc.space.kernels.kernel import Kernel
from mfpetsc.space.room import Room
from mfpetsc.space.sites import Sites
from mfpetsc.space.spool import allocate

_FLOOR = 1e-12


@dataclass(frozen=True)
class Setting:
    """What all levels of a run share. `layout` gives the ranks per axis.

    `slices` is how many densities of the problem's own size one sweep may keep. σ² is raised to `least_noise` along
    the axes that a control acts on. `Noise` explains `has_entropy_fix`. `Sites` explains `averaged` and
    `lean`. Large fields over time go to the folder `scratch`, if there is one. `spare` bytes of a rank may go to a
    factorisation.
    """

    scope: Scope
    kernels: Mapping[Term, Kernel]
    team: Team
    layout: tuple[int, ...]
    slices: int
    timeline: Timeline
    averaged: bool
    lean: float = 0.0
    least_noise: float = 0.0
    has_entropy_fix: bool = False
    scratch: Path | None = None
    spare: float = np.inf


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
    controls = [control.initial for population in problem.populations for control in population.controls]
    timeline = Timeline(scope, controls if simulating else ())
    kernels = {population.interaction: Kernel(population.interaction, scope) for population in problem.populations}
    for name, coupled in problem.couplings.items():
        if coupled.kernel and name in problem.used_names:
            kernels[coupled.kernel] = Kernel(coupled.kernel, scope, pulls=False)
    return Setting(scope, kernels, team, layout, slices, timeline, averaged)


class Level(Owner):
    """Arrays of all populations have those as their first axis. Collective."""

    def __init__(self, setting: Setting, geometry: Geometry, times: Array) -> None:
        super().__init__()
        self.setting, self.team, self.problem = setting, setting.team, setting.scope.problem
        self.geometry, self.times = geometry, times
        # Each level normalises the fields for itself, so that the error of that shows between levels too.
        is_own = geometry.mesh == self.problem.mesh or not setting.averaged
        self.scope = setting.scope if is_own else averaging_scope(self.problem, geometry)
        with self.building():
            self.grid = self.own(Grid(geometry.mesh, self.team, setting.layout))
            self.cells = Cells(self.grid, geometry)
            self.points = Sites(self.scope, geometry, self.grid.box, self.cells.free, setting.averaged)
            self.populations = [DiscretePopulation(self, index) for index in range(len(self.problem.populations))]
        self.masses = np.array([population.mass for population in self.populations])
        self.mass = float(self.masses.sum())
        self.initial = np.array([population.initial for population in self.populations])
        self.holding = np.array([population.room.holding for population in self.populations])
        self.per_volume = np.array([population.room.per_volume for population in self.populations])
        self.typical_density = self.by_population([population.typical_density for population in self.populations])

    def allocate(self, shape: tuple[int, ...]) -> Array:
        """For a field over time, which is written a whole time slice at a time."""
        return allocate(shape, self.setting.scratch, self.team)

    def by_population(self, numbers: Sequence[float] | Array) -> Array:
        """One for each population, shaped to broadcast over the block."""
        return spread(np.array(numbers), len(self.grid.axes))

    def integrate(self, values: Values) -> float:
        return self.team.sum(float((values * self.cells.volume).sum()))

    def integrate_each(self, values: Array) -> Array:
        return self.team.sum(np.tensordot(values, self.cells.volume, len(self.grid.axes)))

    def narrow_terms(self) -> list[Term]:
        """Those of the terms in use that have a peak or a dip which the cells' averages lose."""
        found = self.points.found
        narrow = [(roughness.at(None)[1] & self.cells.free).any() for roughness, _ in found.values()]
        return [term for term, flag in zip(found, self.team.max(np.array(narrow, float)), strict=True) if flag]

    def is_rough(self, terms: Sequence[Term] | None = None) -> bool:
        """Whether any of these terms, or else of those in use, is averaged anywhere."""
        found = self.points.found
        return bool(self.team.max(float(any(found[term][0].rough.any() for term in terms or found if term in found))))


class DiscretePopulation:
    """One population on a level. `final` is its final density, if it has one. Collective."""

    def __init__(self, level: Level, index: int) -> None:
        self.level, self.index, self.definition = level, index, level.problem.populations[index]
        self.grid, self.cells, self.team = level.grid, level.cells, level.team
        self.room = Room(self.grid, self.cells, level.geometry.seen_by(index), level.problem.exits)
        own, points = self.definition, level.points
        self.initial = given_density(own.initial, points, self.cells, self.team, 1.0 if own.normalize else None)
        self.mass = level.integrate(self.initial)
        self.final = given_density(own.final, points, self.cells, self.team, self.mass) if own.final else None
        self.initial_peak = self.team.max(float(self.initial.max()))
        self.typical_density = self.mass / level.integrate(1.0)
        self.floor = _FLOOR * self.typical_density
        """The least density that a user's sqrt or log sees. The state itself is never clipped."""
        self._points = replace(points, density=0.37 * self.initial_peak, lean=level.setting.lean)

    def at_points(self, term: Term, *, harmonic: bool = False) -> Coefficient:
        return Coefficient(term, self._points, self.team, harmonic=harmonic)

    def on_edges(self, terms: Sequence[Term]) -> list[Coefficient]:
        """Each axis's term, on the edges along that axis."""
        return [
            Coefficient(terms[axis], replace(self._points, counts=self.cells.open[axis], across=axis), self.team)
            for axis in self.grid.axes
        ]
