"""Anderson's acceleration of a fixed-point iteration."""

from collections import deque

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.parallel.team import Team


class Anderson:
    def __init__(self, team: Team, memory: int) -> None:
        self._team = team
        self._history: deque[tuple[Array, Array]] = deque(maxlen=memory + 1)

    def forget(self) -> None:
        self._history.clear()

    def __call__(self, point: Array, image: Array, weight: Array) -> Array:
        """The next point: the blend of the last images whose residuals cancel best in the weighted norm. Collective."""
        residual = image - point
        earlier = list(self._history)
        self._history.append((image, residual))
        if not earlier:
            return image
        changes = np.array([(residual - other).ravel() for _, other in earlier])
        products = self._team.sum(changes * weight.ravel() @ np.vstack([changes, residual.ravel()]).T)
        gram = products[:, :-1] + np.diag(1e-6 * products.diagonal() + 1e-300)
        shares = np.linalg.solve(gram, products[:, -1])
        return image - sum(share * (image - other) for share, (other, _) in zip(shares, earlier, strict=True))
