"""One step of the chain's linear equations: m′ = Qᵀm forwards for the cell masses, and −ψ′ = Qψ + L backwards."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import mfpetsc.loops as loops
from mfpetsc.arrays import Array
from mfpetsc.exponential.decomposition import KrylovDecomposition
from mfpetsc.exponential.pairing import Pairing
from mfpetsc.exponential.propagator import Keep, Propagator, Step, Transported
from mfpetsc.model.model import AnyHamiltonian
from mfpetsc.space.level import DiscretePopulation


@dataclass(slots=True, eq=False)
class Moments:
    """Integrals over a step: of m times the `rises` of ψ, of m, and of mψ."""

    rises: Array
    occupancy: Array
    at_stake: Array


class Stepper:
    """`load` a step, and then act with it. Collective.

    In a closed box, what all mass pays alike is kept out of the actions. Their tolerance is relative, so a
    constant in the cost would otherwise drown the rest.
    """

    def __init__(self, propagator: Propagator, population: DiscretePopulation) -> None:
        self.generator = propagator.generator
        self.effort = np.zeros(0)
        """L of the loaded control."""
        self._propagator = propagator
        self._population = population
        self._grid = population.grid
        self._room = room = population.room
        self._holding = None if room.holding.all() else room.holding * 1.0
        self._barred = None if room.holding.all() else np.where(room.holding, 0.0, np.inf)
        self._absorbs = any(len(cells) for cells in room.drains)
        self._length = self._courant = self._shared_cost = self._outlay = 0.0

    def load(
        self,
        hamiltonian: AnyHamiltonian,
        control: Array,
        length: float,
        damping: Array | None = None,
        charge: Array | None = None,
    ) -> None:
        """Write the generator Q with the rates of a `damping`, and as its source the cost per mass with a `charge`."""
        generator = self.generator
        self.effort, crossing = hamiltonian.rates(control, generator.ahead, generator.behind)
        if damping is not None:
            generator.ahead[...] += damping[0]
            generator.behind[...] += damping[1]
        np.negative(hamiltonian.coefficients.loss, out=generator.diagonal)
        if self._absorbs:
            generator.stencil *= self._room.holding
            self.effort *= self._room.holding
        loops.balance(generator.stencil)
        cost = self.effort + hamiltonian.coefficients.cost
        if charge is not None:
            cost += charge
        self._outlay = hamiltonian.outlay(control) * length
        shared = self._shared(cost)
        self._held(cost, -shared, generator.source)
        self._grid.team.check()
        self._length = length
        self._courant = crossing * length
        self._shared_cost = shared * length

    def _shared(self, values: Array) -> float:
        if not self._room.is_closed:
            return 0.0
        return -self._grid.team.max(-float((values if self._barred is None else values + self._barred).min()))

    def _held(self, values: Array, added: float, out: Array | None = None) -> Array:
        """With a number added, and zero in the cells that hold no mass."""
        held = np.add(values, added, out=out)
        if self._holding is not None:
            held *= self._holding
        return held

    def transport(self, masses: Array, tolerance: float, keep: Keep | None = None) -> Transported:
        moved = self._propagator.transport(masses, Step(self._length, self._courant, tolerance), keep)
        moved.cost += self._shared_cost * self._population.mass / self._grid.team.size + self._outlay
        return moved

    def advance(self, value: Array, tolerance: float) -> Array:
        """The cost that lies ahead at the step's start, from that at its end."""
        shared = self._shared(value)
        earlier = self._propagator.advance(self._held(value, -shared), Step(self._length, self._courant, tolerance))
        return self._held(earlier, shared + self._shared_cost, earlier)

    def pull_back(
        self,
        value: Array,
        masses: Callable[[], Array],
        decompositions: list[KrylovDecomposition] | None,
        tolerance: float,
    ) -> tuple[Array, Moments]:
        """`advance`, with the moments that hold every derivative of J. The masses are those at the step's start."""
        grid = self._grid

        def contract(pairing: Pairing) -> Array:
            sums = np.zeros((len(grid.axes) + 1, 2, *grid.shape))
            grid.add_rises(sums[:-1], pairing.adjoints, pairing.masses)
            sums[-1, 0] = pairing.occupancy
            if not self._room.is_closed:  # A closed room has no loss, and its ψ is shifted.
                np.einsum("r...,r...->...", pairing.adjoints, pairing.masses, out=sums[-1, 1])
            return sums

        shared = self._shared(value)
        step = Step(self._length, self._courant, tolerance)
        earlier, sums = self._propagator.pull_back(self._held(value, -shared), masses, decompositions, step, contract)
        if self._absorbs:
            sums *= self._room.holding
        return self._held(earlier, shared + self._shared_cost, earlier), Moments(sums[:-1], *sums[-1])
