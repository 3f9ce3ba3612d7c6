"""What every scheme provides: a problem on one level, with a forward sweep and a layout of the control."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from mfpetsc.arrays import Array, Values, outward
from mfpetsc.errors import BreakdownError, InputError
from mfpetsc.exponential.decomposition import KrylovDecomposition
from mfpetsc.exponential.generator import Generator
from mfpetsc.exponential.propagator import Propagator
from mfpetsc.geometry.survey import Geometry
from mfpetsc.model.control_set import GREAT
from mfpetsc.parallel.petsc import Owner
from mfpetsc.problem.expressions.calculus import evaluate
from mfpetsc.space.couplings import Couplings
from mfpetsc.space.level import DiscretePopulation, Level, Setting

StepWatcher = Callable[[str, int, int], None]
"""Is told the name of a sweep, the steps that it has done, and their total."""
Component = Callable[[int, int, float, Sequence[Array]], Values]
"""Gives one of a population's controls, by its index, at a time and at positions."""
BOOKS = BORN, ENTERED, DIED, SWITCHED = range(4)
"""The last is what a population gains by switching, less what it loses."""


@dataclass(eq=False)
class Trajectory:
    """A forward sweep. `density` is shaped (time, population, *block); `adjoint` is too, once it is known.

    `costs` go by population, `exited` by population and exit, `states` by time, and `prices` by step. `exchanged` has
    by population the masses of `BOOKS`. ψ is in the money of t = 0.
    """

    control: Array
    density: Array
    costs: Array
    exited: Array
    adjoint: Array | None = None
    decompositions: list[list[KrylovDecomposition] | None] = field(default_factory=list)
    states: Array | None = None
    prices: Array | None = None
    exchanged: Array | None = None
    departures: tuple[Array, Array] | None = None
    """Times that include the nodes, and what has left by each exit until then."""

    @property
    def cost(self) -> float:
        return float(self.costs.sum())


def _generator(population: DiscretePopulation) -> Generator:
    """Its tallies are the exits', and then that of the deaths."""
    grid, exchange = population.grid, population.definition.exchange
    deaths = [(np.arange(grid.size), np.zeros(grid.size))] if exchange.decays else []
    return Generator(grid, [*population.room.leaks, *deaths], bool(exchange.inflows))


class Scheme(Owner, ABC):
    """All methods are collective, and so is building. A control is shaped (time, population, component, *block)."""

    control_shape: tuple[int, ...]
    control_name: str
    """Under which a control is stored."""
    movable: Array
    """The components of a control that can move mass, at each point."""
    bounds: tuple[Array, Array] | None = None
    """Of the control, shaped to broadcast over one time's."""

    def __init__(self, setting: Setting, geometry: Geometry, times: Array, on_step: StepWatcher) -> None:
        super().__init__()
        self.problem, self.team, self.on_step = setting.scope.problem, setting.team, on_step
        self.times, self.steps = times, np.diff(times)
        self.horizon = float(times[-1])
        self.has_uncontrolled = not (self.problem.prices or self.problem.is_stationary)
        """Whether doing nothing is an answer with a finite cost. It need not clear a market, nor come to rest."""
        self.gammas = np.array([own.gamma or 0.0 for own in self.problem.populations])
        self.time_weights = (np.append(self.steps, 0) + np.append(0, self.steps)) / 2
        with self.building():
            self.level = self.own(Level(setting, geometry, times))
            self.grid, self.cells = self.level.grid, self.level.cells
            self.couplings = self.own(Couplings(self.level))
            generators = (self.own(_generator(population)) for population in self.level.populations)
            self.propagators = [self.own(Propagator(each, self.problem.solver.exponential)) for each in generators]
        self.net_shape = (len(self.steps), len(self.gammas), self.problem.components, *self.grid.shape)
        """That of a control with one value for each name."""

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
        """For each of the control's times, one value of each name at the grid points."""
        return trajectory.control

    def net_step(self, trajectory: Trajectory, k: int) -> Array:
        """One of those times."""
        return trajectory.control[k]

    def control_at_node(self, trajectory: Trajectory, net: Array, index: int) -> Array:
        """From that, those at a time node."""
        return net[index]

    @cached_property
    def scales(self) -> Array:
        """By population, the size of a great change of each control."""
        found = np.zeros(self.net_shape[1:3])
        for scales, own in zip(found, self.problem.populations, strict=True):
            scales[: len(own.axes)] = GREAT * np.array(self.grid.mesh.lengths)[own.axes] / self.horizon
        return found

    @property
    def shown_times(self) -> Array:
        """Those of a result."""
        return self.times[:1] if self.problem.is_stationary else self.times

    @cached_property
    def given_prices(self) -> Array:
        """Those that hold unless a search has others: the initial ones, or those of a replay."""
        return self.prices_from(self.level.setting.prices or {})

    def prices_from(self, stored: Mapping[str, tuple[Array, Array]]) -> Array:
        """By step, from times and values by name. Those that are missing are the initial ones."""
        middles = self.times[:-1] + self.steps / 2
        found = np.zeros((len(middles), len(self.problem.prices)))
        for values, price in zip(found.T, self.problem.prices, strict=True):
            if price.name in stored:
                values[:] = np.interp(middles, *stored[price.name])
            else:
                values[:] = [evaluate(price.initial.node, {"t": time}) for time in middles.tolist()]
        return found

    @cached_property
    def no_control(self) -> Array:
        """u = 0, in no memory."""
        return np.broadcast_to(0.0, self.control_shape)

    def transfer_to(self, other: "Scheme") -> AbstractContextManager[Callable[[Array], Array]]:
        """What carries a control to another scheme's grid."""
        raise NotImplementedError

    def inside(self, control: Array) -> Array:
        """A control nearby at which J is defined to all sides."""
        return control

    def within_bounds(self, control: Array) -> Array:
        return control if self.bounds is None else np.clip(control, *outward(self.bounds, control.dtype))

    @property
    def allows_no_control(self) -> bool:
        return self.bounds is None or bool((self.bounds[0] <= 0).all() and (self.bounds[1] >= 0).all())

    @property
    def has_initial_control(self) -> bool:
        return not all(control.initial.is_zero for own in self.problem.populations for control in own.controls)

    def initial_control(self) -> Array:
        """`control.initial`, within the bounds."""
        if not self.has_initial_control and self.allows_no_control:
            return self.no_control
        starts = [[own.at_points(each.initial) for each in own.definition.controls] for own in self.level.populations]

        def component(p: int, index: int, time: float, _: object) -> Values:
            own = self.problem.populations[p].controls.each[index]
            return np.clip(starts[p][index](time), own.lower, own.upper)

        control = self.sample_control(component)
        self.team.check()
        return control
