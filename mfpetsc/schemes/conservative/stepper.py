"""One step of the linear equation for the cell masses, m′ = Gᵀm, and the derivative of J in its coefficients."""

import numpy as np

from mfpetsc.arrays import Array, Values
from mfpetsc.exponential.generator import Generator
from mfpetsc.exponential.pairing import Pairing
from mfpetsc.exponential.propagator import Step
from mfpetsc.model.part import Motion, Sensitivity
from mfpetsc.space.cells import Cells
from mfpetsc.space.flux import flux_weights, right_share


class Stepper:
    """Collective."""

    def __init__(self, generator: Generator, cells: Cells) -> None:
        self._generator, self._grid, self._cells = generator, generator.grid, cells
        self._per_volume_ahead = [self._grid.ahead(cells.per_volume, axis) for axis in self._grid.axes]
        self._left_rate = cells.area * cells.per_volume
        self._right_rate = cells.area * self._per_volume_ahead

    def conductance(self, motion: Motion, axis: int) -> Values:
        """D/h, which must be positive."""
        return motion.diffusion[axis] / self._grid.mesh.spacing[axis] + 1e-200

    def load(self, motion: Motion, length: float, tolerance: float) -> Step:
        """Write the generator: G holds the rates between cells, and the source the cost per mass."""
        grid, generator, courant = self._grid, self._generator, 0.0
        np.negative(motion.loss, out=generator.diagonal)
        for axis, velocity in enumerate(motion.velocity):
            forward, backward = flux_weights(velocity, self.conductance(motion, axis))
            np.multiply(forward, self._left_rate[axis], out=generator.ahead[axis])
            backward *= self._right_rate[axis]
            generator.behind[axis] = grid.behind(backward, axis)
            generator.diagonal -= generator.ahead[axis]
            generator.diagonal -= generator.behind[axis]
            courant += max(velocity.max(), -velocity.min()) * length / grid.mesh.spacing[axis]
        np.multiply(motion.rate, self._cells.holding, out=generator.source)
        grid.team.check()
        return Step(length, courant, tolerance)

    def contract(self, pairing: Pairing) -> Array:
        """Per axis, ∫(ψ_R − ψ_L) ρ_L dt and ∫(ψ_R − ψ_L) ρ_R dt; and last, ∫m dt."""
        grid = self._grid
        sums = np.empty((2 * len(grid.axes) + 1, *grid.shape))
        for axis in grid.axes:
            rise = grid.ahead(pairing.adjoints, axis)
            rise -= pairing.adjoints
            sums[2 * axis] = np.einsum("r...,r...->...", rise, pairing.masses) * self._cells.per_volume
            right = np.einsum("r...,r...->...", rise, grid.ahead(pairing.masses, axis))
            sums[2 * axis + 1] = right * self._per_volume_ahead[axis]
        sums[-1] = pairing.occupancy
        return sums

    def sensitivity(self, motion: Motion, sums: Array) -> Sensitivity:
        """∂J/∂v = ∫(ψ_R − ψ_L) ∂F/∂v dt, from a step's sums of `contract`."""
        grid, cells = self._grid, self._cells
        velocity, occupancy = np.empty((2, *motion.velocity.shape))
        half = sums[-1] * cells.per_volume / 2
        for axis in grid.axes:
            left, right = sums[2 * axis], sums[2 * axis + 1]
            share = right_share(motion.velocity[axis], self.conductance(motion, axis))
            np.multiply(cells.area[axis], left + share * (right - left), out=velocity[axis])
            np.multiply(cells.edge_volume[axis], half + grid.ahead(half, axis), out=occupancy[axis])
        return Sensitivity(velocity, sums[-1], occupancy)
