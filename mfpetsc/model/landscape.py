"""H as a function of the controls a, in many cells at once. It needs no communication.

A control moves a cell's mass as three equal moves of `hamiltonian.py` do. Along an axis, with the gains g that a unit
of each move's velocity v = b + s·u(a) makes, and the ramp Φ₊ of the upwind range,

    T = g₀ (v₀ − Φ₊(v₀) + Φ₊(−v₀)) + g₊ Φ₊(v₊) − g₋ Φ₊(−v₋) + D(a) Δψ,   H = Σ T + L(a)
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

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


class _Ramps:
    """Φ₊ of the four velocities along one axis, and its `share` φ₊."""

    def __init__(self, rows: Array, push: Values, diffusion: Values) -> None:
        velocity, self.selectivity, self.gains, (self.linear, threshold, self.widening, self.bend) = rows
        self.threshold = (threshold + self.widening * diffusion)[..., None, :] + 1e-100
        self.velocity = velocity + self.selectivity * (np.asarray(push)[..., None, :] if np.ndim(push) else push)
        self._beyond, self._width = self.velocity - self.threshold, BLEND * self.threshold
        self.share = np.minimum(np.maximum(0.5 + self._beyond * (0.5 / self._width), 0), 1)
        self._plain = self.linear * push + self.bend * diffusion

    def value(self) -> Array:
        ramps = self._width * self.share**2 + np.maximum(self._beyond - self._width, 0)
        return self._plain + (self.gains * ramps).sum(axis=-2)

    def by_push(self) -> Array:
        return self.linear + (self.gains * self.share * self.selectivity).sum(axis=0)

    def by_diffusion(self) -> Array:
        return self.bend + self.widening * (self.gains * self.share * (BLEND * (1 - self.share) - 1)).sum(axis=0)

    def second(self, of_push: Values, of_diffusion: Values) -> tuple[Array, Array]:
        """Factors c and e of the Hessian Σ c e eᵀ, given the gradients of u and D. Φ₊ is homogeneous in v and θ."""
        is_within = (self.share > 0) & (self.share < 1)
        along = self.selectivity * of_push
        if np.ndim(of_diffusion):
            along = along - is_within * self.velocity / self.threshold * self.widening * of_diffusion
        return self.gains * is_within * (0.5 / self._width), along


@dataclass(frozen=True, eq=False)
class Landscape:
    """All that differs from cell to cell is a row of `data`. Points are shaped (control, ..., cell).

    H may have a `pull` (a − anchor)·(tilt + stiffness (a − anchor)/2) added to it.
    """

    terms: ControlTerms
    data: Array
    time: float
    pull: Array | None = None

    @classmethod
    def of(
        cls, terms: ControlTerms, moves: Sequence[Moves], rises: Array, variables: Mapping[str, Values]
    ) -> "Landscape":
        """A variable that is not given is zero."""
        others = [variables.get(name, 0.0) for name in terms.variables]
        others += terms.of_kinks(dict(zip(terms.variables, others, strict=True)))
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

    def among(self, problems: Array | slice) -> "Landscape":
        return replace(self, data=self.data[:, problems], pull=None if self.pull is None else self.pull[..., problems])

    def _variables(self, points: Array) -> dict[str, Values]:
        names, rows = [*self.terms.names, *self.terms.variables], [*points, *self.data[_PER_AXIS * self._dimension :]]
        return {"t": self.time, **dict(zip(names, rows, strict=False))}

    def _ramps(self, outputs: Sequence[Values]) -> dict[int, _Ramps]:
        return {axis: _Ramps(rows, outputs[axis], outputs[self._dimension + axis]) for axis, rows in self._axes.items()}

    def value(self, points: Array) -> Array:
        outputs = self.terms.of_outputs(self._variables(points))
        total = np.zeros(points.shape[1:]) + outputs[-1]
        for ramps in self._ramps(outputs).values():
            total += ramps.value()
        for own, *pull in () if self.pull is None else zip(points, *self.pull, strict=True):
            anchor, tilt, stiffness = pull
            total += (own - anchor) * (tilt + stiffness / 2 * (own - anchor))
        total[~np.isfinite(total)] = np.inf
        return total

    def by_motion(self, points: Array) -> list[Values]:
        """The derivatives of H in the pushes and in the diffusions."""
        found: list[Values] = [0.0] * (2 * self._dimension)
        for axis, ramps in self._ramps(self.terms.of_outputs(self._variables(points))).items():
            found[axis], found[self._dimension + axis] = ramps.by_push(), ramps.by_diffusion()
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
        for axis, ramps in self._ramps([jets[output,] for output in range(count)]).items():
            noise = self._dimension + axis
            has_noise = self.terms.outputs[noise] != ZERO
            factors[axis] = ramps.by_push()
            of_motion += factors[axis] * gradients[axis]
            if has_noise:
                factors[noise] = ramps.by_diffusion()
                of_motion += factors[noise] * gradients[noise]
            if second:
                bends, along = ramps.second(gradients[axis, :, None], gradients[noise, :, None] if has_noise else 0.0)
                hessian += np.einsum("irc,jrc->ijc", bends * along, along)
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


def _finite(values: Values) -> Array:
    """A derivative that is not defined, as at the tip of a cone, counts as zero."""
    return np.asarray(values) if np.isfinite(values).all() else np.nan_to_num(values, posinf=_HUGE, neginf=-_HUGE)
