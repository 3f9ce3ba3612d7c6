"""H as a function of the controls a, in many cells at once. It needs no communication.

A control moves a cell's mass as three equal moves of `hamiltonian.py` do. Along an axis, with the gains g that a unit
of each move's velocity v = b + s·u(a) makes, and the ramp Φ₊ of the upwind range,

    T = g₀ (v₀ − Φ₊(v₀) + Φ₊(−v₀)) + g₊ Φ₊(v₊) − g₋ Φ₊(−v₋) + D(a) Δψ,   H = Σ T + L(a)
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

import mfpetsc.loops as loops
from mfpetsc.arrays import Array, Values
from mfpetsc.loops.moves import PARTS, Moves
from mfpetsc.model.control_terms import ControlTerms
from mfpetsc.model.hamiltonian import BLEND
from mfpetsc.problem.expressions.algebra import ZERO

_PER_AXIS = 16
"""Rows: b, s and g of the four ramps; and then g₀s₀, θ, ∂θ/∂D and Δψ."""
_RIDGE = 0.05
"""From this relative fall of the gain across a cell, H may have a minimum to each side."""
_HUGE = 1e30
"""Stands for an infinite derivative."""
_TOUCHING = 1e-5
"""A control whose push is within this share of cancelling the drift already feels the barrier's curvature."""
_VALUE, _BY_PUSH, _BY_DIFFUSION, _SECOND = 0, 1, 2, slice(3, None)
"""The planes that `loops.ramps` writes."""


@dataclass(frozen=True, eq=False)
class Walls:
    """Cells on the box's sides, with their b·n and s·n by axis, and the `variables` of their terms."""

    terms: ControlTerms
    variables: Mapping[str, Values]
    velocity: Array
    selectivity: Array

    def escapes(self, points: Array) -> tuple[Array, Array]:
        """By axis, v·n and its gradient."""
        found = self.terms.of_pushes({**self.variables, **dict(zip(self.terms.names, points, strict=True))})
        jets = np.empty((len(found), points.shape[1]))
        for row, values in zip(jets, found, strict=True):
            row[...] = values
        jets = self.selectivity[:, None] * _finite(jets).reshape(len(self.velocity), -1, points.shape[1])
        return self.velocity + jets[:, 0], jets[:, 1:]


