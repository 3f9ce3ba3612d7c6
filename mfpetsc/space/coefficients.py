"""The model's terms at the points or edges of one rank."""

from collections.abc import Iterable, Sequence

import numpy as np

from mfpetsc.arrays import Array, Index, Values
from mfpetsc.errors import BreakdownError, Error, InputError
from mfpetsc.parallel.team import Team
from mfpetsc.problem.definition.scope import Scope, describe_point
from mfpetsc.problem.expressions import calculus
from mfpetsc.problem.expressions.convexity import is_convex
from mfpetsc.problem.expressions.terms import Term
from mfpetsc.space.averaging import average_jumps
from mfpetsc.space.cells import Cells
from mfpetsc.space.grid import Grid


class Coefficient:
    """A term at fixed positions, of which all that depends on neither t nor rho is worked out once.

    Values broadcast over the block. They need be finite only where `counts` is true. Faults are
    deferred to the team, and give zeros meanwhile.
    """

    def __init__(self, term: Term, scope: Scope, positions: Sequence[Array], counts: Array, team: Team) -> None:
        self.term, self.is_zero = term, term.is_zero
        self.uses_time, self.uses_density = "t" in term.names, "rho" in term.names
        self.is_polynomial = calculus.is_polynomial(term.node)
        self._positions, self._counts, self._team = positions, counts, team
        self._node = calculus.constant(0.0)
        with team.locally():
            self._node = calculus.fold(term.node, scope.variables(term.names, positions))
        self._fixed: Values | None = None
        if self._node.operation == "constant":
            self._fixed = self._checked(self._node.value, None)

    def __call__(self, time: float, density: Array | None = None) -> Values:
        if self._fixed is not None:
            return self._fixed
        try:
            return self._checked(
                calculus.evaluate(self._node, {"t": time, "rho": 0.0 if density is None else density}), time, density
            )
        except Error as error:
            self._team.defer(error)
            return 0.0

    def slope(self, time: float, density: Array, *, checked: bool = True) -> Values:
        """The derivative in rho."""
        if not self.uses_density:
            return 0.0
        try:
            slope = calculus.differentiate(self._node, {"t": time, "rho": density})[1]
        except Error as error:
            self._team.defer(error)
            return 0.0
        return self._checked(slope, time, density, "its derivative in rho") if checked else slope

    def is_convex(self, times: Iterable[float]) -> bool:
        """Whether it is visibly convex in rho, at these times and on every rank. Collective."""
        convex = True
        with self._team.locally():
            nodes = (calculus.fold(self._node, {"t": t}) for t in times) if self.uses_time else [self._node]
            convex = calculus.is_affine(self._node) or all(map(is_convex, nodes))
        return not self._team.max(float(not convex))

    def _checked(self, value: Values, time: float | None, density: Array | None = None, what: str = "it") -> Values:
        finite = np.isfinite(value)
        if finite.all():
            return value
        if (wrong := ~finite & self._counts).any():
            place = describe_point(self._positions, wrong)
            place += "" if time is None else f", t = {time:.6g}"
            if self.uses_density and density is not None:
                place += f", rho = {np.broadcast_to(density, wrong.shape)[wrong][0]:.3g}"
            message = f"{self.term.label}: {what} is not finite at {place}. Guard it with max, min or where"
            self._team.defer((InputError if time is None else BreakdownError)(message))
        return np.where(finite, value, 0.0)


def sampling_error(scope: Scope, grid: Grid, cells: Cells) -> float:
    """How much the mass of a smooth ρ₀ changes, relatively, when the points move by half a cell. Collective."""
    if scope.may_jump(scope.problem.initial):
        return 0.0
    masses = []
    for shift in (0.0, 0.5, -0.5):
        positions = grid.positions
        for axis in grid.axes:
            positions = grid.mesh.shifted(positions, axis, shift)
        masses.append(np.vdot(np.nan_to_num(scope.sample(scope.problem.initial, positions), posinf=0), cells.volume))
    at_points, above, below = grid.team.sum(np.array(masses))
    return float(abs((above + below) / 2 - at_points) / at_points)


def initial_density(scope: Scope, grid: Grid, cells: Cells, *, averaged: bool) -> Array:
    """ρ₀ at the points or, if `averaged`, over the cells in which it jumps. Collective."""
    problem, team = scope.problem, grid.team
    term = problem.initial
    density = Coefficient(term, scope, grid.positions, cells.free, team)(0.0) * cells.free
    scale = team.max(density.max())
    if (negative := density < -1e-12 * max(scale, 0)).any():
        place = describe_point(grid.positions, negative)
        team.defer(InputError(f"{term.label}: it is negative at {place}. A density is not; try max(..., 0)"))
    if averaged and scope.may_jump(term):
        centres = grid.flat(grid.positions)

        def sample(offsets: Sequence[Values], chosen: Index) -> Array:
            mesh = grid.mesh
            positions = [mesh.confined(centres[a][chosen] + offsets[a] * mesh.spacing[a], a) for a in grid.axes]
            return np.nan_to_num(scope.sample(term, positions), posinf=0).clip(0)

        with team.locally():
            density = average_jumps(sample, density.ravel(), len(centres), scale).reshape(grid.shape) * cells.free
    team.check()
    mass = team.sum(float(np.vdot(density, cells.volume)))
    if not mass > 0:
        raise InputError(
            f"{term.label}: it is zero at every free grid point. "
            "Put mass inside domain.bounds and outside obstacles, or use more points"
        )
    return density / mass if problem.normalize else density
