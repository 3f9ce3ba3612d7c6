"""The finite-dimensional states z′ = f(t, z, signals, integrals), by the implicit midpoint rule. Collective.

A substep holds them at z* = z + (τ/2) f(z*), and ends at 2z* − z. That is of second order, and stable for any τ.
"""

from collections.abc import Callable

import numpy as np

from mfpetsc.arrays import Array, Values
from mfpetsc.errors import BreakdownError
from mfpetsc.model.term import Frozen
from mfpetsc.problem.expressions.calculus import differentiate, evaluate
from mfpetsc.space.couplings import Couplings, Pulled, Slopes

_MOST_ITERATIONS, _TOLERANCE = 30, 1e-13


class States:
    def __init__(self, couplings: Couplings) -> None:
        self._level = level = couplings.level
        self._states = level.problem.states
        self.names = [state.name for state in self._states]
        self.initial = np.array([state.initial for state in self._states])
        self._used = sorted({name for state in self._states for name in state.rate.names} - {"t"})
        weights = (level.problem.couplings[name].weight for name in self._used)
        self._is_implicit = not set(self._used).union(*(w.names for w in weights if w)).isdisjoint(self.names)
        self._volume = level.integrate(1.0)

    def _variables(self, frozen: Frozen) -> dict[str, Values]:
        return {"t": frozen.time} | {name: np.asarray(frozen.coupling[name], float) for name in self._used}

    def _rates(self, frozen: Frozen) -> Array:
        variables = self._variables(frozen)
        return np.array([evaluate(state.rate.node, variables) for state in self._states], float)

    def slopes(self, frozen: Frozen, shares: Array) -> Slopes:
        """Of a sum of the rates, per unit of volume."""
        variables, slopes = self._variables(frozen), dict.fromkeys(self._used, 0.0)
        for state, share in zip(self._states, shares, strict=True):
            for name in state.rate.names - {"t"} if share else ():
                slopes[name] += share * float(differentiate(state.rate.node, variables, name)[1]) / self._volume
        return dict(slopes)

    def _matrix(self, frozen: Frozen) -> Array:
        """1 − (τ/2) ∂f/∂z."""
        matrix = np.eye(len(self.names))
        for row, shares in zip(matrix, matrix.copy() if self._is_implicit else (), strict=False):
            found = Pulled()
            frozen.coupling.pull_back(self.slopes(frozen, shares), np.zeros(self._level.initial.shape), found)
            row -= frozen.length / 2 * np.array([found.numbers.get(name, 0.0) for name in self.names])
        return matrix

    def middle(self, start: Array, freeze: Callable[[Array], Frozen]) -> Array:
        """z*, by Newton's method. `freeze` gives the substep for any guess of it."""
        middle = start
        for _ in range(_MOST_ITERATIONS):
            frozen = freeze(middle)
            change = frozen.length / 2 * self._rates(frozen)
            missed = start + change - middle
            if not np.isfinite(missed).all():
                break
            if not self._is_implicit or (np.abs(missed) <= _TOLERANCE * (np.abs(start) + np.abs(change))).all():
                return middle + missed
            if not np.isfinite(matrix := self._matrix(frozen)).all():
                break
            middle = middle + (step := np.linalg.lstsq(matrix, missed, rcond=None)[0])
            if (np.abs(step) <= _TOLERANCE * np.abs(middle)).all():
                return middle
        worst = self._states[int(np.nan_to_num(np.abs(missed), nan=np.inf).argmax())]
        raise BreakdownError(
            f"{worst.rate.label}: the state cannot be followed beyond t = {frozen.start:.6g}, where it is "
            f"{start[self.names.index(worst.name)]:.3g}. If it stays finite there, raise time.steps"
        )

    def pull_back(self, frozen: Frozen, later: Array, variation: Array, pulled: Pulled) -> Array:
        """The derivative of J in z at a substep's start, from that at its end and that in z*, which has been `pulled`.

        What J gains through the rates is added to that, and to the masses' `variation`.
        """
        direct = np.array([pulled.numbers.get(name, 0.0) for name in self.names])
        whole = np.linalg.lstsq(np.nan_to_num(self._matrix(frozen).T), 2 * later + direct, rcond=None)[0]
        frozen.coupling.pull_back(self.slopes(frozen, frozen.length / 2 * whole), variation, pulled)
        return whole - later
