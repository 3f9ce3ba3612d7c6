"""A term with an expression for each axis, on the edges along it, that may depend on the coupling."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mfpetsc.arrays import Array, Values
from mfpetsc.model.fundamental_diagram import Diagram, Jam
from mfpetsc.model.term import NARROWING, SELECTIVITY, Coefficients, Derivative, Frozen, ModelTerm
from mfpetsc.problem.expressions.terms import Term
from mfpetsc.space.coefficients import Coefficient
from mfpetsc.space.level import DiscretePopulation

_Coupling = dict[str, Values]
_CIRCUMSTANCES = ((0.13, 0.07), (0.57, -0.21), (0.91, 0.37))
"""Times in horizons, and values of the integrals, at which a fundamental diagram is looked for. None is special."""


class EdgeTerm(ModelTerm):
    """It sees no `rho` above the `ceiling`. Collective."""

    plane: int
    """`VELOCITY` or `SELECTIVITY`."""

    def __init__(self, population: DiscretePopulation, terms: Sequence[Term], ceiling: float | None = None) -> None:
        super().__init__(population)
        self._axes: list[_Shared] = []
        for axis, component in enumerate(population.on_edges(terms)):
            kind = _Congested if _densities(population, component) else _Shared
            self._axes += [] if component.is_zero else [kind(population, component, axis, self.plane, ceiling)]
        self.is_congested = any(isinstance(axis, _Congested) for axis in self._axes)
        self.critical_density = min((axis.critical_density for axis in self._axes), default=np.inf)
        self.reads_density = any(axis.component.reads_density for axis in self._axes)
        self.is_steady = all(axis.component.is_steady for axis in self._axes)

    def add(self, frozen: Frozen, coefficients: Coefficients) -> None:
        for axis in self._axes:
            axis.add(frozen, coefficients)

    def pull_back(self, frozen: Frozen, sensitivity: Coefficients, derivative: Derivative) -> None:
        for axis in self._axes:
            for name, slope in axis.slopes(frozen, sensitivity).items():
                derivative.slopes[name] = derivative.slopes.get(name, 0.0) + slope * self.cells.per_free_volume


def _densities(population: DiscretePopulation, component: Coefficient) -> list[str]:
    """The names of its coupling that are densities."""
    return [name for name in component.coupled_names if population.level.problem.couplings[name].is_density]


@dataclass(frozen=True, eq=False)
class _Means:
    """The coupling on the edges as it is and as the expression has `seen` it, and the `value` of that."""

    frozen: Frozen
    actual: _Coupling
    seen: _Coupling
    value: Values


class _Shared:
    """One axis, on whose edges all moves have the same value. An edge has the mean coupling of its two cells."""

    critical_density = np.inf

    def __init__(
        self, population: DiscretePopulation, component: Coefficient, axis: int, plane: int, ceiling: float | None
    ) -> None:
        self.component, self._grid, self._axis, self._plane = component, population.grid, axis, plane
        self._ceiling = ceiling
        self._last: _Means | None = None

    def _seen(self, frozen: Frozen, name: str, values: Values) -> Values:
        """A frozen density can be negative. A polynomial needs no floor, which would put a kink in J."""
        if name in self.component.fragile:
            values = np.maximum(values, frozen.coupling.floor(name))
        return np.minimum(values, self._ceiling) if name == "rho" and self._ceiling else values

    def _means(self, frozen: Frozen) -> _Means:
        """They are kept, since `slopes` follows `add`."""
        if self._last is None or self._last.frozen is not frozen:
            actual = {name: frozen.coupling[name] for name in self.component.coupled_names}
            for name, values in actual.items():
                if isinstance(values, np.ndarray):
                    actual[name] = self._grid.blend(values, self._axis, 0.5, 0.5)
            seen = {name: self._seen(frozen, name, values) for name, values in actual.items()}
            self._last = _Means(frozen, actual, seen, self.component(frozen.time, seen))
        return self._last

    def add(self, frozen: Frozen, coefficients: Coefficients) -> None:
        coefficients.by_axis[self._axis, self._plane] += self._means(frozen).value

    def slopes(self, frozen: Frozen, sensitivity: Coefficients) -> dict[str, Array]:
        """Of J in each cell's coupling."""
        return self._through_means(frozen, sensitivity.by_axis[self._axis, self._plane], {})

    def _through_means(self, frozen: Frozen, by_value: Array, by_seen: Mapping[str, Array]) -> dict[str, Array]:
        means, slopes = self._means(frozen), {}
        for name, seen in means.seen.items():
            slope = by_value * self.component.slope(frozen.time, means.seen, name)
            slope = _where_seen(slope + by_seen[name] if name in by_seen else slope, seen, means.actual[name])
            slopes[name] = self._grid.blend(slope, self._axis, 0.5, 0.5, -1)
        return slopes


def _where_seen(slope: Array, seen: Values, actual: Values) -> Array:
    return slope if seen is actual else slope * np.equal(seen, actual)


@dataclass(frozen=True, eq=False)
class _Sides:
    """What an edge's two cells have `seen`, and their `values`. `peak` is the coupling of v(c)."""

    frozen: Frozen
    seen: list[_Coupling]
    values: Array
    peak: _Coupling
    jam: tuple[Array, Array] | None
    """Both densities, and v(c)."""


