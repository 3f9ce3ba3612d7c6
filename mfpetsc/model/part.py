"""The contract of a part, and the values that pass between parts and sweeps.

Within a step the density obeys a linear equation, whose coefficients are a `Motion`. Each part adds its share
to that, and carries the derivative of J in the `Motion` back to the control and the density. Arrays are this
rank's, and all methods are collective.
"""

from dataclasses import dataclass, field

import numpy as np

from mfpetsc.arrays import Array, Values
from mfpetsc.parallel.petsc import Owner
from mfpetsc.space.couplings import Coupling, Slopes
from mfpetsc.space.level import DiscretePopulation


@dataclass(slots=True, eq=False)
class Frozen:
    """What a step holds fixed: what is felt at the points, and the control on the edges, or None for zero."""

    start: float
    length: float
    coupling: Coupling
    control: Array | None

    @property
    def density(self) -> Array:
        return self.coupling.density

    @property
    def time(self) -> float:
        return self.start + self.length / 2


@dataclass(slots=True, eq=False)
class Motion:
    """∂ρ/∂t = −∇·(velocity ρ − diffusion ∇ρ) − loss ρ, while each unit of mass pays `rate` per unit of time.

    `spill` is a further flux across an edge: that many times the density behind it or, if negative, ahead of it.
    The first three have one entry per axis, on its edges. The others are at the points.
    """

    velocity: Array
    diffusion: list[Values]
    spill: list[Values]
    loss: Values
    rate: Array

    @classmethod
    def at_rest(cls, edges: tuple[int, ...]) -> "Motion":
        return cls(np.zeros(edges), [0.0] * edges[0], [0.0] * edges[0], 0.0, np.zeros(edges[1:]))

    def conductance(self, axis: int, length: Values) -> Values:
        """D/h, which must be positive."""
        return self.diffusion[axis] / length + 1e-200

    def towards(self, other: "Motion", share: float) -> "Motion":
        def blend(own: list[Values], theirs: list[Values]) -> list[Values]:
            return [a + share * (b - a) for a, b in zip(own, theirs, strict=True)]

        return Motion(
            self.velocity + share * (other.velocity - self.velocity),
            blend(self.diffusion, other.diffusion),
            blend(self.spill, other.spill),
            self.loss + share * (other.loss - self.loss),
            self.rate + share * (other.rate - self.rate),
        )


@dataclass(slots=True, eq=False)
class Sensitivity:
    """The derivatives of J in a `Motion`'s entries of the same names. `rate` is ∫ m dt, for the masses m."""

    velocity: Array
    rate: Array


@dataclass(slots=True, eq=False)
class Derivative:
    """The derivatives of J in a step's control, in the masses of its frozen density, and in what else it felt.

    `occupancy` is what J weighs ½γ|u|² by on each edge: its volume times ∫ ρ dt there.
    """

    control: Array
    occupancy: Array
    masses: Values = 0.0
    slopes: Slopes = field(default_factory=dict)


class Part(Owner):
    """One term of a population's model. It overrides what concerns it: each formula together with its derivative."""

    reads_density = False
    """Whether `add` does. If no part does, the sweeps spare themselves the frozen densities."""
    reads_linearly = False
    """Whether its velocity is then one fixed, linear map of the density. If all are, few lags need to be measured."""

    @property
    def pays_at_nodes(self) -> bool:
        """Whether `cost` may be other than zero. If no part's is, the sweeps do not ask for it."""
        return type(self).cost is not Part.cost

    def __init__(self, population: DiscretePopulation) -> None:
        super().__init__()
        self.population, self.grid, self.cells = population, population.grid, population.cells

    def add(self, frozen: Frozen, motion: Motion) -> None:
        """Add this part's share of a step."""

    def velocity_change(self, frozen: Frozen, other: Frozen) -> Array:
        """From one density to another, as a new array. A part overrides it only to be faster."""
        before, after = (Motion.at_rest(self.cells.area.shape) for _ in range(2))
        self.add(frozen, before)
        self.add(other, after)
        return after.velocity - before.velocity

    def pull_back(self, frozen: Frozen, sensitivity: Sensitivity, derivative: Derivative) -> None:
        """Add what J gains through that share from the control and the frozen density."""

    def cost(self, time: float, coupling: Coupling) -> Values:
        """The cost per unit of volume and time that a `Motion`'s rate does not hold. It is taken at time nodes."""
        return 0.0

    def slopes(self, time: float, coupling: Coupling) -> Slopes:
        """The derivatives of `cost`."""
        return {}

    def final_cost(self, coupling: Coupling) -> Values:
        """The cost per unit of volume at the horizon."""
        return 0.0

    def final_slopes(self, coupling: Coupling) -> Slopes:
        """The derivatives of `final_cost`."""
        return {}

    def is_convex(self) -> bool:
        """Whether `cost` and `final_cost` are known to be convex in ρ. A part that has neither need not say."""
        return type(self).cost is Part.cost and type(self).final_cost is Part.final_cost
