"""A population's model is the sum of its parts."""

from collections.abc import Iterable, Sequence
from functools import reduce
from operator import iadd

import numpy as np

from mfpetsc.arrays import Array, Values
from mfpetsc.model.drift import Drift
from mfpetsc.model.exits import Exits
from mfpetsc.model.interaction import Interaction
from mfpetsc.model.noise import Noise
from mfpetsc.model.part import Derivative, Frozen, Motion, Part, Sensitivity
from mfpetsc.model.running_cost import RunningCost
from mfpetsc.model.steering import Steering
from mfpetsc.model.terminal_cost import TerminalCost
from mfpetsc.space.couplings import Coupling, Slopes
from mfpetsc.space.level import DiscretePopulation

PARTS: list[type[Part]] = [Noise, Steering, Interaction, Drift, Exits, RunningCost, TerminalCost]


class Model(Part):
    """One of the `kinds` of parts must be `Steering`, which says what a control means. It comes after the noise."""

    def __init__(self, population: DiscretePopulation, kinds: Sequence[type[Part]] = PARTS) -> None:
        super().__init__(population)
        with self.building():
            self.parts = [self.own(kind(population)) for kind in kinds]
        (self.steering,) = (part for part in self.parts if isinstance(part, Steering))
        self.reads_density = any(part.reads_density for part in self.parts)
        self.reads_linearly = all(part.reads_linearly for part in self.parts if part.reads_density)
        self.edge_shape, self._open = population.cells.area.shape, population.cells.open * 1.0
        self._with = {
            name: [part for part in self.parts if getattr(type(part), name) is not getattr(Part, name)]
            for name in ("add", "pull_back", "cost", "slopes")
        }
        """The parts that have each of the methods which every step calls."""

    @property
    def pays_at_nodes(self) -> bool:
        return any(part.pays_at_nodes for part in self.parts)

    def motion(self, frozen: Frozen) -> Motion:
        motion = Motion.at_rest(self.edge_shape)
        self.add(frozen, motion)
        motion.velocity *= self._open
        return motion

    def velocity_change(self, frozen: Frozen, other: Frozen) -> Array:
        return reduce(iadd, (part.velocity_change(frozen, other) for part in self.parts if part.reads_density))

    def mean_motion(self, pieces: Sequence[Frozen]) -> Motion:
        """Over consecutive pieces of time."""
        mean, covered = self.motion(pieces[0]), pieces[0].length
        for piece in pieces[1:]:
            covered += piece.length
            mean = mean.towards(self.motion(piece), piece.length / covered)
        return mean

    def derivative(self, frozen: Frozen, sensitivity: Sensitivity) -> Derivative:
        derivative = Derivative(np.zeros(self.edge_shape), np.zeros(self.edge_shape))
        self.pull_back(frozen, sensitivity, derivative)
        return derivative

    def is_convex(self) -> bool:
        return not self.reads_density and all(part.is_convex() for part in self.parts)

    def add(self, frozen: Frozen, motion: Motion) -> None:
        for part in self._with["add"]:
            part.add(frozen, motion)

    def pull_back(self, frozen: Frozen, sensitivity: Sensitivity, derivative: Derivative) -> None:
        for part in self._with["pull_back"]:
            part.pull_back(frozen, sensitivity, derivative)

    def cost(self, time: float, coupling: Coupling) -> Values:
        return _total(part.cost(time, coupling) for part in self._with["cost"])

    def slopes(self, time: float, coupling: Coupling) -> Slopes:
        return _merged([part.slopes(time, coupling) for part in self._with["slopes"]])

    def final_cost(self, coupling: Coupling) -> Values:
        return _total(part.final_cost(coupling) for part in self.parts)

    def final_slopes(self, coupling: Coupling) -> Slopes:
        return _merged([part.final_slopes(coupling) for part in self.parts])


def _merged(shares: list[Slopes]) -> Slopes:
    if len(shares) == 1:
        return shares[0]
    names = dict.fromkeys(name for share in shares for name in share)
    return {name: _total(share.get(name, 0.0) for share in shares) for name in names}


def _total(shares: Iterable[Values]) -> Values:
    """The sum, with no pass over an array for a part that has no share."""
    total: Values = 0.0
    for share in shares:
        if isinstance(share, np.ndarray) or share:
            total = total + share
    return total
