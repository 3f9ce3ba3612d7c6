"""Integrals of the flow. A cost, a constraint and a reported figure are each a `Functional`. All is collective."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence

import numpy as np

from mfpetsc.arrays import Array, Values
from mfpetsc.space.couplings import Coupling, Couplings, Given, Pulled, Slopes

_LONELY = 1e-9
"""The share of the typical density at which f/ρ stands for its limit. Below it, rounding would show."""


class Integrand(ABC):
    """f(t, x, coupling) of one population, per unit of volume."""

    @abstractmethod
    def value(self, time: float, coupling: Coupling) -> Values: ...

    @abstractmethod
    def slopes(self, time: float, coupling: Coupling) -> Slopes:
        """The derivatives of the value, by the names of the coupling."""

    def is_convex(self) -> bool:
        """Whether it is known to be convex in ρ."""
        return False


class Functional:
    """F(t, ρ) = ∫ f dx, where each population's f is the sum of its `integrands`. None among them stands for zero.

    Densities and all results have the populations as their first axis. One that `is_cost` has the problem's discount.
    """

    def __init__(
        self, couplings: Couplings, integrands: Iterable[Iterable[Integrand | None]], is_cost: bool = False
    ) -> None:
        self._is_cost = is_cost
        self._couplings = couplings
        self._level = couplings.level
        self._integrands = [[each for each in own if each] for own in integrands]
        self.is_zero = not any(self._integrands)

    def __call__(self, time: float, density: Array) -> Array:
        return self._level.integrate_each(self.field(time, density))

    def field(self, time: float, density: Array, given: Given | None = None) -> Array:
        """f at the points."""
        field = np.empty(density.shape)
        for index, coupling in enumerate(self._couplings(density, given=given)):
            field[index] = self._value(index, time, coupling)
        return field

    def first_variation(
        self, time: float, density: Array, given: Given | None = None, pulled: Pulled | None = None
    ) -> Array:
        """δF/δρ, of the sum over the populations: what a unit of mass costs everyone."""
        return self.variation(time, self._couplings(density, given=given), pulled)

    def variation(self, time: float, couplings: Sequence[Coupling], pulled: Pulled | None = None) -> Array:
        """The same, from the couplings."""
        variation = np.zeros(self._level.initial.shape)
        for index, coupling in enumerate(couplings):
            for integrand in self._integrands[index]:
                coupling.pull_back(self._slopes(integrand, time, coupling), variation, pulled)
        return variation

    def local_variation(self, time: float, couplings: Sequence[Coupling]) -> Array:
        """The part of that which comes through the densities at the same point."""
        variation = np.zeros(self._level.initial.shape)
        for index, coupling in enumerate(couplings):
            for integrand in self._integrands[index]:
                slopes = self._slopes(integrand, time, coupling).items()
                local = {name: slope for name, slope in slopes if self._level.problem.couplings[name].is_density}
                coupling.pull_back(local, variation)
        return variation

    def per_agent(self, time: float, couplings: Sequence[Coupling]) -> Array:
        """f/ρ: what a unit of mass pays itself."""
        shares = np.empty(self._level.initial.shape)
        for index, coupling in enumerate(couplings):
            density = np.maximum(coupling.density, _LONELY * self._level.populations[index].typical_density)
            shares[index] = self._value(index, time, coupling.with_density(density)) / density
        return shares

    def is_convex(self) -> bool:
        return all(integrand.is_convex() for own in self._integrands for integrand in own)

    def _value(self, index: int, time: float, coupling: Coupling) -> Values:
        value = sum(integrand.value(time, coupling) for integrand in self._integrands[index])
        return value if (factor := self._factor(time)) == 1 else factor * value

    def _slopes(self, integrand: Integrand, time: float, coupling: Coupling) -> Slopes:
        slopes, factor = integrand.slopes(time, coupling), self._factor(time)
        return slopes if factor == 1 else {name: factor * slope for name, slope in slopes.items()}

    def _factor(self, time: float) -> float:
        return self._level.discount(time) if self._is_cost else 1.0
