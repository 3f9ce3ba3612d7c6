"""Itô's flux −∇(Dρ) with D = σ²/2, as the diffusion D and the velocity −∇D."""

import numpy as np

from mfpetsc.arrays import Array, Values
from mfpetsc.model.part import Frozen, Motion, Part
from mfpetsc.space.level import Level


class Noise(Part):
    def __init__(self, level: Level) -> None:
        super().__init__(level)
        sigma = level.problem.sigma
        self._on_edges, self._at_points = level.on_edges([sigma] * len(level.grid.axes)), level.at_points(sigma)
        self._diffusion: list[Values] = []
        self._velocity: Array | None = None

    def _update(self, time: float) -> None:
        grid = self.level.grid
        self._diffusion = [sigma(time) ** 2 / 2 for sigma in self._on_edges]
        if self._at_points.term.names - {"t"}:
            here = self._at_points(time) ** 2 / 2 * self.level.cells.free
            self._velocity = np.array([(here - grid.ahead(here, a)) / grid.mesh.spacing[a] for a in grid.axes])

    def add(self, frozen: Frozen, motion: Motion) -> None:
        if not self._diffusion or self._at_points.uses_time:
            self._update(frozen.time)
        for axis, diffusion in enumerate(self._diffusion):
            motion.diffusion[axis] += diffusion
        if self._velocity is not None:
            motion.velocity += self._velocity
