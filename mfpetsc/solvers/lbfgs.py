"""L-BFGS (Nocedal, 1980), in a metric that changes with the iterate.

The pairs are (Δa, ΔN), and every product takes the present weight. On ∂J/∂a itself, the control would run away
where the weight is small.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

import mfpetsc.loops as loops
from mfpetsc.arrays import Array
from mfpetsc.parallel.team import Team
from mfpetsc.solvers.objective import Gradient
from mfpetsc.solvers.state import Pair


@dataclass(frozen=True)
class Lbfgs:
    least_cosine: float = 1e-3
    """A pair whose two changes are nearer to orthogonal has doubtful curvature, and is passed over."""

    def __call__(self, gradient: Gradient, pairs: Sequence[Pair], team: Team) -> tuple[Array, float]:
        """The two-loop recursion. Its first matrix is the preconditioner or the scalar θ, which it gives too."""
        weight, step = gradient.weight, gradient.direction.copy()
        plain, used = 1.0, list[tuple[Array, Array, float, float]]()
        for change, response in reversed(pairs):
            products = np.array(loops.weighted_products(weight, change, response, step))
            curvature, change_size, along, response_size = team.sum(products)
            if curvature > self.least_cosine * math.sqrt(change_size * response_size):
                # The metric is the least curvature of a convex J, so θ is at most 1.
                plain = plain if used else min(1.0, curvature / response_size)
                used.append((change, response, curvature, along / curvature))
                loops.add_scaled(step, -along / curvature, response)
        factor = plain
        if gradient.precondition:
            step, factor = gradient.precondition(step), 1.0
            for _, response, curvature, _ in used[:1]:
                modelled = team.sum(loops.weighted_product(weight, response, gradient.precondition(response)))
                factor = curvature / max(modelled, curvature)
        step *= np.float32(factor)
        for change, response, curvature, first in reversed(used):
            second = team.sum(loops.weighted_product(weight, response, step)) / curvature
            loops.add_scaled(step, first - second, change)
        return step, plain
