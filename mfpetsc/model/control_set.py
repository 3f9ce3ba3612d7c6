"""A population's admissible controls, with what trying some has shown of their scale and their cost. Collective."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from mfpetsc.arrays import Array, Values
from mfpetsc.errors import InputError
from mfpetsc.model.control_terms import ControlTerms
from mfpetsc.problem.definition.schema import POSITION
from mfpetsc.problem.expressions.algebra import ZERO
from mfpetsc.problem.expressions.calculus import degree, fold
from mfpetsc.problem.expressions.convexity import is_convex
from mfpetsc.solvers.region import Region
from mfpetsc.space.level import DiscretePopulation

Instant = tuple[Mapping[str, Values], Array]
"""The values of the atoms at some time, and the selectivities."""
_CHANGES = 2.0 ** np.arange(-30, 41)
"""Of a control, among which its scale is sought."""
GREAT = 0.25
"""A great change of a control moves mass by this share of the box within the horizon."""
_PROBED_CELLS, _PAIRS, _LINE = 48, 400, 33
_STRAIGHT = 1e-9
"""The relative bend below which a function counts as straight."""
_STEPS_AT_REST = 1e4
"""A stationary problem has the caps that so many steps would give."""


class ControlSet:
    """An infinite bound of the `region` has a cap in its place: no control need cross the box twice in a step.

    A bound at which a term is not finite is moved just inside, and marked as `is_open`.
    """

    def __init__(self, population: DiscretePopulation, terms: ControlTerms, instants: Sequence[Instant]) -> None:
        self.population, self.terms, self._team = population, terms, population.team
        self._controls = controls = population.definition.controls
        self._dimension = len(population.grid.axes)
        self._take_samples(instants)
        self._ends = np.array([[[own.lower] for own in controls], [[own.upper] for own in controls]])
        is_in_cells = np.array([[own.depends_on == POSITION] for own in controls])
        self.region = Region(self._ends[0], self._ends[1], controls.limit, np.ones(is_in_cells.shape), is_in_cells)
        self._base = self.region.project(np.array([[own.within(0.5)] for own in controls]))
        scales, lower, upper = np.transpose([self._reach(index) for index in range(len(controls))])[..., None]
        self.region = replace(self.region, lower=lower, upper=upper, scale=scales)
        self.is_open = np.array([[self._is_singular(index, end) for index, end in enumerate(e)] for e in self._ends])
        lower, upper = np.where(self.is_open[..., None], [self.region.inner(e) for e in (lower, upper)], [lower, upper])
        self.region = replace(self.region, lower=lower, upper=upper)
        self.seems_convex = not is_in_cells.any() or self._is_convex_at_probes()
        self.seems_convex &= self._has_affine_hazard
        """Whether, in the cells' controls, the push is affine and the rest convex at all points that were tried."""
        self.is_bent = np.array([self._bends(index) for index in range(len(controls))])
        """By control, whether its cost is strictly convex at all points that were tried."""
        self._team.check()

    @property
    def _has_affine_hazard(self) -> bool:
        return degree(self.terms.hazard, dict.fromkeys(self.terms.names, 1)) <= 1

    def _take_samples(self, instants: Sequence[Instant]) -> None:
        """A few cells, of which half are chosen by their mass."""
        population, shape = self.population, self.population.grid.shape
        holding = np.flatnonzero(population.room.holding)
        weights = (population.initial / population.mass + 1 / population.level.integrate(1.0)) * population.cells.volume
        total, places = (
            weights.flat[holding].sum(),
            (np.arange(_PROBED_CELLS * bool(len(holding))) + 0.5) / _PROBED_CELLS,
        )
        cells = holding[np.searchsorted(np.cumsum(weights.flat[holding]), total * places)]
        self._share = total / self._team.sum(float(total)) / (_PROBED_CELLS * len(instants))
        self._samples = [
            {name: np.broadcast_to(own, shape).flat[cells] if np.ndim(own) else own for name, own in values.items()}
            for values, _ in instants
        ]
        self._selectivity = np.concatenate([own.reshape(len(own), -1)[:, cells] for _, own in instants], axis=1)

    def _parts(self, points: Array) -> Array:
        """Shaped (part, point, sample)."""
        found = np.zeros(
            (
                len(self.terms.parts),
                points.shape[1],
                len(self._samples),
                self._selectivity.shape[1] // len(self._samples),
            )
        )
        with self._team.locally():
            for instant, values in enumerate(self._samples if found.size else ()):
                variables = values | dict(zip(self.terms.names, points[..., None], strict=True))
                for part, own in zip(found, self.terms.of_parts(variables), strict=True):
                    part[:, instant] = own
        return found.reshape(*found.shape[:2], self._selectivity.shape[1])

    def _along(self, index: int, values: Array) -> Array:
        """The parts, with one control set to these values."""
        points = np.repeat(self._base * (not self.region.has_ball), len(values), axis=1)
        points[index] = values
        return self._parts(self.region.project(points))

    def _mean(self, values: Array) -> Array:
        return self._team.sum(self._share * np.nan_to_num(values, posinf=0, neginf=0).sum(axis=-1))

    def _reach(self, index: int) -> tuple[float, float, float]:
        """A control's scale, and its bounds or caps."""
        level, axes, own = self.population.level, self._dimension, self._controls.each[index]
        base, lengths = float(self._base[index, 0]), np.array(level.grid.mesh.lengths)[:, None, None]
        values = np.clip(base + np.outer([-1, 1], _CHANGES), own.lower, own.upper)
        changes = np.abs(self._along(index, values.ravel()) - self._along(index, self._base[index]))
        speeds = np.abs(self._selectivity)[:, None] * changes[:axes] / lengths + 2 * changes[axes:-2] / lengths**2
        crossings = level.times[-1] * self._mean(speeds.sum(axis=0)).reshape(2, -1)
        width, most = min(own.upper - own.lower, 2 * self.region.radius), crossings.max(axis=0)
        if most.max() > 0:
            scale = min(_CHANGES[np.argmax(most >= min(GREAT, most.max() / 2))], width)
        else:
            scale = width if width < np.inf else max(abs(own.start), 1.0)
        steps = _STEPS_AT_REST if level.problem.is_stationary else level.times[-1] / np.diff(level.times).min()
        is_beyond = (crossings >= steps) & (own.depends_on == POSITION)
        is_beyond[:, -1] = True
        caps = np.take_along_axis(values, is_beyond.argmax(axis=1)[:, None], axis=1)
        if self.region.has_ball:  # It needs no cap.
            caps = 2 * self.region.radius * np.array([[-1], [1]])
        lower, upper = np.where(np.isfinite(self._ends[:, index]), self._ends[:, index], caps).ravel()
        return scale, lower, upper

    def _is_singular(self, index: int, end: Array) -> bool:
        return bool(np.isfinite(end).all() and self._team.max(float(not np.isfinite(self._along(index, end)).all())))

    @property
    def is_singular_at_rest(self) -> bool:
        """Whether the control that is nearest to zero lies on an open bound."""
        return bool((self.is_open & [self.region.lower[:, 0] > 0, self.region.upper[:, 0] < 0]).any())

    def _is_convex_at_probes(self) -> bool:
        random, region = np.random.default_rng(0), self.region
        ends = np.repeat(self._base[:, None], 2 * _PAIRS, axis=2).reshape(-1, 2, _PAIRS)
        for index in np.flatnonzero(region.movable):
            first = random.integers(_LINE, size=_PAIRS)
            apart = np.where(np.arange(_PAIRS) % 2, random.integers(-2, 3, _PAIRS), random.integers(_LINE, size=_PAIRS))
            ends[index] = region.line(index, _LINE)[[first, (first + apart) % _LINE]]
        ends = region.project(ends)
        one, other, middle = (self._parts(points) for points in (ends[:, 0], ends[:, 1], ends.mean(axis=1)))
        excess = middle - (one + other) / 2
        excess[: self._dimension] = np.abs(excess[: self._dimension])
        return not self._team.max(float((excess > _STRAIGHT * (np.abs(one) + np.abs(other))).any()))

    def _bends(self, index: int) -> bool:
        line = self.region.line(index, _LINE)
        slopes = np.diff(self._mean(self._along(index, line)[-2:].sum(axis=0))) / np.diff(line)
        return bool((np.diff(slopes) > _STRAIGHT * np.abs(slopes[1:])).all())

    def ensure_minimum(self) -> None:
        """Refuse a control of the cells whose terms are not defined within its bounds, or for which H has none."""
        key = self.population.definition.key("control.bounds")
        for index, own in enumerate(self._controls):
            parts = self._along(index, line := self.region.line(index, _LINE))
            wrong = self._team.max(np.isnan(parts).any(axis=-1) * 1.0)
            if wrong.any() and own.depends_on == POSITION:
                part, place = np.argwhere(wrong)[0]
                raise InputError(
                    f"{self.terms.labels[part]}: it is not defined at {own.label} = {line[place]:.3g}. "
                    f"Keep {own.label} from there with {key}, or guard it with max, min or where"
                )
            slopes = np.diff(parts, axis=1) / np.diff(line)[:, None]
            rounding = _STRAIGHT * np.abs(parts).max(axis=1, keepdims=True) / np.diff(line).min()
            is_bent = self._team.max(float(not (np.abs(slopes - slopes[:, :1]) <= rounding).all()))
            is_charged = any(own.name in weight.names for weight in self.terms.weights)
            is_charged |= self.terms.uses([self.terms.hazard], [own.name])
            is_unbounded = min(own.upper - own.lower, self.region.radius) == np.inf
            if is_unbounded and own.depends_on == POSITION and not (is_bent or is_charged):
                raise self.unbounded(index, "it is unbounded, and the cost is linear in it or free of it")

    def unbounded(self, index: int, evidence: str) -> InputError:
        own, name = self.population.definition, self._controls.each[index].label
        return InputError(
            f"{self.population.level.problem.origin}: the Hamiltonian has no minimum in the control '{name}': "
            f"{evidence}. Bound it with {own.key('control.bounds')} or {own.key('control.limit')}, or give it a cost "
            f"that grows faster, such as {name}^2 * rho. If it pays to push into a wall, set "
            f"{own.key('control.keep_inside')}"
        )

    def is_capped(self, control: Array) -> Array:
        """Where each control has run to the cap of an infinite bound."""
        points, near = self.flat(control), self.region.nearness(self.flat(control))
        lower, upper = np.isinf(self._ends)
        return (lower & (points <= self.region.lower + near)) | (upper & (points >= self.region.upper - near))

    def curvature(self) -> float:
        """The γ of an effort ½γ|u|² that bends as the cost does."""
        bends = np.zeros(2)
        for index, scale in enumerate(self.region.scale[:, 0]):
            lower, upper, change = self.region.lower[index, 0], self.region.upper[index, 0], scale / 4
            centre = np.clip(self._base[index, 0], lower + 2 * change, upper - 2 * change)
            parts = self._along(index, centre + change * np.arange(-1, 2))
            squares = ((parts[: self._dimension, 2] - parts[: self._dimension, 0]) ** 2).sum(axis=0) / 4
            found = self._mean(np.array([parts[-2, 0] - 2 * parts[-2, 1] + parts[-2, 2], squares]))
            bends += found * (found[1] > 0)
        return float(max(bends[0], 0) / (bends[1] + 1e-300))

    def is_convex(self, instants: Iterable[Mapping[str, Values]]) -> bool:
        """Whether the push is visibly affine, the noise free of the controls, and the cost convex at these values."""
        parts, ranges = self.terms.parts, {own.name: (own.lower, own.upper) for own in self._controls}
        is_affine = all(degree(tree, dict.fromkeys(ranges, 1)) <= 1 for tree in parts[: self._dimension])
        if not (is_affine and self._has_affine_hazard) or any(tree != ZERO for tree in parts[self._dimension : -2]):
            return False
        found = False
        with self._team.locally():
            found = all(is_convex(fold(parts[-2], values), ranges) for values in instants)
        return not self._team.max(float(not found))

    def flat(self, control: Array) -> Array:
        """The population's own components, as admissible points."""
        count = len(self._controls)
        return self.region.project(np.asarray(control[:count], float).reshape(count, -1))

    def admissible(self, control: Array) -> Array:
        return self.flat(control).reshape(-1, *control.shape[1:])