class _Congested(_Shared):
    """One axis, along which an upwind move has the value at its own cell's densities, but for what a `Jam` changes."""

    def __init__(
        self, population: DiscretePopulation, component: Coefficient, axis: int, plane: int, ceiling: float | None
    ) -> None:
        super().__init__(population, component, axis, plane, ceiling)
        self._densities = _densities(population, component)
        self._integrals = [name for name in component.coupled_names if name not in self._densities]
        self._alone: _Coupling = dict.fromkeys(self._densities, np.full(self._grid.shape, population.floor))
        self._last_sides: _Sides | None = None
        self._diagram: Diagram | None = None
        self._peak_value: Array | None = None
        if "rho" in self._densities:
            circumstances = _CIRCUMSTANCES if component.uses_time or self._integrals else _CIRCUMSTANCES[:1]
            laws = [partial(self._law, time * population.level.times[-1], value) for time, value in circumstances]
            is_open, is_alone = population.cells.open[axis], len(self._densities) == 1
            with np.errstate(all="ignore"):
                found = Diagram.find(
                    laws, (population.least_peak, population.initial_peak), is_open, is_alone, plane != SELECTIVITY
                )
            least = found.critical[found.is_peaked].min(initial=np.inf)
            lowered, moves = population.team.max(np.array([-least, not found.is_fixed]))
            self.critical_density = -float(lowered)
            has_walkers = population.level.problem.has_walkers
            self._diagram = replace(found, is_fixed=not moves, is_cautious=has_walkers) if lowered > -np.inf else None

    def _law(self, time: float, integral: float, density: Array) -> tuple[Array, Array]:
        integrals = dict.fromkeys(self._integrals, np.full(density.shape, integral))
        return self.component.probe(time, self._alone | integrals | {"rho": density})

    def _at_peak(self, time: float, coupling: _Coupling) -> Array:
        if self._peak_value is None or self.component.uses_time or self._integrals:
            self._peak_value = self._grid.zeros + self.component(time, coupling)
        return self._peak_value

    def _sides(self, frozen: Frozen) -> _Sides:
        if self._last_sides is None or self._last_sides.frozen is not frozen:
            grid, diagram, shared = self._grid, self._diagram, self._means(frozen).seen
            own = {name: self._seen(frozen, name, frozen.coupling[name]) for name in self._densities}
            beyond = {name: grid.ahead(np.asarray(values), self._axis) for name, values in own.items()}
            seen, values, peak, jam = [shared | own, shared | beyond], np.empty((2, *grid.shape)), {}, None
            values[0], values[1] = (self.component(frozen.time, side) for side in seen)
            if diagram and (not diagram.is_fixed or max(np.max(side["rho"]) for side in seen) > diagram.onset):
                peak = shared | self._alone | {"rho": diagram.critical}
                jam = np.array([side["rho"] for side in seen]), self._at_peak(frozen.time, peak)
            self._last_sides = _Sides(frozen, seen, values, peak, jam)
        return self._last_sides

    def add(self, frozen: Frozen, coefficients: Coefficients) -> None:
        assert coefficients.congestion is not None
        super().add(frozen, coefficients)
        sides, (ahead, behind) = self._sides(frozen), coefficients.congestion[self._axis]
        planes = np.zeros((2, 1 + bool(self._diagram), *self._grid.shape))
        np.subtract(sides.values, self._means(frozen).value, out=planes[:, 0])
        if sides.jam and self._diagram:
            self._diagram.add_jams(planes, sides.values, *sides.jam)
        for face, own in ((ahead, planes[0]), (behind, self._grid.behind(planes[1], self._axis))):
            for plane, values in zip((self._plane, NARROWING), own, strict=False):
                face[plane] += values

    def slopes(self, frozen: Frozen, sensitivity: Coefficients) -> dict[str, Array]:
        assert sensitivity.congestion is not None
        sides, grid, axis = self._sides(frozen), self._grid, self._axis
        planes = sensitivity.congestion[axis][:, [self._plane, NARROWING]]
        planes[1] = grid.ahead(planes[1], axis)
        by_values, by_density, by_peak = planes[:, 0].copy(), np.zeros(sides.values.shape), np.zeros(grid.shape)
        by_mean = sensitivity.by_axis[axis, self._plane] - by_values[0] - by_values[1]
        if jam := sides.jam and self._diagram and Jam(self._diagram, sides.jam[0], sides.values, sides.jam[1]):
            pulled = jam.pull_back(*planes.reshape(2, 2, -1)[..., jam.edges].swapaxes(0, 1))
            by_density.reshape(2, -1)[:, jam.edges], by_values.reshape(2, -1)[:, jam.edges], by_peak.flat[jam.edges] = (
                pulled
            )

        def by_sides(name: str) -> list[Array]:
            slope = partial(self.component.slope, frozen.time, name=name)
            return [by_value * slope(side) for by_value, side in zip(by_values, sides.seen, strict=True)]

        by_integrals = {name: np.add(*by_sides(name)) for name in self._integrals}
        for name in self._integrals if jam else ():
            by_integrals[name] += by_peak * self.component.slope(frozen.time, sides.peak, name)
        slopes = self._through_means(frozen, by_mean, by_integrals)
        for name in self._densities:
            ahead, behind = by_density + by_sides(name) if jam and name == "rho" else by_sides(name)
            slopes[name] += _where_seen(ahead + grid.behind(behind, axis), sides.seen[0][name], frozen.coupling[name])
        return slopes
