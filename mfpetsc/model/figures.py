"""The functionals that a summary reports."""

from dataclasses import dataclass

import numpy as np

from mfpetsc.arrays import Array, Values
from mfpetsc.model.functional import Functional, Integrand
from mfpetsc.space.couplings import Coupling, Couplings, Slopes


@dataclass(frozen=True, eq=False)
class Linear(Integrand):
    """weight · (ρ − offset)."""

    weight: Values = 1.0
    offset: Values = 0.0

    def value(self, time: float, coupling: Coupling) -> Values:
        return self.weight * (coupling.density - self.offset)

    def slopes(self, time: float, coupling: Coupling) -> Slopes:
        return {"rho": self.weight}


@dataclass(frozen=True, eq=False)
class Distance(Integrand):
    """|ρ − target| / mass."""

    target: Array
    mass: float

    def value(self, time: float, coupling: Coupling) -> Values:
        return np.abs(coupling.density - self.target) / self.mass

    def slopes(self, time: float, coupling: Coupling) -> Slopes:
        return {"rho": np.sign(coupling.density - self.target) / self.mass}


def mass(couplings: Couplings) -> Functional:
    return Functional(couplings, ([Linear()] for _ in couplings.level.populations))


def final_distance(couplings: Couplings) -> Functional:
    """From the final density, in L¹ and per unit of mass. It is zero for a population that has none."""
    populations = couplings.level.populations
    return Functional(couplings, ([] if own.final is None else [Distance(own.final, own.mass)] for own in populations))
