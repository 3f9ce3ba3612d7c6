"""L-BFGS (Nocedal, 1980), in a metric that changes with the iterate.

The pairs are (Δa, ΔN), and every product takes the present weight. On ∂J/∂a itself, the control would run away
where the weight is small.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

import mfpetsc.loops as loops
from mfpetsc.arrays import Array
from mfpetsc.parallel.team import Team
from mfpetsc.solvers.objective import Gradient
from mfpetsc.solvers.state import Pair

_Products = Callable[[Sequence[tuple[Array, Array]]], Array]


@dataclass(frozen=True)
class Lbfgs:
    least_cosine: float = 1e-3
    """A pair whose two changes are nearer to orthogonal has doubtful curvature, and is passed over."""
    spends: bool = False
    """Whether a single pair serves only once, so that the step may take its room."""

    def __call__(self, gradient: Gradient, pairs: Sequence[Pair], team: Team) -> tuple[Array, float]:
        """The two-loop recursion. Its first matrix is the preconditioner or the scalar θ, which it gives too.

        Each loop is a triangular solve with the pairs' products (Byrd, Nocedal and Schnabel, 1994), so it reads the
        pairs once or twice, and not several times each.
        """

        def products(factors: Sequence[tuple[Array, Array]]) -> Array:
            return team.sum(np.array(loops.weighted_products(gradient.weight, factors)))

        if self.spends and len(pairs) == 1 and not gradient.precondition:
            return self._in_place(gradient.direction, *pairs[0], products)
        step, count = gradient.direction.copy(), len(pairs)
        changes, responses = [change for change, _ in pairs], [response for _, response in pairs]
        rows, columns = np.triu_indices(count)
        found = products(
            [(changes[row], responses[column]) for row, column in zip(rows, columns, strict=True)]
            + [(own, own) for own in changes + responses]
            + [(change, step) for change in changes]
        )
        curvatures = np.zeros((count, count))
        curvatures[rows, columns] = found[: len(rows)]
        change_sizes, response_sizes, along = found[len(rows) :].reshape(3, count)
        used = np.flatnonzero(curvatures.diagonal() > self.least_cosine * np.sqrt(change_sizes * response_sizes))
        if not len(used):
            return gradient.precondition(step) if gradient.precondition else step, 1.0
        changes, responses = [changes[k] for k in used], [responses[k] for k in used]
        curvatures = curvatures[np.ix_(used, used)]
        newest = curvatures[-1, -1]
        # The metric is the least curvature of a convex J, so θ is at most 1.
        factor = plain = min(1.0, float(newest / response_sizes[used[-1]]))
        firsts = _back_substituted(curvatures, along[used])
        loops.add_scaled(step, -firsts, responses)
        if gradient.precondition:
            step = gradient.precondition(step)
            factor = newest / max(products([(responses[-1], gradient.precondition(responses[-1]))])[0], newest)
        step *= np.float32(factor)
        missed = curvatures.diagonal() * firsts - products([(response, step) for response in responses])
        loops.add_scaled(step, _back_substituted(curvatures.T[::-1, ::-1], missed[::-1])[::-1], changes)
        return step, plain

    def _in_place(self, direction: Array, change: Array, response: Array, products: _Products) -> tuple[Array, float]:
        """The same recursion for one pair, written over its `response`."""
        curvature, change_size, response_size, along, across = products(
            [(change, response), (change, change), (response, response), (change, direction), (response, direction)]
        )
        if not curvature > self.least_cosine * np.sqrt(change_size * response_size):
            response[...] = direction
            return response, 1.0
        plain, first = min(1.0, float(curvature / response_size)), along / curvature
        response *= np.float32(-plain * first)
        second = first - plain * (across - first * response_size) / curvature
        loops.add_scaled(response, np.array([plain, second]), [direction, change])
        return response, plain


def _back_substituted(upper: Array, right: Array) -> Array:
    found = np.zeros(len(right))
    for k in reversed(range(len(right))):
        found[k] = (right[k] - upper[k] @ found) / upper[k, k]
    return found
