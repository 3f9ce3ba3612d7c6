"""The given velocity b(t, x)."""

from mfpetsc.model.part import Frozen, Motion, Part
from mfpetsc.space.level import Level


class Drift(Part):
    def __init__(self, level: Level) -> None:
        super().__init__(level)
        self._components = {a: b for a, b in enumerate(level.on_edges(level.problem.drift)) if not b.is_zero}

    def add(self, frozen: Frozen, motion: Motion) -> None:
        for axis, component in self._components.items():
            motion.velocity[axis] += component(frozen.time)
