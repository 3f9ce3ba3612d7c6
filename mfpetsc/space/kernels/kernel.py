"""Evaluate the user's kernel, and probe it at random pairs of positions."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TypeVar, cast

import numpy as np

from mfpetsc.arrays import AXES, Array, Index, Values
from mfpetsc.errors import Error, InputError
from mfpetsc.problem.definition.scope import Scope
from mfpetsc.problem.expressions.calculus import evaluate
from mfpetsc.problem.expressions.parser import Node
from mfpetsc.problem.expressions.terms import Term
from mfpetsc.space.averaging import average_around_a_peak, average_jumps

Points = Sequence[Array]
_Finding = TypeVar("_Finding")
_PROBES = 40_000
_CORE = 3.5
"""The cells around r = 0 over which an integral's narrow peak is averaged."""
_PER_CELL = 24


def _opened(lines: Array, width: int) -> Array:
    """Without the peaks that are narrower than so many samples: the largest of the least values in windows."""
    values = np.pad(lines, ((0, 0), (width - 1, width - 1)), "symmetric")
    for extreme in (np.minimum, np.maximum):
        covered = 1
        while covered < width:
            step = min(covered, width - covered)
            values, covered = extreme(values[:, step:], values[:, :-step]), covered + step
    return values


class Kernel:
    """K_a(x, δ) = p(x, x + δ) δ_a if it `pulls`. If not, it is an integral's, and has the one component p.

    Probes are seeded, so that every rank draws the same conclusions.
    """

    def __init__(self, term: Term, scope: Scope, *, pulls: bool = True) -> None:
        self.term, self.scope, self.mesh, self.pulls = term, scope, scope.problem.mesh, pulls
        self.axes = range(self.mesh.dimension)
        self.components = self.axes if pulls else range(1)
        self._findings: dict[str, object] = {}

    def of_part(self, node: Node) -> "Kernel":
        return Kernel(Term(self.term.label, node), self.scope, pulls=self.pulls)

    def finding(self, question: str, find: Callable[[], _Finding]) -> _Finding:
        """What a form learns about the kernel is found once, and serves on every level."""
        if question not in self._findings:
            self._findings[question] = find()
        return cast(_Finding, self._findings[question])

    def displacement(self, targets: Points, sources: Points) -> list[Array]:
        return [source - target for target, source in zip(targets, sources, strict=True)]

    def weight(self, targets: Points | None, displacement: Points) -> Array:
        """p. Without `targets`, a position is chosen that keeps both agents inside the box."""
        mesh, displacement = self.mesh, self._short_way(displacement)
        if targets is None:
            targets = [mesh.confined(mesh.bounds[a][0] + np.maximum(-displacement[a], 0), a) for a in self.axes]
        values = self.scope.variables(self.term.names, targets)
        for axis in self.axes:
            if (name := f"{AXES[axis]}o") in self.term.names:
                values[name] = mesh.confined(targets[axis] + displacement[axis], axis)
        values["r"] = distance = np.sqrt(sum(part * part for part in displacement))
        counts = distance > (1e-12 * min(mesh.spacing) if self.pulls else -1)
        weight = np.where(counts, evaluate(self.term.node, values), 0.0)
        if not np.isfinite(weight).all():
            where = np.broadcast_to(distance, weight.shape)[~np.isfinite(weight)][0]
            raise InputError(f"{self.term.label}: it is not finite at r = {where:.6g}. Guard it with max or where")
        return weight

    def values(self, axis: int, targets: Points | None, displacement: Points) -> Array:
        if not self.pulls:
            return self.weight(targets, displacement)
        step = self._short_way(displacement)[axis]
        if self.mesh.periodic[axis]:  # Half-way round, the pulls of both directions cancel.
            step = step * (np.abs(step) < (0.5 - 1e-12) * self.mesh.lengths[axis])
        return self.weight(targets, displacement) * step

    def entries(
        self, axis: int, targets: Points | None, displacement: Points, spacing: Sequence[float] | None
    ) -> Array:
        """`values`, but averaged over a cell of this `spacing`, if given, where they jump or have a narrow core."""
        centres = self.values(axis, targets, displacement)
        has_core = spacing is not None and not self.pulls and self.narrow_shares(max(spacing))[0] > 0.02
        if spacing is None or not (has_core or self.scope.may_jump(self.term)):
            return centres
        here = targets and [np.broadcast_to(part, centres.shape).ravel() for part in targets]
        steps = [np.broadcast_to(part, centres.shape).ravel() for part in displacement]

        def sample(offsets: Sequence[Values], chosen: Index) -> Array:
            moved = [steps[a][chosen] + offsets[a] * spacing[a] for a in self.axes]
            return self.values(axis, here and [part[chosen] for part in here], moved)

        averaged = average_jumps(sample, centres.ravel(), len(steps), self.scale)
        if has_core:
            apart = np.max([np.abs(step) / h for step, h in zip(self._short_way(steps), spacing, strict=True)], axis=0)
            count = ((81, 18, 6) if targets else (2187, 243, 36))[len(steps) - 1]
            for chosen, depth in ((apart < _CORE, 0), (apart < 0.1, 9)):
                if len(cells := np.flatnonzero(chosen)):
                    averaged[cells] = average_around_a_peak(sample, cells, len(steps), count, depth)
        return averaged.reshape(centres.shape)

    def narrow_shares(self, spacing: float) -> tuple[float, float]:
        """The shares of ∫|K| in peaks under two cells wide within the core, and under one cell wide beyond it.

        They are measured along a few lines through r = 0. An interaction has no core.
        """

        def measure() -> tuple[float, float]:
            step = spacing / _PER_CELL
            far = np.arange(1, min(max(self.mesh.lengths) / step, 100_000)) * step
            radii = np.concatenate([np.geomspace(1e-5 * step, step, 200, endpoint=False), far])
            places = np.searchsorted(radii, far[0] * 0.999)
            weights, sums = np.gradient(radii) * radii ** (self.mesh.dimension - 1), np.zeros(3)
            for direction in np.random.default_rng(3).normal(size=(4, self.mesh.dimension)):
                lines = [np.outer([1, -1], radii) * part / np.linalg.norm(direction) for part in direction]
                inside = np.all([np.abs(v) < n for v, n in zip(lines, self.mesh.lengths, strict=True)], axis=0)
                size = (
                    np.abs(self.weight(None, [v * inside + step * ~inside for v in lines])) * radii**self.pulls * inside
                )
                beyond = (radii > _CORE * spacing) | self.pulls
                for k, (cells, counted) in enumerate(((2, ~beyond), (1, beyond))):
                    broad = _opened(size[:, places:], cells * _PER_CELL)
                    broad = np.pad(broad, ((0, 0), (places, 0)), "edge")
                    sums[k] += ((size - broad).clip(0) @ (weights * counted)).sum()
                sums[2] += (size @ weights).sum()
            return sums[0] / (sums[2] + 1e-300), sums[1] / (sums[2] + 1e-300)

        try:
            return self.finding(f"narrow at {spacing}", measure) if self.term.names else (0.0, 0.0)
        except Error:  # It need be finite only where the grid asks for it.
            return 0.0, 0.0

    def _short_way(self, displacement: Points) -> list[Array]:
        return [
            part - length * np.round(part / length) if wraps else part
            for part, length, wraps in zip(displacement, self.mesh.lengths, self.mesh.periodic, strict=True)
        ]

    def broken_seams(self) -> list[int]:
        """The periodic axes across whose ends p jumps, as either agent passes them."""
        broken = []
        for axis in (axis for axis in self.axes if self.mesh.periodic[axis] and self.scale):
            targets, displacement, _ = self.probes
            distance = np.sqrt(sum(part * part for part in displacement))
            for behind in (0.0, displacement[axis]):
                sides = []
                for sign in (-1, 1):
                    place = self.mesh.bounds[axis][0] + sign * 1e-9 * self.mesh.lengths[axis] - behind + 0 * distance
                    moved = [self.mesh.confined(place, a) if a == axis else targets[a] for a in self.axes]
                    sides.append(self.weight(moved, displacement))
                if np.mean(np.abs(sides[1] - sides[0]) * distance**self.pulls > 0.01 * self.scale) > 0.01:
                    broken.append(axis)
                    break
        return broken

    def random_points(self, count: int, seed: int) -> list[Array]:
        generator = np.random.default_rng(seed)
        return [generator.uniform(*bounds, count) for bounds in self.mesh.bounds]

    @cached_property
    def probes(self) -> tuple[list[Array], list[Array], Array]:
        """Targets, displacements at every scale from a cell to the box, and p there."""
        targets, far = self.random_points(_PROBES, 1), self.random_points(_PROBES, 2)
        shrink = np.minimum(max(self.mesh.points) ** np.linspace(-1.0, 1.0, _PROBES), 1)
        if not self.pulls:  # An integral's peak at r = 0 may be far narrower than a cell.
            shrink[::20] = np.geomspace(1e-5, 1, _PROBES // 20) / max(self.mesh.points)
        displacement = self._short_way([shrink * part for part in self.displacement(targets, far)])
        # Nearer than any grid comes, a singular kernel would dwarf its own tail.
        apart = sum(part * part for part in displacement) >= (0.45 * min(self.mesh.spacing)) ** 2 * self.pulls
        targets, displacement = ([part[apart] for part in parts] for parts in (targets, displacement))
        return targets, displacement, self.weight(targets, displacement)

    @cached_property
    def sizes(self) -> Array:
        """|K| at the probes."""
        _, displacement, weight = self.probes
        return np.abs(weight) * np.sqrt(sum(part * part for part in displacement)) ** self.pulls

    @cached_property
    def scale(self) -> float:
        if self.pulls:
            return 0.0 if self.term.is_zero else float(self.sizes.max())
        here = self.probes[0]
        return float(max(self.sizes.max(), np.abs(self.weight(here, [0 * part for part in here])).max()))
