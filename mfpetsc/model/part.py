"""The contract of a part, and the values that pass between parts and sweeps.

Within a step the density obeys a linear equation, whose coefficients are a `Motion`. Each part adds its share
to that, and carries the derivative of J in the `Motion` back to the control and the density. Arrays are this
rank's, and all methods are collective.
"""

from dataclasses import dataclass

from mfpetsc.arrays import Array, Values
from mfpetsc.parallel.petsc import Owner
from mfpetsc.space.level import Level


@dataclass(frozen=True, eq=False)
class Frozen:
    """What a step holds fixed: the density at the points, and the control on the edges, or None for zero."""

    start: float
    length: float
    density: Array
    control: Array | None

    @property
    def time(self) -> float:
        return self.start + self.length / 2


@dataclass(eq=False)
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


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """The derivatives of J in a `Motion`'s entries of the same names. `rate` is ∫ m dt, for the cell masses m.

    `occupancy` is the same on the edges: an edge's volume times the mean of ∫ ρ dt over its two cells.
    """

    velocity: Array
    rate: Array
    occupancy: Array


@dataclass(eq=False)
class Derivative:
    """The derivatives of J in a step's control, and in the masses of its frozen density."""

    control: Array
    masses: Values = 0.0


class Part(Owner):
    """One term of the model. It overrides what concerns it: each formula together with its derivative."""

    reads_density = False
    """Whether `add` does. If no part does, the sweeps spare themselves the frozen density."""

    def __init__(self, level: Level) -> None:
        super().__init__()
        self.level = level

    def add(self, frozen: Frozen, motion: Motion) -> None:
        """Add this part's share of a step."""

    def pull_back(self, frozen: Frozen, sensitivity: Sensitivity, derivative: Derivative) -> None:
        """Add what J gains through that share from the control and the frozen density."""

    def cost(self, time: float, density: Array) -> Values:
        """The cost per unit of volume and time that a `Motion`'s rate does not hold. It is taken at time nodes."""
        return 0.0

    def price(self, time: float, density: Array) -> Values:
        """The derivative of `cost` in ρ."""
        return 0.0

    def final_cost(self, density: Array) -> Values:
        """The cost per unit of volume at the horizon."""
        return 0.0

    def final_price(self, density: Array) -> Values:
        """The derivative of `final_cost` in ρ."""
        return 0.0

    def is_convex(self) -> bool:
        """Whether `cost` and `final_cost` are known to be convex in ρ. A part that has neither need not say."""
        return type(self).cost is Part.cost and type(self).final_cost is Part.final_cost
