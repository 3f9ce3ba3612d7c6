"""L-BFGS in an inner product that changes with the iterate, projected onto the bounds.

The pairs are (Δu, ΔN), and every product takes the current weight. A stock L-BFGS on ∂J/∂u lets u run
away where the weight is small; so does this one, without the blending and the clipping below.
"""

import math
from collections import deque
from collections.abc import Callable, Iterable
from functools import partial
from typing import Generic

import numpy as np

import mfpetsc.loops as loops
from mfpetsc.arrays import Array, batches
from mfpetsc.errors import BreakdownError
from mfpetsc.optimize.objective import Evaluated, Gradient, Objective

_SUFFICIENT = 1e-4
_TRIALS = 7
_LEAST_COSINE = 1e-3
"""A pair whose Δu and ΔN are nearer to orthogonal has doubtful curvature."""
Newton = Callable[[Array], Array] | None


def _difference(one: Array, other: Array, part: slice) -> Array:
    return one[part] - other[part]


class Lbfgs(Generic[Evaluated]):
    """`assess` and `advance` in turn. `state` is always the best control so far.

    `gap` is the last assessment's estimate of how far J is from the minimum, and `residual` is ‖N‖²/(2γ).
    """

    def __init__(
        self, objective: Objective[Evaluated], start: Evaluated, memory: int, pairs: Iterable[tuple[Array, Array]] = ()
    ) -> None:
        self.objective, self.state = objective, start
        self.pairs = deque(pairs, maxlen=memory)
        self.gap = self.residual = math.inf
        self.breakdown: BreakdownError | None = None
        self._costs: list[float] = []
        self._last_step: tuple[Array, Array] | None = None
        self._plan: tuple[Gradient, Array, Array, float] | None = None

    def move(self, state: Evaluated) -> None:
        """Go on from a state that was found otherwise, or whose value has changed. The pairs stay."""
        self.state, self._costs, self._last_step, self._plan = state, [], None, None

    @property
    def descent(self) -> float:
        """The sum of its steps' rises since it was last moved."""
        return sum(self._costs[-1:])

    def assess(self) -> Gradient:
        if self._plan is None:
            gradient = self.objective.backward(self.state)
            if self._last_step:
                (change, before), self._last_step = self._last_step, None
                self.pairs.append((change, np.subtract(gradient.direction, before, out=before)))
            self._make_plan(gradient)
        assert self._plan
        return self._plan[0]

    def _make_plan(self, gradient: Gradient) -> None:
        free, newton = self._free(gradient, self.state), self.objective.newton(self.state, gradient)
        direction, plain_step = self._direction(gradient, free, newton)
        self.residual = self._residual(gradient, free)
        self.gap = self._estimate_gap(gradient, free, direction, newton)
        self._plan = gradient, free, direction, plain_step

    def advance(self, persist: bool = True) -> bool:
        """Take a step that lowers J, if one is found. Unless it is to `persist`, it gives up early."""
        self.assess()
        assert self._plan
        gradient, free, direction, plain_step = self._plan
        if len(self.pairs) == self.pairs.maxlen:
            self.pairs.popleft()  # The step would push it out. Now its room serves the trial.
        found = self._search(direction, gradient, _TRIALS if persist else 2)
        found = found or (self._fall_back(gradient, free, plain_step) if persist else None)
        if found:
            # The direction has served, and its room takes the step.
            np.subtract(found.control, self.state.control, out=direction, casting="same_kind")
            self._last_step = direction, gradient.direction
            self.state, self._plan = found, None
        return found is not None

    def proposal(self) -> Array:
        """The control that `advance` would try first."""
        gradient = self.assess()
        assert self._plan
        return self._stepped(self._limited(self._plan[2], gradient), 1.0)

    def _limited(self, direction: Array, gradient: Gradient) -> Array:
        limit = self.objective.step_limit(self.state, gradient)
        return np.clip(direction, -limit, limit, out=direction)

    def _free(self, gradient: Gradient, state: Evaluated) -> Array:
        """1 where the control may move, and 0 where it is pressed against a bound."""
        if self.objective.bounds is None:
            return np.ones((), np.float32)
        (lower, upper), control = self.objective.bounds, state.control
        return ~(((control <= lower) & (gradient.direction > 0)) | ((control >= upper) & (gradient.direction < 0)))

    def _direction(self, gradient: Gradient, free: Array, newton: Newton) -> tuple[Array, float]:
        """The two-loop recursion, whose first matrix is `newton` or a scalar θ; and θ. The step is minus it."""
        weight, total = gradient.weight * free if free.ndim else gradient.weight, self.objective.total
        direction: Array = gradient.direction * free
        plain_step, used = 1 / self.objective.convexity, list[tuple[Array, Array, float, float]]()
        for change, response in reversed(self.pairs):
            products = np.array(loops.weighted_products(weight, change, response, direction))
            curvature, change_size, along, response_size = total(products)
            if curvature > _LEAST_COSINE * math.sqrt(change_size * response_size):
                plain_step = plain_step if used else min(plain_step, curvature / response_size)
                used.append((change, response, curvature, along / curvature))
                loops.add_scaled(direction, -along / curvature, response)
        if newton:
            direction = newton(direction)
            direction *= free
            if used:
                _, response, curvature, _ = used[0]
                modelled = total(loops.weighted_product(weight, response, newton(response * free)))
                direction *= min(1.0, float(curvature / modelled)) if modelled > 0 else 1.0
        else:
            direction *= np.float32(plain_step)
        for change, response, curvature, first in reversed(used):
            loops.add_scaled(
                direction, first - total(loops.weighted_product(weight, response, direction)) / curvature, change
            )
        return self._blended(direction, gradient, free, plain_step), plain_step

    def _blended(self, direction: Array, gradient: Gradient, free: Array, plain_step: float) -> Array:
        """Where J hardly feels u, the pairs say nothing about it: follow N itself there."""
        for k in batches(direction):
            plain, part = gradient.direction[k] * np.float32(plain_step), direction[k]
            part -= plain
            part *= gradient.trust[k]
            part += plain
        if free.ndim:
            direction *= free
        return direction

    def _residual(self, gradient: Gradient, free: Array) -> float:
        squared = 0.0
        for k in batches(gradient.weight):
            movable = gradient.derivative[k] * free[k] if free.ndim else gradient.derivative[k]
            squared += float(np.vdot(movable, movable / (gradient.weight[k] + 1e-35)))
        return self.objective.total(squared) / gradient.scale / (2 * self.objective.convexity)

    def _estimate_gap(self, gradient: Gradient, free: Array, direction: Array, newton: Newton) -> float:
        """The larger of twice what the quadratic model promises, and the bound for a convex J, the residual.

        That bound is far too high for an ill-conditioned J, so a model of the Hessian or a steady history may lower it.
        """
        bound, promised = self.residual, self._slope(gradient, direction.__getitem__)
        if newton:
            modelled = self._slope(gradient, (newton(gradient.direction * free) * free).__getitem__)
            return float(max(promised, min(bound, abs(modelled))))
        return float(max(promised, min(bound, max(self._tail(), bound / 30))))

    def _slope(self, gradient: Gradient, change: Callable[[slice], Array]) -> float:
        """Of J, along a change of the control that is given a batch at a time."""
        slopes = (np.vdot(gradient.derivative[k], change(k)) for k in batches(gradient.derivative))
        return self.objective.total(float(sum(slopes)))

    def _tail(self) -> float:
        """Twice what remains if J goes on settling as it did over the last ten steps."""
        if len(self._costs) < 11:
            return math.inf
        earlier, later = self._costs[-11] - self._costs[-6], self._costs[-6] - self._costs[-1]
        return max(later, 2 * later**2 / (earlier - later)) if later < 0.8 * earlier else math.inf

    def _fall_back(self, gradient: Gradient, free: Array, plain_step: float) -> Evaluated | None:
        """Forget the pairs and follow N; failing that, the derivative alone, which must descend."""
        had_pairs = bool(self.pairs)
        self.pairs.clear()
        found = had_pairs and self._search(gradient.direction * free * np.float32(plain_step), gradient)
        if found:
            return found
        steepest = gradient.derivative / (gradient.weight + 1e-35) * free
        return self._search(steepest * (plain_step / gradient.scale), gradient)

    def _stepped(self, direction: Array, length: float) -> Array:
        control = np.multiply(direction, -length, dtype=float)
        control += self.state.control
        return control if self.objective.bounds is None else np.clip(control, *self.objective.bounds, out=control)

    def _search(self, direction: Array, gradient: Gradient, trials: int = _TRIALS) -> Evaluated | None:
        """Backtrack on the true J. Returns the new state, or None."""
        objective, state, length = self.objective, self.state, 1.0
        direction = self._limited(direction, gradient)
        for _ in range(trials):
            control = self._stepped(direction, length)
            slope = self._slope(gradient, partial(_difference, control, state.control))
            if slope >= 0 and objective.bounds is None:
                return None
            shrink = 0.2
            if slope < 0:
                try:
                    trial = objective.forward(control)
                except BreakdownError as error:
                    self.breakdown = error
                else:
                    if (rise := objective.rise(state, trial)) <= _SUFFICIENT * slope:
                        self.breakdown = None
                        self._costs.append(self.descent + rise)
                        return trial
                    shrink = min(max(-slope / (2 * (rise - slope)), 0.1), 0.5)
                    del trial
            length *= shrink
            del control
        return None
