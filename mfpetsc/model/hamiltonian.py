"""The Hamiltonian of the controlled Markov chain (Kushner and Dupuis, 2001) with the effort ½γ|u|², over one step:

    H(ψ, a) = Σⱼ qⱼ(a) (ψⱼ − ψ) − loss ψ + cost + L(a),   where j runs over a cell's neighbours.

Along each axis a cell's control has three moves: a centred one a₀, and a₊ and a₋ towards its two faces. Each makes a
velocity v = b + s·a. The noise can carry a centred velocity up to θ = 2D/h without a negative rate. Beyond θ it is
upwinded, which is Spalding's hybrid scheme (1972), split between the faces as by Engquist and Osher (1981).

So a move acts on its own range of velocities, with a share φ(v). φ₊ rises from 0 to 1 between θ − δ and θ + δ,
φ₋ mirrors it, and φ₀ = 1 − φ₊ − φ₋. A move adds to the rates, and pays, as far as it acts:

    q± = (area/volume) (D/h ± Φ₀(v₀)/2 + |Φ±(v±)|),   Φ(v) = ∫₀ᵛ φ
    L = γ Σ κ ∫₀ᵃ x φ(b + s·x) dx,   with κ = area·h/volume of the move's face, or the mean of both

Three equal moves u thus give the velocity b + s·u at the effort ½γu². H is a sum over the moves, with
∂H/∂a = γκφ (a − w). The minimiser w is −s∇ψ/γ, with the move's own difference of ψ. On a ridge of ψ a cell uses both
a₊ and a₋, so the flow does not jump with ψ. The minimum of H is concave and continuously differentiable in ψ.

A control is shaped (3·axes, *block), and the rises of ψ to both sides (axis, 2, *block). All is collective.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

import mfpetsc.loops as loops
from mfpetsc.arrays import Array
from mfpetsc.loops.moves import Moves
from mfpetsc.model.term import Coefficients, Moments
from mfpetsc.problem.definition.schema import Population
from mfpetsc.space.level import DiscretePopulation

MOVES = 3
"""Per axis: the centred, the forward and the backward one."""
BLEND = 1 / 3
"""δ/θ. With none, J has kinks on which a search stalls. More adds diffusion from a lower cell Péclet number on."""
_UNLIMITED = 1e100


def move_bounds(population: Population) -> Array:
    """The lower and the upper bound of each move."""
    bounds = np.tile([[-np.inf], [np.inf]], len(population.drift))
    bounds[:, population.axes] = np.transpose([(own.lower, own.upper) for own in population.controls])
    return np.repeat(bounds, MOVES, axis=1)


class Hamiltonian:
    def __init__(self, population: DiscretePopulation, coefficients: Coefficients, gamma: float | None = None) -> None:
        """γ is the population's, unless it is given."""
        self.coefficients = coefficients
        self.gamma = (population.definition.gamma or 0.0) if gamma is None else gamma
        self._population = population
        self._grid = grid = population.grid
        congestion = [grid.zeros] * len(grid.axes) if coefficients.congestion is None else coefficients.congestion
        self._axes = [
            (ahead, grid.behind(ahead[:2], axis), congestion[axis], population.faces[axis], BLEND)
            for axis, ahead in enumerate(coefficients.by_axis)
        ]

    @cached_property
    def moves(self) -> list[Moves]:
        return [Moves(*sides) for sides in self._axes]

    def on_faces(self) -> tuple[Array, Array]:
        """By axis, b and s on each cell's face ahead, and on that behind."""
        return self.coefficients.by_axis[:, :2], np.array([sides[1] for sides in self._axes])

    def _by_axis(self, control: Array) -> Iterator[Array]:
        return (np.ascontiguousarray(own, float) for own in control.reshape(-1, MOVES, *self._grid.shape))

    def rates(self, control: Array, forward: Array, backward: Array) -> tuple[Array, float]:
        """Write q₊ and q₋ by axis. Gives the effort L, and the most cells that a velocity crosses in unit time."""
        effort, crossing = np.zeros(self._grid.shape), 0.0
        for axis, moves in enumerate(self._by_axis(control)):
            speed = loops.jump_rates(forward[axis], backward[axis], effort, moves, *self._axes[axis])
            crossing += speed / self._grid.mesh.spacing[axis]
        effort *= self.gamma / 2
        return effort, crossing

    def outlay(self, control: Array) -> float:
        """What is paid whatever the mass."""
        return 0.0

    def motion(self, control: Array) -> tuple[Array, Array]:
        """By axis, the velocity and the diffusion."""
        velocity = self.net(control)
        velocity *= self.coefficients.selectivity
        velocity += self.coefficients.velocity
        return velocity, self.coefficients.diffusion

    def minimiser(self, rises: Array, fastest: float = _UNLIMITED) -> Array:
        """The control that minimises H, at speeds up to `fastest`. `admissible` makes it the best within the bounds."""
        best = np.empty((len(rises), MOVES, *self._grid.shape))
        for axis, sides in enumerate(self._axes):
            loops.best_moves(best[axis], rises[axis], self.gamma, fastest, *sides)
        return best.reshape(-1, *self._grid.shape)

    def admissible(self, control: Array) -> Array:
        own = self._population.definition
        if not own.controls.has_bounds:
            return control
        return control.clip(*move_bounds(own).reshape(2, -1, *[1] * len(self._axes)))

    def curvature(self, control: Array, mass: Array) -> Array:
        """A mass times γκφ, which is ∂²H/∂a² at the minimiser. ∂H/∂a is that times a − minimiser."""
        weights, paying = np.empty((len(self._axes), MOVES, *self._grid.shape)), self.gamma * mass
        for axis, moves in enumerate(self._by_axis(control)):
            loops.move_weights(weights[axis], moves, paying, *self._axes[axis])
        return weights.reshape(control.shape)

    def loss(self, control: Array) -> Array:
        return self.coefficients.loss

    def sensitivity(self, control: Array, moments: Moments) -> Coefficients:
        """The derivative of ∫ mH dt in the coefficients, and that of what the inflow will pay."""
        grid, rises, paying = self._grid, moments.rises, self.gamma * moments.occupancy
        found = Coefficients(np.empty(self.coefficients.planes.shape))
        slopes = np.empty((5, *grid.shape))
        for axis, moves in enumerate(self._by_axis(control)):
            by_congestion = None if found.congestion is None else found.congestion[axis]
            loops.coefficient_slopes(slopes, by_congestion, moves, rises[axis], paying, *self._axes[axis])
            np.add(slopes[:2], grid.ahead(slopes[3:], axis), out=found.by_axis[axis, :2])
            found.diffusion[axis] = slopes[2]
        np.negative(moments.at_stake, out=found.loss)
        found.inflow[...], found.toll[...], found.cost[...] = moments.value, 0.0, moments.occupancy
        return found

    def net(self, control: Array) -> Array:
        """u by axis: the one control that moves a cell's mass as its moves do."""
        net = np.empty((len(self._axes), *self._grid.shape))
        for axis, moves in enumerate(self._by_axis(control)):
            loops.net_control(net[axis], moves, *self._axes[axis])
        return net