@dataclass(frozen=True, eq=False)
class Landscape:
    """All that differs from cell to cell is a row of `data`. Points are shaped (control, ..., cell).

    H may have a `pull` (a − anchor)·(tilt + stiffness (a − anchor)/2) added to it. By axis, it may have a `barrier`
    K max(v·n, 0)²/2 against the velocity out of the box.
    """

    terms: ControlTerms
    data: Array
    time: float
    pull: Array | None = None
    barrier: Array | None = None

    @classmethod
    def of(
        cls, terms: ControlTerms, moves: Sequence[Moves], rises: Array, variables: Mapping[str, Values], outward: Array
    ) -> "Landscape":
        """A variable that is not given is zero. `outward` is n by axis, or empty if the controls are not confined."""
        others = [variables.get(name, 0.0) for name in terms.variables]
        others += [*outward, *terms.of_kinks(dict(zip(terms.variables, others, strict=True)))]
        data = np.empty((_PER_AXIS * len(moves) + len(others), *rises.shape[2:]))
        for axis, own in enumerate(moves):
            rows, gains = data[_PER_AXIS * axis :][:_PER_AXIS].reshape(4, 4, *data.shape[1:]), own.gains(rises[axis])
            for ramp, (move, side) in enumerate(PARTS):
                rows[0, ramp] = side * own.velocity[move]
                rows[1, ramp] = side * own.selectivity[move]
                rows[2, ramp] = (side if move else -side) * gains[move]
            rows[3, 0] = gains[0] * own.selectivity[0]
            rows[3, 1] = own.threshold
            rows[3, 2] = 2 * own.kept / own.distances.max(axis=0)
            rows[3, 3] = gains[1] / own.distances[0] - gains[2] / own.distances[1]
        for row, values in zip(data[_PER_AXIS * len(moves) :], others, strict=True):
            row[...] = values
        return cls(terms, data.reshape(len(data), -1), float(variables["t"]))

    @cached_property
    def _dimension(self) -> int:
        return len(self.terms.outputs) // 2

    @cached_property
    def _axes(self) -> dict[int, Array]:
        """The rows of those on which a control acts."""
        rows, outputs = self.data[: _PER_AXIS * self._dimension].reshape(self._dimension, 4, 4, -1), self.terms.outputs
        return {axis: own for axis, own in enumerate(rows) if outputs[axis : -1 : self._dimension] != [ZERO, ZERO]}

    @property
    def kinks(self) -> list[tuple[int, Array]]:
        places = self.data[len(self.data) - len(self.terms.kinks) :]
        return [(control, place) for (control, _), place in zip(self.terms.kinks, places, strict=True)]

    @property
    def outward(self) -> Array:
        first = _PER_AXIS * self._dimension + len(self.terms.variables)
        return self.data[first : first + self._dimension * self.terms.is_confined]

    def among(self, problems: Array | slice) -> "Landscape":
        pull, barrier = (None if own is None else own[..., problems] for own in (self.pull, self.barrier))
        return replace(self, data=_columns(self.data, problems), pull=pull, barrier=barrier)

    def walls(self) -> Walls:
        velocity, selectivity = np.zeros((2, *self.outward.shape))
        for axis, rows in self._axes.items():
            velocity[axis], selectivity[axis] = self.outward[axis] * rows[:2, 0]
        return Walls(self.terms, self._variables(np.zeros((len(self.terms.names), 1))), velocity, selectivity)

    def _variables(self, points: Array) -> dict[str, Values]:
        names, rows = [*self.terms.names, *self.terms.variables], [*points, *self.data[_PER_AXIS * self._dimension :]]
        return {"t": self.time, **dict(zip(names, rows, strict=False))}

    def _ramps(self, outputs: Sequence[Values], shape: tuple[int, ...], planes: int = 6) -> dict[int, Array]:
        """By axis, T and its derivatives."""
        found, given = {}, np.empty((2, *shape))
        for axis, rows in self._axes.items() if given.size else ():
            given[0], given[1] = outputs[axis], outputs[self._dimension + axis]
            found[axis] = np.empty((planes, *shape))
            loops.ramps(found[axis], rows, given[0], given[1], BLEND)
            if self.barrier is not None:
                self._add_barrier(found[axis], axis, given[0], self.barrier[axis])
        return found

    def _add_barrier(self, ramps: Array, axis: int, push: Array, stiffness: Array) -> None:
        velocity, selectivity = self.outward[axis] * self._axes[axis][:2, 0]
        speed = velocity + selectivity * push
        ramps[_VALUE] += stiffness / 2 * np.maximum(speed, 0) ** 2
        if len(ramps) > 1:
            ramps[_BY_PUSH] += stiffness * selectivity * np.maximum(speed, 0)
            ramps[_SECOND][0] += stiffness * selectivity**2 * (speed >= -_TOUCHING * np.abs(velocity))

    def value(self, points: Array) -> Array:
        outputs = self.terms.of_outputs(self._variables(points))
        total = np.zeros(points.shape[1:]) + outputs[-1]
        for ramps in self._ramps(outputs, total.shape, 1).values():
            total += ramps[_VALUE]
        for own, *pull in () if self.pull is None else zip(points, *self.pull, strict=True):
            anchor, tilt, stiffness = pull
            total += (own - anchor) * (tilt + stiffness / 2 * (own - anchor))
        total[~np.isfinite(total)] = np.inf
        return total

    def by_motion(self, points: Array) -> list[Values]:
        """The derivatives of H in the pushes and in the diffusions."""
        found: list[Values] = [0.0] * (2 * self._dimension)
        outputs = self.terms.of_outputs(self._variables(points))
        for axis, ramps in self._ramps(outputs, points.shape[1:]).items():
            found[axis], found[self._dimension + axis] = ramps[_BY_PUSH], ramps[_BY_DIFFUSION]
        return found

    def slopes(self, points: Array) -> tuple[Array, Array]:
        of_motion, of_cost, hessian = self.derivatives(points)
        gradient = of_motion + of_cost
        if self.pull is not None:
            (anchor, tilt, stiffness), own = self.pull, np.arange(len(points))
            gradient += tilt + stiffness * (points - anchor)
            hessian[own, own] += stiffness
        return gradient, hessian

    def derivatives(self, points: Array, second: bool = True) -> tuple[Array, Array, Array]:
        """The gradients of Σ T and of L, and the Hessian of H if the `second` derivatives are wanted."""
        keys, program = self.terms.jets
        jets, count = dict(zip(keys, program(self._variables(points)), strict=True)), len(self.terms.outputs)
        gradients, hessian = np.zeros((count, *points.shape)), np.zeros((len(points), *points.shape))
        for key in (key for key in keys if len(key) == 2):
            gradients[key] = jets[key]
        gradients, of_motion, factors = _finite(gradients), np.zeros(points.shape), {count - 1: np.ones(1)}
        for axis, ramps in self._ramps([jets[output,] for output in range(count)], points.shape[1:]).items():
            noise = self._dimension + axis
            factors[axis], factors[noise] = ramps[_BY_PUSH], ramps[_BY_DIFFUSION]
            (twice, mixed, by_noise), of_push, of_noise = ramps[_SECOND], gradients[axis], gradients[noise]
            of_motion += factors[axis] * of_push
            if second:
                hessian += (twice * of_push)[:, None] * of_push
            if self.terms.outputs[noise] != ZERO:
                of_motion += factors[noise] * of_noise
                hessian += (mixed * of_push + by_noise * of_noise)[:, None] * of_noise
                hessian += (mixed * of_noise)[:, None] * of_push
        for output, row, column in (key for key in keys if len(key) == 3 and second):
            hessian[row, column] += factors[output] * _finite(jets[output, row, column])
            hessian[column, row] = hessian[row, column]
        return of_motion, gradients[-1], hessian

    def ridges(self) -> Array:
        """The cells in which ψ is so concave that upwinding or a choice of the noise makes H so too."""
        found = np.zeros(self.data.shape[1], bool)
        for axis, rows in self._axes.items():
            forward, backward = rows[2, 2], -rows[2, 3]
            least = _RIDGE * (self.terms.outputs[self._dimension + axis] == ZERO)
            found |= backward - forward > least * (np.abs(forward) + np.abs(backward))
        return found


def _columns(data: Array, chosen: Array | slice) -> Array:
    """In C's order, which indexing would not give."""
    return np.ascontiguousarray(data[:, chosen]) if isinstance(chosen, slice) else data.take(chosen, axis=1)


def _finite(values: Values) -> Array:
    """A derivative that is not defined, as at the tip of a cone, counts as zero."""
    return np.asarray(values) if np.isfinite(values).all() else np.nan_to_num(values, posinf=_HUGE, neginf=-_HUGE)
