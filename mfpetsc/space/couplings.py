"""The coupling: what agents depend on of the densities, their integrals, the states and the others' controls."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from mfpetsc.arrays import Array, Values
from mfpetsc.parallel.petsc import Owner
from mfpetsc.problem.definition.schema import CouplingSource
from mfpetsc.problem.expressions.calculus import evaluate
from mfpetsc.problem.expressions.terms import Term
from mfpetsc.space.coefficients import Coefficient
from mfpetsc.space.kernels import build_interaction
from mfpetsc.space.kernels.base import AT_POINTS
from mfpetsc.space.kernels.convolution import OTHERS, as_own
from mfpetsc.space.kernels.kernel import Kernel
from mfpetsc.space.level import Level

Slopes = dict[str, Values]
"""By name, the derivative of a cost in the coupling at a point, per unit of volume."""


@dataclass(frozen=True, eq=False)
class Given:
    """What a coupling holds beside the densities: the states, prices and shared controls, and a step's control."""

    numbers: Mapping[str, float]
    control: Array | None = None
    held: Mapping[tuple[CouplingSource, int], float] = field(default_factory=dict)
    """Values that stand in place of integrals, by their sources and whose density they take."""


@dataclass(frozen=True, eq=False)
class Pulled:
    """Derivatives of J in that: in the `numbers`, and by weight and population in the weighted masses of a cell."""

    numbers: dict[str, float] = field(default_factory=dict)
    charges: dict[tuple[Term, int], Values] = field(default_factory=dict)


class _Integral(Owner):
    """I(x) = ∫ k(x, x′) ρ(x′) dx′ at the points. It is one number if k depends on x′ alone.

    `least` is a floor for a user's sqrt or log if k is never negative, per unit of mass.
    """

    def __init__(self, kernel: Kernel, level: Level) -> None:
        super().__init__()
        self._level, self._map = level, None
        self._weight: Values = 0.0
        if kernel.term.names <= OTHERS:
            self._weight = level.populations[0].at_points(as_own(kernel.term))(0.0)
            level.team.check()
            highest, lowest = level.team.max(np.array([np.max(self._weight), -np.min(self._weight)]))
        else:
            self._map = build_interaction(kernel, level.grid, AT_POINTS)
            highest, lowest = kernel.scale, -kernel.probes[2].min()
            if self._map:
                self.own(self._map)
        self.least = 1e-13 * highest if lowest <= 0 else -np.inf

    def __call__(self, density: Array) -> Values:
        if self._map:
            return self._map.apply(density * self._level.cells.volume)[0]
        return self._level.integrate(self._weight * density)

    def gross(self, density: Array) -> float:
        """Of one that is a number: its value if nothing cancelled."""
        return self._level.integrate(np.abs(self._weight * density))

    def transposed(self, slope: Values) -> Values:
        if self._map:
            return self._map.transposed((slope * self._level.cells.volume)[None])
        return self._weight * self._level.integrate(slope)


class Couplings(Owner):
    """Collective."""

    def __init__(self, level: Level) -> None:
        super().__init__()
        self.level = level
        with self.building():
            kernels = level.setting.kernels.items()
            self.integrals = {term: self.own(_Integral(kernel, level)) for term, kernel in kernels if not kernel.pulls}
            weights = {weight for own in level.problem.populations for weight in level.problem.weights_of(own)}
            ordered = [source.weight for source in level.problem.couplings.values() if source.weight in weights]
            self.weights = {weight: level.populations[0].at_points(weight) for weight in ordered if weight}
        self._typical = [{own.name: own.within(0.5) for own in each.controls} for each in level.problem.populations]
        numbers = {
            name: value for own in self._typical for name, value in own.items() if name in level.problem.couplings
        }
        numbers |= {price.name: float(evaluate(price.initial.node, {"t": 0.0})) for price in level.problem.prices}
        self._trial = Given(numbers | {state.name: state.initial for state in level.problem.states})

    def __call__(
        self, densities: Array, integrated: Array | None = None, given: Given | None = None
    ) -> list["Coupling"]:
        """By population. The integrals may be taken of other densities. What is not `given` has typical values."""
        afar = densities if integrated is None else integrated
        shared = _Shared(self, densities, afar, given or self._trial, dict(given.held if given else {}))
        return [Coupling(shared, index, densities[index], afar[index]) for index in range(len(densities))]

    def source(self, name: str, index: int) -> tuple[CouplingSource, int]:
        """What a name means to a population, and whose density it needs."""
        coupled = self.level.problem.couplings[name]
        return coupled, index if coupled.of is None else coupled.of

    def variables(self, given: Given, index: int) -> dict[str, Values]:
        """The numbers, and a population's controls."""
        if given.control is None:
            return {**self._typical[index], **given.numbers}
        pairs = zip(self.level.problem.populations[index].controls, given.control[index], strict=False)
        return {own.name: np.clip(values, own.lower, own.upper, dtype=float) for own, values in pairs} | {
            **given.numbers
        }


