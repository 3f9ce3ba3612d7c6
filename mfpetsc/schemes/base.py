"""What every scheme provides: a problem on one grid, with a forward and a backward sweep."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import BreakdownError, InputError
from ..exponential.generator import Generator
from ..exponential.propagator import Propagator
from ..parallel.petsc import Owner
from ..parallel.team import Team
from ..problem.geometry import Geometry
from ..problem.terms import Term
from ..space.cells import Cells
from ..space.coefficients import Coefficient, initial_density
from ..space.grid import Grid
from ..space.kernels import build_interaction
from ..space.kernels.base import Placement
from ..space.kernels.kernel import Kernel


@dataclass(eq=False)
class Trajectory:
    """A forward sweep. `density` is shaped (time, *block); `adjoint` is too, once it is known."""

    control: Array
    density: Array
    cost: float
    exited: Array
    adjoint: Array | None = None
    traces: list[Any] | None = None


class Scheme(Owner, ABC):
    """All methods are collective, and so is building. The layout of a control is the scheme's own."""

    order: int
    """In time."""
    placement: Placement
    control_shape: tuple[int, ...]

    def __init__(self, kernel: Kernel, geometry: Geometry, times: Array, team: Team, layout: tuple[int, ...]) -> None:
        super().__init__()
        self.scope, self.problem, self.team = kernel.scope, kernel.scope.problem, team
        self.geometry, self.times, self.steps = geometry, times, np.diff(times)
        self.time_weights = (np.append(self.steps, 0) + np.append(0, self.steps)) / 2
        self.trace_bytes = 0.0
        """What a forward sweep may spend on keeping its Krylov bases for the backward one."""
        self.on_step: Callable[[str, int, int], None] = lambda sweep, done, total: None
        with self.building():
            self.grid = grid = self.own(Grid(geometry.mesh, team, layout))
            self.cells = Cells(grid, geometry, self.problem.exits)
            self.initial = initial_density(self.scope, grid, self.cells, averaged=self.placement.averaged)
            self.mass = self.integrate(self.initial)
            self.typical_density = self.mass / self.integrate(1.0)
            self.interaction = build_interaction(kernel, grid, self.placement)
            if self.interaction:
                self.own(self.interaction)
            self.generator = self.own(Generator(grid, self.cells.leaks))
            self.propagator = self.own(Propagator(self.generator, self.problem.solver.exponential))
            self._set_up()
            try:
                team.check()
            except BreakdownError as error:  # No control is to blame yet.
                raise InputError(str(error)) from None

    @abstractmethod
    def _set_up(self) -> None:
        """Make the scheme's own coefficients and operators, and evaluate them at the start."""

    @abstractmethod
    def forward(self, control: Array) -> Trajectory:
        """The density under a control, and the cost J."""

    @abstractmethod
    def backward(self, trajectory: Trajectory) -> Any:
        """Fill in the trajectory's adjoint, and return what the scheme's optimiser needs."""

    @abstractmethod
    def sample_control(self, component: Callable[[int, float, Sequence[Array]], Any]) -> Array:
        """The control with the values `component(axis, time, positions)`."""

    @abstractmethod
    def control_at_points(self, control: Array, index: int) -> Array:
        """The control at time node `index` and at the grid points, shaped (axis, *block)."""

    def coefficient(
        self, term: Term, positions: Sequence[Array] | None = None, counts: Array | None = None
    ) -> Coefficient:
        """A term at `positions`, which are the grid points unless given."""
        counts = self.cells.free if counts is None else counts
        return Coefficient(term, self.scope, positions or self.grid.positions, counts, self.team)

    def integrate(self, values: Any) -> float:
        return self.team.sum(float((values * self.cells.volume).sum()))

    @cached_property
    def no_control(self) -> Array:
        """u = 0, in no memory."""
        return np.broadcast_to(0.0, self.control_shape)

    def within_bounds(self, control: Any) -> Any:
        bounds = self.problem.control_bounds
        return control if bounds is None else np.clip(control, *bounds)

    def initial_control(self) -> Array:
        """`control.initial`, within the bounds."""
        terms = self.problem.initial_control
        if all(term.is_zero for term in terms) and self.within_bounds(0.0) == 0:
            return self.no_control
        components: dict[int, Coefficient] = {}

        def component(axis: int, time: float, positions: Sequence[Array]) -> Any:
            if axis not in components:
                components[axis] = self.coefficient(terms[axis], positions, self.cells.area[axis] > 0)
            return self.within_bounds(components[axis](time))

        control = self.sample_control(component)
        self.team.check()
        return control
