"""Itô's flux −∇(Dρ) with D = σ²/2.

Across an edge it is (D_L ρ_L − D_R ρ_R)/h: a diffusion with the smaller D, and a spill from the side with the larger.
That is exact at rest across a jump in σ, and stays positive as either D tends to zero. Within a cell it is Dρ that
is smooth, so a cell's D is the harmonic mean.
"""

import numpy as np

from mfpetsc.arrays import Values
from mfpetsc.model.part import Frozen, Motion, Part
from mfpetsc.space.level import Level


class Noise(Part):
    def __init__(self, level: Level) -> None:
        super().__init__(level)
        self._sigma = level.at_points(level.problem.sigma, harmonic=True)
        self._shares: list[tuple[Values, Values]] = []

    def _update(self, time: float) -> None:
        grid, here = self.level.grid, self._sigma(time) ** 2 / 2
        self._shares = [(here, 0.0)] * len(grid.axes)
        if self._sigma.term.names - {"t"}:
            field = here * self.level.cells.free
            for axis, spacing in enumerate(grid.mesh.spacing):
                ahead = grid.ahead(field, axis)
                self._shares[axis] = np.minimum(field, ahead), (field - ahead) / spacing

    def add(self, frozen: Frozen, motion: Motion) -> None:
        if not self._shares or self._sigma.uses_time:
            self._update(frozen.time)
        for axis, (diffusion, spill) in enumerate(self._shares):
            motion.diffusion[axis] += diffusion
            motion.spill[axis] += spill
