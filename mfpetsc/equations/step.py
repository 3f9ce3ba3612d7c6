"""One step of the chain's linear equations: m′ = Qᵀm forwards for the cell masses, and −ψ′ = Qψ + L backwards."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

import mfpetsc.loops as loops
from mfpetsc.arrays import Array
from mfpetsc.exponential.decomposition import KrylovDecomposition
from mfpetsc.exponential.pairing import Pairing
from mfpetsc.exponential.propagator import Keep, Propagator, Step, Transported
from mfpetsc.model.term import Coefficients, Moments
from mfpetsc.space.level import DiscretePopulation


class Rated(Protocol):
    """What a step needs of a Hamiltonian."""

    @property
    def coefficients(self) -> Coefficients: ...

    def rates(self, control: Array, forward: Array, backward: Array) -> tuple[Array, float]: ...

    def loss(self, control: Array) -> Array: ...

    def outlay(self, control: Array) -> float: ...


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
        self._has_tolls = self._absorbs and any(door.cost for door in population.level.problem.exits)
        self._tolls = self._loss = self._grid.zeros
        self._length = self._courant = self._shared_cost = self._outlay = 0.0

    def load(
        self,
        hamiltonian: Rated,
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
        self._loss = hamiltonian.loss(control)
        np.negative(self._loss, out=generator.diagonal)
        if generator.inflow is not None:
            generator.inflow[...] = hamiltonian.coefficients.inflow
        self._tolls = hamiltonian.coefficients.toll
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

    def tally(self, leaks: list[Array]) -> None:
        """Let the loaded step count what each exit takes at these rates, and the rest of the loss as deaths."""
        for column, rates in zip(self.generator.tallies, leaks, strict=False):
            column[:] = rates
        for deaths in self.generator.tallies[len(self._room.leaks) :]:
            deaths[:] = (self._loss * self._room.holding).ravel()
            for (cells, _), rates in zip(self._room.leaks, leaks, strict=False):
                deaths[cells] -= rates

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

    def _valued(self, values: Array, added: float, out: Array | None = None) -> Array:
        """The same for ψ, which is the toll in a cell that absorbs."""
        held = self._held(values, added, out)
        if self._has_tolls:
            held += self._tolls
        return held

    def transport(self, masses: Array, tolerance: float, keep: Keep | None = None) -> Transported:
        moved = self._propagator.transport(masses, Step(self._length, self._courant, tolerance), keep)
        moved.cost += self._shared_cost * self._population.mass / self._grid.team.size + self._outlay
        if self._has_tolls:
            moved.cost += float(np.vdot(self._tolls, moved.masses))
        return moved

    def advance(self, value: Array, tolerance: float) -> Array:
        """The cost that lies ahead at the step's start, from that at its end."""
        shared = self._shared(value)
        earlier = self._propagator.advance(self._valued(value, -shared), Step(self._length, self._courant, tolerance))
        return self._valued(earlier, shared + self._shared_cost, earlier)

    def pull_back(
        self,
        value: Array,
        masses: Callable[[], Array],
        decompositions: list[KrylovDecomposition] | None,
        tolerance: float,
    ) -> tuple[Array, Moments]:
        """`advance`, with the moments that hold every derivative of J. The masses are those at the step's start."""
        grid, axes = self._grid, len(self._grid.axes)

        def contract(pairing: Pairing) -> Array:
            sums = np.zeros((axes + 1 + (pairing.value is not None), 2, *grid.shape))
            grid.add_rises(sums[:axes], pairing.adjoints, pairing.masses)
            sums[axes, 0] = pairing.occupancy
            if not self._room.is_closed:  # A closed room has no loss, and its ψ is shifted.
                np.einsum("r...,r...->...", pairing.adjoints, pairing.masses, out=sums[axes, 1])
            if pairing.value is not None:
                sums[-1, 0] = pairing.value
            return sums

        shared = self._shared(value)
        step = Step(self._length, self._courant, tolerance)
        earlier, sums = self._propagator.pull_back(self._valued(value, -shared), masses, decompositions, step, contract)
        if self._absorbs:
            sums[: axes + 1] *= self._room.holding
        moments = Moments(sums[:axes], *sums[axes], *sums[axes + 1 :, 0])
        return self._valued(earlier, shared + self._shared_cost, earlier), moments
