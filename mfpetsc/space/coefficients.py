"""The model's terms at the points or edges of one rank."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from mfpetsc.arrays import Array, Values
from mfpetsc.errors import BreakdownError, Error, InputError
from mfpetsc.parallel.team import Team
from mfpetsc.problem.definition.scope import Scope, describe_point
from mfpetsc.problem.expressions import calculus
from mfpetsc.problem.expressions.calculus import Variables
from mfpetsc.problem.expressions.convexity import is_convex
from mfpetsc.problem.expressions.spellings import POINT_MASS
from mfpetsc.problem.expressions.terms import Term
from mfpetsc.space.cells import Cells
from mfpetsc.space.grid import Grid
from mfpetsc.space.means import Means
from mfpetsc.space.sites import Sites

_NOTHING: Variables = {}
_KEPT_BYTES = 1e8
"""For the averages of a term whose rough cells move, which are found anew for each time."""


class Coefficient:
    """A term at fixed sites, of which all that depends neither on t nor on the coupling is worked out once.

    Values broadcast over the block. Faults are deferred to the team, and give zeros meanwhile. Building is collective.
    """

    def __init__(self, term: Term, sites: Sites, team: Team, *, harmonic: bool = False) -> None:
        self.term, self.is_zero = term, term.is_zero
        self.uses_time = "t" in term.names
        self.coupled_names = sorted(term.names & sites.scope.problem.couplings.keys())
        self.reads_density = not {price.name for price in sites.scope.problem.prices}.issuperset(self.coupled_names)
        """Whether any of them follows from the flow. Prices are taken as given."""
        self.is_steady = not (self.uses_time or self.coupled_names)
        self.fragile = [name for name in self.coupled_names if calculus.degree(term.node, {name: 1}) == np.inf]
        """Those that it may not be defined for, if they are negative."""
        self._sites, self._team, self._harmonic = sites, team, harmonic
        self._means, self._by_time = Means(Term("", calculus.constant(0.0)), sites, None, False), dict[float, Means]()
        moves = False
        with team.locally():
            moves = sites.averaged and sites.roughness(term)[1]
        self._moves = self.uses_time and bool(team.max(float(moves)))
        with team.locally():
            self._means = Means(term, replace(sites, averaged=False) if self._moves else sites, None, harmonic)
        self._fixed: Values | None = None
        if self._means.node.operation == "constant":
            self._fixed = self._checked(self._means.node.value, None)

    def _at(self, time: float) -> Means:
        if not self._moves:
            return self._means
        if time not in self._by_time:
            means = Means(self.term, self._sites, time, self._harmonic)
            if len(self._by_time) * means.nbytes > _KEPT_BYTES:
                self._by_time.popitem()
            self._by_time[time] = means
        return self._by_time[time]

    def __call__(self, time: float, coupling: Variables = _NOTHING) -> Values:
        if self._fixed is not None:
            return self._fixed
        try:
            values = self._at(time)(calculus.evaluate, time, coupling)
        except Error as error:
            self._team.defer(error)
            return 0.0
        return self._checked(values, time, coupling)

    def slope(self, time: float, coupling: Variables, name: str = "rho", *, checked: bool = True) -> Values:
        """The derivative in a name."""
        if name not in self.term.names:
            return 0.0
        try:
            slope = self._at(time)(lambda node, values: calculus.differentiate(node, values, name)[1], time, coupling)
        except Error as error:
            self._team.defer(error)
            return 0.0
        return self._checked(slope, time, coupling, f"its derivative in {name}") if checked else slope

    def probe(self, time: float, coupling: Variables) -> tuple[Array, Array]:
        """The value and its derivative in `rho`, where the coupling need not occur. A fault gives NaN."""
        shape = self._sites.counts.shape
        try:
            means = self._at(time)
            value = means(calculus.evaluate, time, coupling)
            slope = means(lambda node, values: calculus.differentiate(node, values, "rho")[1], time, coupling)
        except Error:
            value = slope = np.nan
        return np.broadcast_to(value, shape), np.broadcast_to(slope, shape)

    def is_convex(self, times: Iterable[float]) -> bool:
        """Whether it is visibly convex in rho, at these times and on every rank. Collective."""
        if set(self.coupled_names) - {"rho"}:
            return False
        convex = True
        with self._team.locally():
            instants = times if self.uses_time else [0.0]
            nodes = (calculus.fold(tree, {"t": t}) for t in instants for tree in self._at(t).trees)
            convex = calculus.is_affine(self._means.node) or all(map(is_convex, nodes))
        return not self._team.max(float(not convex))

    def _checked(self, value: Values, time: float | None, coupling: Variables = _NOTHING, what: str = "it") -> Values:
        if math.isfinite(np.vdot(value, value)) or (finite := np.isfinite(value)).all():  # The first is faster.
            return value
        if (wrong := ~finite & self._sites.counts).any():
            place = describe_point(self._sites.positions, wrong)
            place += "" if time is None else f", t = {time:.6g}"
            place += "".join(
                f", {name} = {np.broadcast_to(coupling[name], wrong.shape)[wrong][0]:.3g}" for name in coupling
            )
            message = f"{self.term.label}: {what} is not finite at {place}. Guard it with max, min or where"
            self._team.defer((InputError if time is None else BreakdownError)(message))
        return np.where(finite, value, 0.0)


def given_density(
    term: Term, sites: Sites, cells: Cells, team: Team, mass: float | None, may_be_empty: bool = False
) -> Array:
    """An initial or a final density at the points, scaled to a `mass` if there is one. Collective."""
    density = Coefficient(term, sites, team)(0.0) * cells.free
    scale = team.max(density.max())
    if (density < 0).any():  # An average may be negative where a file that is checked at the points is not.
        with team.locally():
            counted = cells.free & (sites.geometry.cuts.centred[sites.box] if sites.geometry.cuts else True)
            if (negative := counted & (sites.scope.sample(term, sites.positions) < -1e-12 * max(scale, 0))).any():
                place = describe_point(sites.positions, negative)
                raise InputError(f"{term.label}: it is negative at {place}. A density is not; try max(..., 0)")
        density = density.clip(0) if sites.averaged else density
    team.check()
    found = team.sum(float(np.vdot(density, cells.volume)))
    if found == 0 and may_be_empty:
        return density
    if not found > 0:
        raise InputError(
            f"{term.label}: it is zero at every free grid point. "
            f"Put mass inside domain.bounds and outside obstacles, or use more points. {POINT_MASS}"
        )
    return density if mass is None else density / (found / mass)


def sampling_error(term: Term, scope: Scope, grid: Grid, cells: Cells) -> float:
    """How much the mass of a smooth ρ₀'s samples changes, relatively, when they move by half a cell. Collective."""
    if scope.may_jump(term) or scope.people_in(term):
        return 0.0
    masses = []
    for shift in (0.0, 0.5, -0.5):
        positions = grid.positions
        for axis in grid.axes:
            positions = grid.mesh.shifted(positions, axis, shift)
        masses.append(np.vdot(np.nan_to_num(scope.sample(term, positions), posinf=0), cells.volume))
    at_points, above, below = grid.team.sum(np.array(masses))
    return float(abs((above + below) / 2 - at_points) / at_points)
