"""A term with an expression for each axis, on the edges along it, that may depend on the coupling."""

from collections.abc import Sequence

import numpy as np

from mfpetsc.arrays import Values
from mfpetsc.model.term import Coefficients, Derivative, Frozen, ModelTerm
from mfpetsc.problem.expressions.terms import Term
from mfpetsc.space.level import DiscretePopulation

_Coupling = dict[str, Values]


class EdgeTerm(ModelTerm):
    """An edge has the mean coupling of its two cells. It sees no `rho` above the `ceiling`. Collective.

    The frozen density can be negative. A floor keeps sqrt and log defined; a polynomial needs none, and it would put
    a kink in J.
    """

    coefficient: str
    """The name of the one that it adds to."""

    def __init__(self, population: DiscretePopulation, terms: Sequence[Term], ceiling: float | None = None) -> None:
        super().__init__(population)
        self._ceiling = ceiling
        self._components = population.on_edges(terms)
        self.reads_density = any(component.coupled_names for component in self._components)
        self.is_steady = not self.reads_density and not any(component.uses_time for component in self._components)
        self._last: tuple[Frozen, list[tuple[_Coupling, _Coupling]]] | None = None

    def _on_edges(self, frozen: Frozen, axis: int) -> tuple[_Coupling, _Coupling]:
        """The coupling as it is, and as the expression sees it."""
        component, coupling, seen = self._components[axis], {}, {}
        for name in component.coupled_names:
            values = frozen.coupling[name]
            if isinstance(values, np.ndarray):
                values = self.grid.blend(values, axis, 0.5, 0.5)
            coupling[name] = values
            if name in component.fragile:
                values = np.maximum(values, frozen.coupling.floor(name))
            seen[name] = np.minimum(values, self._ceiling) if name == "rho" and self._ceiling else values
        return coupling, seen

    def _couplings(self, frozen: Frozen) -> list[tuple[_Coupling, _Coupling]]:
        """By axis. They are kept, since `pull_back` follows `add`."""
        if self._last is None or self._last[0] is not frozen:
            self._last = frozen, [self._on_edges(frozen, axis) for axis in self.grid.axes]
        return self._last[1]

    def add(self, frozen: Frozen, coefficients: Coefficients) -> None:
        values = getattr(coefficients, self.coefficient)
        for axis, (_, seen) in enumerate(self._couplings(frozen)):
            if not self._components[axis].is_zero:
                values[axis] += self._components[axis](frozen.time, seen)

    def pull_back(self, frozen: Frozen, sensitivity: Coefficients, derivative: Derivative) -> None:
        by_value = getattr(sensitivity, self.coefficient)
        for axis, (coupling, seen) in enumerate(self._couplings(frozen)):
            for name in coupling:
                by_coupling = by_value[axis] * self._components[axis].slope(frozen.time, seen, name)
                if seen[name] is not coupling[name]:
                    by_coupling *= seen[name] == coupling[name]
                share = self.grid.blend(by_coupling, axis, 0.5, 0.5, -1)
                share *= self.cells.per_free_volume
                derivative.slopes[name] = derivative.slopes.get(name, 0.0) + share
