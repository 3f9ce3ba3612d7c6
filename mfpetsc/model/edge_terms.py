"""A term for each axis, on the edges along it, that may depend on what is felt."""

from collections.abc import Sequence

import numpy as np

from mfpetsc.arrays import Array, Values
from mfpetsc.model.part import Derivative, Frozen
from mfpetsc.problem.expressions.terms import Term
from mfpetsc.space.level import DiscretePopulation


class EdgeTerms:
    """An edge feels the mean of its two cells. It sees no `rho` above the `ceiling`. Collective.

    The frozen density can be negative. A floor keeps sqrt and log defined; a polynomial needs none, and it would put
    a kink in J.
    """

    def __init__(self, population: DiscretePopulation, terms: Sequence[Term], ceiling: float | None = None) -> None:
        self._population, self._ceiling, self._components = population, ceiling, population.on_edges(terms)
        self.is_coupled = any(component.coupled_names for component in self._components)
        self._is_fixed = not self.is_coupled and not any(component.uses_time for component in self._components)
        self._frozen: Frozen | None = None
        self._coupling: list[dict[str, Values]] = []
        self._seen: list[dict[str, Values]] = []
        self._values: list[Values] = []

    def __call__(self, frozen: Frozen) -> list[Values]:
        """They are kept, since a step asks for them several times."""
        if frozen is not self._frozen and not (self._is_fixed and self._values):
            grid, self._frozen, self._coupling, self._seen = self._population.grid, frozen, [], []
            for axis, component in enumerate(self._components):
                coupling, seen = {name: frozen.coupling[name] for name in component.coupled_names}, dict[str, Values]()
                for name, values in coupling.items():
                    if isinstance(values, np.ndarray):
                        coupling[name] = values = grid.blend(values, axis, 0.5, 0.5)
                    if name in component.fragile:
                        values = np.maximum(values, frozen.coupling.floor(name))
                    seen[name] = np.minimum(values, self._ceiling) if name == "rho" and self._ceiling else values
                self._coupling.append(coupling)
                self._seen.append(seen)
            self._values = [term(frozen.time, seen) for term, seen in zip(self._components, self._seen, strict=True)]
        return self._values

    def pull_back(self, frozen: Frozen, by_value: Array, derivative: Derivative) -> None:
        """Given the derivative of J in their values."""
        self(frozen)
        grid, cells = self._population.grid, self._population.cells
        for axis, (component, coupling, seen) in enumerate(
            zip(self._components, self._coupling, self._seen, strict=True)
        ):
            for name in component.coupled_names:
                by_felt = by_value[axis] * component.slope(frozen.time, seen, name)
                if seen[name] is not coupling[name]:
                    by_felt *= seen[name] == coupling[name]
                share = grid.blend(by_felt, axis, 0.5, 0.5, -1)
                share *= cells.per_free_volume
                derivative.slopes[name] = derivative.slopes.get(name, 0.0) + share