@dataclass(slots=True, eq=False)
class _Shared:
    """What the populations' couplings have in common, with the integrals that have been `found`."""

    couplings: Couplings
    densities: Array
    afar: Array
    given: Given
    found: dict[tuple[CouplingSource, int], Values] = field(default_factory=dict)

    def weight(self, weight: Term, of: int) -> Values:
        return self.couplings.weights[weight](0.0, self.couplings.variables(self.given, of))

    def integral(self, source: CouplingSource, of: int) -> Values:
        assert source.kernel
        if (source, of) not in self.found:
            weighted = self.afar[of] * self.weight(source.weight, of) if source.weight else self.afar[of]
            self.found[source, of] = self.couplings.integrals[source.kernel](weighted)
        return self.found[source, of]


@dataclass(slots=True, eq=False)
class Coupling:
    """That of one population; `density` is its `rho`. Asking for an integral is collective."""

    _shared: _Shared
    _index: int
    density: Array
    afar: Array
    """Its density as non-local terms see it."""

    def with_density(self, density: Array) -> "Coupling":
        return replace(self, density=density)

    def __getitem__(self, name: str) -> Values:
        source, of = self._shared.couplings.source(name, self._index)
        if source.is_density:
            return self.density if name == "rho" else self._shared.densities[of]
        return self._shared.given.numbers[name] if source.number else self._shared.integral(source, of)

    def gross(self, name: str) -> float:
        """The size of a name that is the same everywhere, if nothing in its integral cancelled."""
        source, of = self._shared.couplings.source(name, self._index)
        if not source.kernel:
            return abs(self._shared.given.numbers[name])
        weight = self._shared.weight(source.weight, of) if source.weight else 1.0
        return self._shared.couplings.integrals[source.kernel].gross(self._shared.afar[of] * weight)

    @property
    def controls(self) -> dict[str, Values]:
        """The population's own, with the numbers."""
        return self._shared.couplings.variables(self._shared.given, self._index)

    def floor(self, name: str) -> float:
        """The least value that a user's sqrt or log sees."""
        couplings = self._shared.couplings
        source, of = couplings.source(name, self._index)
        if source.is_steered:
            return -np.inf
        population = couplings.level.populations[of]
        return couplings.integrals[source.kernel].least * population.mass if source.kernel else population.floor

    def pull_back(self, slopes: Mapping[str, Values], variation: Array, pulled: Pulled | None = None) -> None:
        """Add to every population's first `variation` what a unit of its mass costs through these `slopes`.

        The derivatives in what is given are added to those `pulled`, if they are wanted.
        """
        couplings = self._shared.couplings
        for name, slope in slopes.items():
            source, of = couplings.source(name, self._index)
            if source.number:
                if pulled:
                    pulled.numbers[name] = pulled.numbers.get(name, 0.0) + couplings.level.integrate(slope)
                continue
            by_mass = couplings.integrals[source.kernel].transposed(slope) if source.kernel else slope
            variation[of] += by_mass * self._shared.weight(source.weight, of) if source.weight else by_mass
            if source.weight and pulled:
                pulled.charges[source.weight, of] = pulled.charges.get((source.weight, of), 0.0) + by_mass
                weight, variables = couplings.weights[source.weight], couplings.variables(self._shared.given, of)
                for number in weight.coupled_names:
                    found = by_mass * self._shared.afar[of] * weight.slope(0.0, variables, number)
                    pulled.numbers[number] = pulled.numbers.get(number, 0.0) + couplings.level.integrate(found)

    def seen_by(self, coefficient: Coefficient) -> dict[str, Values]:
        """At the points. A polynomial needs no floor, which would put a kink in J."""
        return {
            n: np.maximum(self[n], self.floor(n)) if n in coefficient.fragile else self[n]
            for n in coefficient.coupled_names
        }
