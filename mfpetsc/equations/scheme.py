"""What every scheme provides: a problem on one level, with a forward sweep and a layout of the control."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from mfpetsc.arrays import Array, Values, outward
from mfpetsc.errors import BreakdownError, InputError
from mfpetsc.exponential.decomposition import KrylovDecomposition
from mfpetsc.exponential.generator import Generator
from mfpetsc.exponential.propagator import Propagator
from mfpetsc.geometry.survey import Geometry
from mfpetsc.parallel.petsc import Owner
from mfpetsc.space.couplings import Couplings
from mfpetsc.space.level import Level, Setting
from mfpetsc.space.transfer import Transfer

StepWatcher = Callable[[str, int, int], None]
"""Is told the name of a sweep, the steps that it has done, and their total."""
Component = Callable[[int, int, float, Sequence[Array]], Values]
"""Gives a population's control along an axis, at a time and at positions."""


@dataclass(eq=False)
class Trajectory:
    """A forward sweep. `density` is shaped (time, population, *block); `adjoint` is too, once it is known.

    `costs` go by population, and `exited` by population and exit.
    """

    control: Array
    density: Array
    costs: Array
    exited: Array
    adjoint: Array | None = None
    decompositions: list[list[KrylovDecomposition] | None] = field(default_factory=list)

    @property
    def cost(self) -> float:
        return float(self.costs.sum())


class Scheme(Owner, ABC):
    """All methods are collective, and so is building. A control is shaped (time, population, component, *block)."""

    control_shape: tuple[int, ...]
    control_name: str
    """Under which a control is stored."""
    movable: Array
    """The components of a control that can move mass, at each point."""

    def __init__(self, setting: Setting, geometry: Geometry, times: Array, on_step: StepWatcher) -> None:
        super().__init__()
        self.problem, self.team, self.on_step = setting.scope.problem, setting.team, on_step
        self.times, self.steps = times, np.diff(times)
        self.horizon = float(times[-1])
        self.gammas = np.array([own.gamma for own in self.problem.populations])
        self.time_weights = (np.append(self.steps, 0) + np.append(0, self.steps)) / 2
        with self.building():
            self.level = self.own(Level(setting, geometry, times))
            self.grid, self.cells = self.level.grid, self.level.cells
            self.couplings = self.own(Couplings(self.level))
            generators = (
                self.own(Generator(self.grid, population.room.leaks)) for population in self.level.populations
            )
            self.propagators = [self.own(Propagator(each, self.problem.solver.exponential)) for each in generators]
        self.bounds: tuple[Array, Array] | None = None
        """Of the control, shaped to broadcast over one time's."""
        if any(own.control_bounds for own in self.problem.populations):
            ends = np.transpose([own.control_bounds or (-np.inf, np.inf) for own in self.problem.populations])
            self.bounds = self.level.by_population(ends[0])[:, None], self.level.by_population(ends[1])[:, None]

    @contextmanager
    def setting_up(self) -> Iterator[None]:
        """For a subclass's constructor, in which no control is to blame yet for a value that is not finite."""
        with self.building():
            yield
            try:
                self.team.check()
            except BreakdownError as error:
                raise InputError(str(error)) from None

    @property
    def adds_noise(self) -> bool:
        """Whether the entropy fix acts anywhere."""
        return False

    @abstractmethod
    def forward(self, control: Array) -> Trajectory:
        """The density under a control, and the cost J."""

    @abstractmethod
    def sample_control(self, component: Component) -> Array:
        """The control with these values."""

    def from_edges(self, on_edges: Array) -> Array:
        """The control that does what one on the edges would, as format 1 has it. Any axes may stand in front."""
        return on_edges

    def to_edges(self, control: Array) -> Array:
        return control

    def net_control(self, trajectory: Trajectory) -> Array:
        """u at the grid points, for each of the control's times: shaped (time, population, axis, *block)."""
        return trajectory.control

    def control_at_node(self, trajectory: Trajectory, net: Array, index: int) -> Array:
        """From that, u at a time node."""
        return net[index]

    @cached_property
    def no_control(self) -> Array:
        """u = 0, in no memory."""
        return np.broadcast_to(0.0, self.control_shape)

    @contextmanager
    def transfer_to(self, other: "Scheme") -> Iterator[Callable[[Array], Array]]:
        """What carries a control to another scheme's grid, by way of the edges."""
        with Transfer(self.grid, self.cells.open, self.times, other.grid, other.cells.open, other.times) as transfer:
            yield lambda control: other.from_edges(transfer(self.to_edges(control)))

    def within_bounds(self, control: Array) -> Array:
        return control if self.bounds is None else np.clip(control, *outward(self.bounds, control.dtype))

    @property
    def allows_no_control(self) -> bool:
        return self.bounds is None or bool((self.bounds[0] <= 0).all() and (self.bounds[1] >= 0).all())

    @property
    def has_initial_control(self) -> bool:
        return not all(term.is_zero for own in self.problem.populations for term in own.initial_control)

    def initial_control(self) -> Array:
        """`control.initial`, within the bounds."""
        if not self.has_initial_control and self.allows_no_control:
            return self.no_control
        components = [list(map(own.at_points, own.definition.initial_control)) for own in self.level.populations]
        bounds = [own.control_bounds or (-np.inf, np.inf) for own in self.problem.populations]
        control = self.sample_control(lambda p, axis, time, _: np.clip(components[p][axis](time), *bounds[p]))
        self.team.check()
        return control
