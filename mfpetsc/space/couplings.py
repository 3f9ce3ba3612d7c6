"""The coupling: what agents depend on of their own density, those of other populations, and integrals of them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from mfpetsc.arrays import Array, Values
from mfpetsc.parallel.petsc import Owner
from mfpetsc.problem.expressions.terms import Term
from mfpetsc.space.coefficients import Coefficient
from mfpetsc.space.kernels import build_interaction
from mfpetsc.space.kernels.base import AT_POINTS
from mfpetsc.space.kernels.convolution import OTHERS, as_own
from mfpetsc.space.kernels.kernel import Kernel
from mfpetsc.space.level import Level

Slopes = dict[str, Values]
"""By name, the derivative of a cost in the coupling at a point, per unit of volume."""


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

    def __call__(self, densities: Array, integrated: Array | None = None) -> list["Coupling"]:
        """By population. The integrals may be taken of other densities."""

        afar = densities if integrated is None else integrated
        found: dict[tuple[Term, int], Values] = {}

        def integral(kernel: Term, of: int) -> Values:
            if (kernel, of) not in found:
                found[kernel, of] = self.integrals[kernel](afar[of])
            return found[kernel, of]

        return [
            Coupling(self, densities, integral, index, densities[index], afar[index]) for index in range(len(densities))
        ]

    def source(self, name: str, index: int) -> tuple[Term | None, int]:
        """What a name means to a population: a kernel, if it is an integral, and whose density."""
        coupled = self.level.problem.couplings[name]
        return coupled.kernel, index if coupled.of is None else coupled.of

    def pull_back(self, index: int, slopes: Mapping[str, Values], variation: Array) -> None:
        """Add to every population's first `variation` what a unit of its mass costs through the `slopes` of one."""
        for name, slope in slopes.items():
            kernel, of = self.source(name, index)
            variation[of] += self.integrals[kernel].transposed(slope) if kernel else slope


@dataclass(slots=True, eq=False)
class Coupling:
    """That of one population; `density` is its `rho`. Asking for an integral is collective."""

    _couplings: Couplings
    _densities: Array
    _integral: Callable[[Term, int], Values]
    _index: int
    density: Array
    afar: Array
    """Its density as non-local terms see it."""

    def with_density(self, density: Array) -> "Coupling":
        return replace(self, density=density)

    def __getitem__(self, name: str) -> Values:
        kernel, of = self._couplings.source(name, self._index)
        return self._integral(kernel, of) if kernel else self.density if name == "rho" else self._densities[of]

    def floor(self, name: str) -> float:
        """The least value that a user's sqrt or log sees."""
        kernel, of = self._couplings.source(name, self._index)
        population = self._couplings.level.populations[of]
        return self._couplings.integrals[kernel].least * population.mass if kernel else population.floor

    def seen_by(self, coefficient: Coefficient) -> dict[str, Values]:
        """At the points. A polynomial needs no floor, which would put a kink in J."""
        return {
            n: np.maximum(self[n], self.floor(n)) if n in coefficient.fragile else self[n]
            for n in coefficient.coupled_names
        }
