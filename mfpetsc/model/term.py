"""The contract of a term of the model, and the values that pass between terms and sweeps.

Within a step the chain's rates and running cost follow from its `Coefficients`. Each term adds its share to those,
and carries the derivative of J in them back to the density. Arrays are this rank's, and all methods are collective.
"""

from dataclasses import dataclass, field

import numpy as np

from mfpetsc.arrays import Array, Values
from mfpetsc.model.functional import Integrand
from mfpetsc.parallel.petsc import Owner
from mfpetsc.space.coefficients import Coefficient
from mfpetsc.space.couplings import Coupling, Slopes
from mfpetsc.space.level import DiscretePopulation


@dataclass(slots=True, eq=False)
class Frozen:
    """A piece of time, with the coupling that it holds fixed."""

    start: float
    length: float
    coupling: Coupling

    @property
    def density(self) -> Array:
        return self.coupling.density

    @property
    def time(self) -> float:
        return self.start + self.length / 2


VELOCITY, SELECTIVITY, NARROWING, PER_FACE = range(4)
"""The planes of a face's congestion, and their count."""


class Coefficients:
    """∂ρ/∂t = −∇·((velocity + selectivity u) ρ − ∇(diffusion ρ)) − loss ρ, while a unit of mass pays `cost` per time.

    A cell gains the mass `inflow` per time. A unit of mass that enters an absorbing cell pays its `toll`.
    The first three go by axis. `velocity` and `selectivity` lie on the edges along it, and the rest at the points.
    All are views of one array of `planes`. The derivative of J in them has the same form.

    `congestion` is what the upwind moves have beyond the edge's velocity and selectivity, and the share by which the
    centred range narrows. It is shaped (axis, face ahead or behind, plane, *block), or is None if a model has none.
    """

    def __init__(self, planes: Array) -> None:
        self.planes, block = planes, planes.shape[1:]
        self.by_axis = planes[: 3 * len(block)].reshape(-1, 3, *block)
        self.velocity = self.by_axis[:, 0]
        self.selectivity = self.by_axis[:, 1]
        self.diffusion = self.by_axis[:, 2]
        congestion = planes[3 * len(block) : -4]
        self.congestion = congestion.reshape(-1, 2, PER_FACE, *block) if len(congestion) else None
        self.inflow, self.loss, self.toll, self.cost = planes[-4:]

    @classmethod
    def zeros(cls, block: tuple[int, ...], is_congested: bool = False) -> "Coefficients":
        return cls(np.zeros(((3 + 2 * PER_FACE * is_congested) * len(block) + 4, *block)))


@dataclass(slots=True, eq=False)
class Moments:
    """Integrals over a step: of m times the `rises` of ψ, of m, of mψ, and of ψ if anything flows in."""

    rises: Array
    occupancy: Array
    at_stake: Array
    value: Values = 0.0


@dataclass(slots=True, eq=False)
class Derivative:
    """Of J, in the masses of a step's frozen density, and by name in the rest of its coupling."""

    masses: Values = 0.0
    slopes: Slopes = field(default_factory=dict)

    def add_through(self, coefficient: Coefficient, frozen: Frozen, by_value: Values) -> None:
        """What J gains from the coupling of a coefficient at the points, given its derivative in that per volume."""
        for name, values in (seen := frozen.coupling.seen_by(coefficient)).items():
            slope = by_value * coefficient.slope(frozen.time, seen, name)
            if name in coefficient.fragile:
                slope = slope * np.equal(values, frozen.coupling[name])
            self.slopes[name] = self.slopes.get(name, 0.0) + slope


class ModelTerm(Owner):
    """One term of a population's model. It overrides what concerns it: each formula together with its derivative."""

    reads_density = False
    """Whether `add` does. If no term does, the sweeps spare themselves the frozen densities."""
    reads_linearly = False
    """Whether its share is then one fixed, linear map of the density. If all are, few local errors are measured."""
    is_congested = False
    """Whether `add` writes to the coefficients' `congestion`."""
    critical_density = np.inf
    """The least at which the flow that it makes has a peak."""
    is_steady = False
    """Whether `add` depends neither on time nor on the density, so that it need be called only once."""
    running: Integrand | None = None
    """A cost per unit of volume and time that the coefficients' `cost` does not hold. It is paid at time nodes."""
    terminal: Integrand | None = None
    """A cost per unit of volume at the horizon."""

    def __init__(self, population: DiscretePopulation) -> None:
        super().__init__()
        self.population = population
        self.grid = population.grid
        self.cells = population.cells

    def add(self, frozen: Frozen, coefficients: Coefficients) -> None:
        """Add this term's share of a step."""

    def pull_back(self, frozen: Frozen, sensitivity: Coefficients, derivative: Derivative) -> None:
        """Add what J gains from the frozen density through that share, given its derivative in the coefficients."""
