"""One step of the linear equation for the cell masses, m′ = Gᵀm, and the derivative of J in its coefficients."""

from collections.abc import Callable

import numpy as np

import mfpetsc.loops as loops
from mfpetsc.arrays import Array
from mfpetsc.exponential.decomposition import KrylovDecomposition
from mfpetsc.exponential.pairing import Pairing
from mfpetsc.exponential.propagator import Keep, Propagator, Step, Transported
from mfpetsc.model.part import Motion, Sensitivity
from mfpetsc.space.level import DiscretePopulation


class Stepper:
    """`load` a step, and then act with it. Collective.

    In a closed box, what all mass pays alike is kept out of the actions. Their tolerance is relative, so a
    constant in the cost would otherwise drown the rest.
    """

    def __init__(self, propagator: Propagator, population: DiscretePopulation) -> None:
        self._propagator, self.generator, self._population = propagator, propagator.generator, population
        self._grid, self._cells, self._room = grid, cells, room = population.grid, population.cells, population.room
        self._length = self._courant = self._shared_cost = 0.0
        self._left_rate = list(cells.area * room.per_volume)
        self._right_rate = [area * grid.ahead(room.per_volume, axis) for axis, area in enumerate(cells.area)]
        self._holding = None if room.holding.all() else room.holding * 1.0
        self._barred = None if room.holding.all() else np.where(room.holding, 0.0, np.inf)
        self._uniform: dict[int, tuple[float, Array]] = {}

    def conductance(self, motion: Motion, axis: int) -> Array:
        """D/h on every edge. It is kept while D is one and the same number."""
        diffusion = motion.diffusion[axis]
        if isinstance(diffusion, float) and axis in self._uniform and self._uniform[axis][0] == diffusion:
            return self._uniform[axis][1]
        conductance = np.empty(self._grid.shape)
        conductance[...] = motion.conductance(axis, self._cells.lengths[axis])
        if isinstance(diffusion, float):
            self._uniform[axis] = diffusion, conductance
        return conductance

    def right_shares(self, motion: Motion) -> Array:
        """The share of each edge's cell ahead in ∂F/∂v."""
        shares = np.empty(motion.velocity.shape)
        for axis in self._grid.axes:
            loops.right_shares(shares[axis], motion.velocity[axis], self.conductance(motion, axis))
        return shares

    def load(self, motion: Motion, length: float) -> None:
        """Write the generator: G holds the rates between cells, and the source the cost per mass."""
        grid, generator, courant = self._grid, self.generator, 0.0
        for axis in grid.axes:
            ahead, behind = generator.ahead[axis], generator.behind[axis]
            left, right, conductance = self._left_rate[axis], self._right_rate[axis], self.conductance(motion, axis)
            fastest = loops.flux_rates(ahead, behind, motion.velocity[axis], conductance, left, right, axis)
            grid.hand_on(behind, axis)
            if isinstance(spill := motion.spill[axis], np.ndarray):
                ahead += np.maximum(spill, 0) * left
                behind -= grid.behind(np.minimum(spill, 0) * right, axis)
            courant += fastest * length / grid.mesh.spacing[axis]
        generator.diagonal[...] = -motion.loss
        loops.balance(generator.stencil)
        shared = self._shared(motion.rate)
        self._held(motion.rate, -shared, generator.source)
        grid.team.check()
        self._length, self._courant, self._shared_cost = length, courant, shared * length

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
        moved.cost += self._shared_cost * self._population.mass / self._grid.team.size
        return moved

    def advance(self, adjoint: Array, tolerance: float) -> Array:
        """The cost that lies ahead at the step's start, from that at its end."""
        shared = self._shared(adjoint)
        earlier = self._propagator.advance(self._held(adjoint, -shared), Step(self._length, self._courant, tolerance))
        return self._held(earlier, shared + self._shared_cost, earlier)

    def pull_back(
        self,
        motion: Motion,
        adjoint: Array,
        masses: Callable[[], Array],
        decompositions: list[KrylovDecomposition] | None,
        tolerance: float,
    ) -> tuple[Array, Sensitivity]:
        """`advance`, with the derivative of J in the loaded `motion`. The masses are those at the step's start."""
        grid, shares = self._grid, self.right_shares(motion)

        def contract(pairing: Pairing) -> Array:
            """Per axis, ∂J/∂v = ∫(ψ_R − ψ_L) ∂F/∂v dt; and last, ∫m dt."""
            sums, fields = np.zeros((len(shares) + 1, *grid.shape)), (pairing.adjoints, pairing.masses)
            for axis in grid.axes:
                ghosts = grid.ghost(fields[0], axis, 1), grid.ghost(fields[1], axis, 1)
                rates = self._left_rate[axis], self._right_rate[axis]
                loops.add_flux_slopes(sums[axis], *fields, *ghosts, shares[axis], *rates, axis)
            sums[-1] = pairing.occupancy
            return sums

        shared, step = self._shared(adjoint), Step(self._length, self._courant, tolerance)
        earlier, sums = self._propagator.pull_back(self._held(adjoint, -shared), masses, decompositions, step, contract)
        return self._held(earlier, shared + self._shared_cost, earlier), Sensitivity(sums[:-1], sums[-1])
