"""What an agent meets at the nearest exit: its cost, and the factor of its β."""

from collections.abc import Mapping

import numpy as np
from scipy.ndimage import distance_transform_edt

from mfpetsc.arrays import Values
from mfpetsc.model.exits import Exits
from mfpetsc.model.term import Frozen
from mfpetsc.space.level import DiscretePopulation


class Doorways:
    def __init__(self, population: DiscretePopulation) -> None:
        self._exits, self._room, mesh = Exits(population), population.room, population.grid.mesh
        is_exit, self._nearest = self._room.at_exits(), None
        if is_exit.any():
            self._nearest = distance_transform_edt(~is_exit, mesh.spacing[::-1], False, True)

    def __call__(self, frozen: Frozen) -> tuple[Values, Values]:
        """The tolls and the factors, as fields."""
        return self._spread(self._exits.tolls(frozen.time), 0.0), self._spread(self._exits.factors(frozen), 1.0)

    def _spread(self, by_exit: Mapping[int, Values], otherwise: float) -> Values:
        if self._nearest is None or not by_exit:
            return otherwise
        field = np.full(self._nearest.shape[1:], otherwise)
        for k, values in by_exit.items():
            cells = np.append(self._room.leaks[k][0], self._room.drains[k])
            field.flat[cells] = np.broadcast_to(values, field.shape).flat[cells]
        return field[tuple(self._nearest)]
