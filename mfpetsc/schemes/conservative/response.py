"""One agent's best response to a flow: a backward Hamilton–Jacobi–Bellman sweep with the scheme's own matrices.

The flow fixes the velocities and the marginal price of being somewhere. Unlike a gradient, the response is not
weighted by ρ, so it sees places that no mass has reached. All is collective.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.model.part import Frozen, Motion
from mfpetsc.parallel.petsc import stage
from mfpetsc.schemes.conservative.schedule import Path
from mfpetsc.schemes.conservative.scheme import Conservative

_TOLERANCE = 1e-6
_MOST_PASSES = 10
_SETTLED = 0.05
"""A step needs no further pass once one changes ψ by less than this share of what the whole step does."""


@dataclass(frozen=True, eq=False)
class Response:
    """`promise` is the slope of −J towards it, on the straight line in density and flux."""

    control: Array
    promise: float


def best_response(scheme: Conservative, path: Path) -> Response:
    """The path must have its adjoint.

    While ψ changes over a step as it does under the path's own control, that change stands in for the first pass.
    """
    count, populations = len(scheme.steps), range(len(scheme.models))
    assert path.adjoint is not None
    control, best, present = np.empty(scheme.control_shape), path.adjoint[-1].copy(), path.adjoint[-1].copy()
    is_alike = [False for _ in populations]
    with stage("response"):
        for k, price in zip(reversed(range(count)), _prices(scheme, path), strict=True):
            pieces = scheme.within(k, path.during(k), None)
            for p in populations:
                step = _Step(scheme, p, pieces[p], price[p])
                earlier = step.cost_ahead(path.control[k, p], present[p])
                foreseen, present[p] = best[p] + (earlier - present[p]), earlier
                first = (
                    foreseen if is_alike[p] else step.first_pass(best[p], control[k + 1, p] if k + 1 < count else None)
                )
                control[k, p], found = step.optimise(best[p], first)
                is_alike[p], best[p] = step.is_settled(foreseen, found, best[p]), found
            scheme.on_step("response", count - k, count)
    scheme.team.check()
    return Response(control, scheme.level.integrate((present - best) * path.density[0]))


def _prices(scheme: Conservative, path: Path) -> Iterator[Array]:
    """The price that a motion's rate does not hold, averaged over each step, the last first."""
    schedule = scheme.schedule

    @lru_cache(2)
    def at_node(k: int, time: float) -> Array:
        return scheme.system.price(time, path.density[k])

    for k in reversed(range(len(scheme.steps))):
        start, end = schedule.first[k : k + 2]
        if end > start + 1:
            density, pieces = path.during(k), zip(schedule.times[start:end], schedule.lengths[start:end], strict=True)
            price = sum(span * scheme.system.price(time + span / 2, density) for time, span in pieces) / scheme.steps[k]
        else:
            price = (at_node(k + 1, schedule.before[end]) + at_node(k, schedule.after[start])) / 2
        yield price if path.feedback is None else price + path.feedback[k] / scheme.steps[k]


class _Step:
    """One step of an agent of population `index`, who pays a `price` beside the rate of its motion."""

    def __init__(self, scheme: Conservative, index: int, pieces: list[Frozen], price: Array) -> None:
        model, self._scheme, self._stepper = scheme.models[index], scheme, scheme.steppers[index]
        self._free, self._steering, self._population = model.mean_motion(pieces), model.steering, model.population
        self._free.rate += price
        self._length = sum(piece.length for piece in pieces)
        self._selectivity = np.zeros(self._free.velocity.shape)
        for piece in pieces:
            for axis, selectivity in enumerate(self._steering.selectivity(piece)):
                self._selectivity[axis] += piece.length / self._length * selectivity * scheme.cells.open[axis]
        # Nothing needs to cross the box more than once in a step, and the actions' work grows with the speed.
        self._fastest = max(scheme.grid.mesh.lengths) / self._length / (np.abs(self._selectivity) + 1e-100)

    def cost_ahead(self, control: Array, later: Array) -> Array:
        """An edge's effort is paid upstream, as far as its flux is upwinded.

        Then u = −s∇ψ/γ is the minimiser at any Péclet number, and a pass cannot raise ψ.
        """
        stepper, free = self._stepper, self._free
        motion = Motion(free.velocity + self._selectivity * control, free.diffusion, free.spill, free.loss, free.rate)
        motion.rate = free.rate + self._steering.effort(control, stepper.right_shares(motion))
        stepper.load(motion, self._length)
        return stepper.advance(later, _TOLERANCE)

    def _allowed(self, control: Array) -> Array:
        control, bounds = _within(control, self._fastest), self._population.definition.control_bounds
        return (control.clip(*bounds) if bounds else control) * self._scheme.cells.open

    def first_pass(self, later: Array, guess: Array | None) -> Array:
        """ψ at the step's start, under the control that is best at its end, or its mean with a `guess`."""
        at_end = self._steering.best_control(self._selectivity, later)
        return self.cost_ahead(self._allowed(at_end if guess is None else (at_end + guess) / 2), later)

    def optimise(self, later: Array, earlier: Array) -> tuple[Array, Array]:
        """The best control and its ψ at the step's start, by policy iteration from an estimate of that."""
        at_end = self._steering.best_control(self._selectivity, later)
        for _ in range(_MOST_PASSES):
            at_start = self._steering.best_control(self._selectivity, earlier)
            # The mean of the two, but a steep ψ at the end flattens at once and must not set the pace.
            control = self._allowed(at_start + _within((at_end - at_start) / 2, np.abs(at_start)))
            before, earlier = earlier, self.cost_ahead(control, later)
            if self.is_settled(before, earlier, later):
                break
        return control, earlier

    def is_settled(self, before: Array, earlier: Array, later: Array) -> bool:
        whole = (earlier - later)[self._population.room.holding]
        sizes = [np.abs(earlier - before).max(), whole.max(initial=-np.inf), -whole.min(initial=np.inf)]
        change, highest, lowest = self._scheme.team.max(np.array(sizes))
        return bool(change <= _SETTLED * (highest + lowest))


def _within(values: Array, size: Array) -> Array:
    return np.minimum(np.maximum(values, -size), size)


def mix(scheme: Conservative, path: Path, control: Array, other: Path | None, share: float, vacuum: float) -> Array:
    """The control whose density and flux lie `share` of the way from `path` to `other`, the sweep of `control`.

    Where that density is below `vacuum` times the typical one, it is `control`.
    """
    mixed, grid = np.empty(scheme.control_shape), scheme.grid
    for k, (own, theirs) in enumerate(zip(path.control, control, strict=True)):
        staying = (1 - share) * grid.on_edges(np.maximum(path.during(k), 0))
        going = vacuum * scheme.level.typical_density[:, None] + (
            share * grid.on_edges(np.maximum(other.during(k), 0)) if other else 0
        )
        mixed[k] = own + going / (staying + going) * (theirs - own)
    return mixed if scheme.bounds is None else np.clip(mixed, *scheme.bounds, out=mixed)
