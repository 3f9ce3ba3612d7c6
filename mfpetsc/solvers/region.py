"""The admissible sets of many small problems. Points are shaped (unknown, ..., problem)."""

from dataclasses import dataclass, replace

import numpy as np

from mfpetsc.arrays import Array

_NEAR, _SINGLE = 1e-6, 2e-7
"""A point within this share of the scale, or of its own size, from a bound or a kink lies on it. The latter is the
rounding of single precision."""
_BISECTIONS = 40
_STRIDE = 4
"""A step may be so many times as long as the scale and the point's own size together."""
_MOST_ON_A_LINE, _FARTHEST = 65, 256
"""A scan has at most so many values of each unknown, and reaches so many scales far."""
_NARROW, _FINEST = 8, 1 / 16
"""Bounds that are up to so many scales apart are scanned evenly. Others geometrically, down to this share of one."""


@dataclass(frozen=True, eq=False)
class Region:
    """A box within a ball of this `radius`. Arrays are shaped (unknown, 1), and bounds may be (unknown, problem).

    `scale` is the size of a great change. An unknown that is not `movable` stays as it starts.
    """

    lower: Array
    upper: Array
    radius: float
    scale: Array
    movable: Array

    @property
    def has_ball(self) -> bool:
        return self.radius < np.inf

    def among(self, problems: Array | slice) -> "Region":
        if self.lower.shape[1] == 1:
            return self
        return replace(self, lower=self.lower[:, problems], upper=self.upper[:, problems])

    def project(self, points: Array) -> Array:
        """The nearest admissible points. Beyond the ball, each is the box's nearest to a multiple of itself."""
        lower, upper = (end.reshape(len(end), *[1] * (points.ndim - 2), -1) for end in (self.lower, self.upper))
        boxed = np.minimum(np.maximum(points, lower), upper)
        if not self.has_ball:
            return boxed
        if np.all(lower <= -self.radius) and np.all(upper >= self.radius):
            return points * (self.radius / np.maximum(norm(points), self.radius))
        inside, step = (norm(boxed) <= self.radius) * 1.0, 1.0
        for _ in range(_BISECTIONS * (not inside.all())):
            trial = np.minimum(inside + (step := step / 2), 1)
            inside = np.where(norm(np.clip(trial * points, lower, upper)) <= self.radius, trial, inside)
        return np.clip(inside * points, lower, upper)

    def nearness(self, points: Array) -> Array:
        return _NEAR * self.scale + _SINGLE * np.abs(points)

    def is_on_ball(self, points: Array) -> Array:
        return norm(points) >= (1 - _NEAR) * self.radius

    def inner(self, points: Array) -> Array:
        """Just off the boundary, on which a slope may be infinite."""
        near = self.nearness(points)
        points = np.minimum(np.maximum(points, self.lower + near), self.upper - near)
        return points * (1 - _NEAR * self.is_on_ball(points)) if self.has_ball else points

    def span(self, points: Array) -> Array:
        """The longest step."""
        if self.has_ball:
            return np.full(points.shape, 2 * self.radius)
        return np.minimum(self.upper - self.lower, _STRIDE * (self.scale + np.abs(points))) + 1e-100

    def lines(self, points: int) -> list[Array]:
        """By movable unknown, the values of a scan of about so many points. They include its ends and zero."""
        unknowns = np.flatnonzero(self.movable)
        count = min(max(round(points ** (1 / len(unknowns))), 2), _MOST_ON_A_LINE)
        return [self.line(unknown, count) for unknown in unknowns]

    def line(self, unknown: int, count: int) -> Array:
        scale = float(self.scale[unknown, 0])
        lower, upper = max(self.lower[unknown].min(), -self.radius), min(self.upper[unknown].max(), self.radius)
        centre = float(np.clip(0, lower, upper))
        ends = np.array([max(lower - centre, -_FARTHEST * scale), min(upper - centre, _FARTHEST * scale)])
        finest = upper - lower if upper - lower <= _NARROW * scale else _FINEST * scale
        first, last = np.arcsinh(ends / finest)
        line = finest * np.sinh(np.linspace(first, last, count))
        line[np.abs(line).argmin()] = 0
        return np.clip(centre + line, lower, upper)


def norm(points: Array) -> Array:
    return np.sqrt(np.einsum("i...,i...->...", points, points))
