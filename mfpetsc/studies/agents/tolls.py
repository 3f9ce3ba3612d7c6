"""What an agent pays who leaves."""

import numpy as np
from scipy.ndimage import distance_transform_edt

from mfpetsc.arrays import Values
from mfpetsc.space.level import DiscretePopulation


class Tolls:
    """A field that has half the cost of the nearest exit's cell."""

    def __init__(self, population: DiscretePopulation) -> None:
        exits, self._room, mesh = population.level.problem.exits, population.room, population.grid.mesh
        self._costs = {k: population.at_points(door.cost) for k, door in enumerate(exits) if door.cost}
        is_exit = self._room.at_exits()
        self._nearest = None
        if self._costs and is_exit.any():
            self._nearest = distance_transform_edt(~is_exit, mesh.spacing[::-1], False, True)

    def __call__(self, time: float) -> Values:
        if self._nearest is None:
            return 0.0
        field = np.zeros(self._nearest.shape[1:])
        for k, cost in self._costs.items():
            cells = np.append(self._room.leaks[k][0], self._room.drains[k])
            field.flat[cells] = np.broadcast_to(cost(time) / 2, field.shape).flat[cells]
        return field[tuple(self._nearest)]
