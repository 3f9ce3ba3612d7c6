"""Newton's method in space and time, as a leap of a search. Collective.

If agents dislike crowding and the noise is small, the forward and the backward equation together are elliptic. Sweeps
that take turns then need more iterations on every finer grid. So the control, ρ and ψ of all steps become unknowns.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from mfpetsc.arrays import Array, spread
from mfpetsc.equations.flow import Guess
from mfpetsc.equations.jacobian import Jacobian
from mfpetsc.equations.shooting import Shot, shoot
from mfpetsc.errors import BreakdownError
from mfpetsc.formulations.cost import ReducedCost
from mfpetsc.formulations.search import Search
from mfpetsc.parallel.team import Team
from mfpetsc.solvers.newton import Iterate, Newton
from mfpetsc.solvers.state import StallError

_NEWTON = Newton()
_FIRST_SIZE = 0.01
"""The guess at the first correction, as a share of the effort."""
_THIN, _REACH = 1e-3, 0.1
"""A change of ρ weighs as in J, down to this share of the typical density. It also weighs like the control that
would make it over this share of the box."""
_MARGIN = 4
"""By this factor a correction is made smaller than the gap needs, so that few trials of the control fail."""
_BEST_GAIN = 0.1
"""A step is trusted to cut the size as the last one did, but by no more than this factor. A first one usually does."""
_REFUSALS = 3
"""If so many ever closer answers are no better than the search's own control, the answer is a saddle."""
_LIMITS = 5
"""A correction may change a control by this multiple of what a descent's step may. Where there is no mass it has no
weight, and would grow until the actions take minutes."""
_TRY_EVERY = 10
"""Iterations between two trials of the control, which keep what has been gained."""


def _pack(control: Array, density: Array, value: Array) -> Array:
    return np.concatenate([control, density[:, :, None], value[:, :, None]], axis=2)


@dataclass(frozen=True, eq=False)
class _Shooting:
    """The unknowns of a step and a population are its control, and then ρ and ψ at its end."""

    objective: ReducedCost

    @property
    def team(self) -> Team:
        return self.objective.team

    def admissible(self, unknowns: Array) -> tuple[Array, Array, Array]:
        return self.objective.scheme.within_bounds(unknowns[:, :, :-2]), unknowns[:, :, -2].clip(0), unknowns[:, :, -1]

    def shot(self, control: Array, density: Array | None = None, value: Array | None = None) -> Shot:
        own = self.objective
        return shoot(own.scheme, own.schedule, own.precision, own.final_value, control, density, value)

    def evaluate(self, unknowns: Array) -> Shot:
        return self.shot(*self.admissible(unknowns))

    def linearise(self, point: Shot, size: float) -> "_Linearised":
        scheme, level, gradient = self.objective.scheme, self.objective.scheme.level, point.gradient
        final = self.objective.enforced_curvature(point.flow)
        jacobian = scheme.jacobians.make(point.flow, gradient, final, float(np.sqrt(2 * size / gradient.scale)))
        density, typical = point.density.guesses.clip(0), level.typical_density
        speed = _REACH * max(scheme.grid.mesh.lengths) / scheme.horizon
        moving = spread(scheme.steps, density.ndim - 1) * level.by_population(scheme.gammas) * speed**2
        by_density = jacobian.curvature * density / (density + _THIN * typical) + moving / (density + typical)
        weight = _pack(gradient.weight * gradient.scale, by_density * scheme.cells.volume, np.zeros(density.shape))
        return _Linearised(self, jacobian, weight.astype(np.float32))


@dataclass(frozen=True, eq=False)
class _Linearised:
    shooting: _Shooting
    jacobian: Jacobian
    weight: Array

    def correction(self, unknowns: Array, point: Shot) -> Array:
        """Beyond a bound the equations go on as their Jacobian does, which is Robinson's normal map (1992)."""
        objective, control, missed = self.shooting.objective, point.flow.control, point.value.missed.copy()
        missed[-1] = objective.final_miss(point.flow, missed[-1])
        direction = point.gradient.direction
        if objective.bounds is not None:
            direction = control - objective.scheme.within_bounds(control - direction)
        found = self.jacobian(direction, point.density.missed, missed)
        found[0].clip(-_LIMITS * point.gradient.limit, _LIMITS * point.gradient.limit, out=found[0])
        return (unknowns - _pack(*self.shooting.admissible(unknowns)) - _pack(*found)).astype(np.float32)

    def is_stale(self, point: Shot) -> bool:
        return self.jacobian.is_stale(point.flow, point.gradient)


def leap(search: Search, guess: Guess | None) -> Guess | None:
    """Iterate from the search's control, and a guess if there is one. Gives the answer, if that converged.

    The search moves only to controls that are better by their own sweeps. Those magnify what a shot still misses, so
    the iteration goes on until they too meet the goal.
    """
    shooting, found, strictness, last = _Shooting(search.objective), None, 1 / _MARGIN, 0.0
    untried = refusals = 0
    with search.scheme.jacobians.held():
        for iterate in _iterates(shooting, search.flow.control, guess):
            shot, allowed = iterate.point, search.allows(iterate.point.flow)
            is_adopted = shooting.objective.adopting(shot.flow, shot.value.missed[-1]) is not shooting.objective
            # The next trial is known already, and needs no shot of its own if it should do. A multiplier needs one.
            gain = 1.0 if is_adopted or iterate.length < 1 else iterate.size / last if last else _BEST_GAIN
            size = iterate.size * float(np.clip(gain, _BEST_GAIN, 1))
            is_due = size <= strictness * allowed and bool(last or not is_adopted)
            if last or is_due:
                search.count(shot.flow.cost, iterate.size)
                untried += 1
            last = iterate.size + 1e-300
            if is_due:
                unknowns = iterate.unknowns + (_NEWTON.change(iterate, shooting.team) if gain < 1 else 0)
                control, density, value = shooting.admissible(unknowns)
                untried, excess = 0, float(_MARGIN)
                if _try(search, shooting, shot, control):
                    found, excess = Guess(density, value.copy()), search.assess() / search.allows(search.flow)
                else:
                    refusals += 1
                del unknowns, control, density, value
                if excess <= 1 or refusals == _REFUSALS:
                    break
                strictness = size / allowed / (_MARGIN * excess)
            elif untried == _TRY_EVERY:
                _try(search, shooting, shot)
                untried = 0
            if search.is_spent:
                break
        if untried:
            _try(search, shooting, shot)
    return found


def _iterates(shooting: _Shooting, control: Array, guess: Guess | None) -> Iterator[Iterate[Shot]]:
    """From the start, until the method stalls."""
    with suppress(StallError, BreakdownError):
        shot = shooting.shot(control, guess.density, guess.value) if guess else shooting.shot(control)
        unknowns = _pack(shot.flow.control, shot.density.guesses, shot.value.guesses)
        iterate = _NEWTON.begin(shooting, unknowns, shot, _FIRST_SIZE * shot.flow.effort)
        del shot, unknowns
        while True:
            yield iterate
            iterate = _NEWTON.step(shooting, iterate)


def _try(search: Search, shooting: _Shooting, shot: Shot, converged: Array | None = None) -> bool:
    """Move to a shot's control, or a `converged` one near it, if that is better. It may be a saddle of J."""
    own, has_converged = search.objective, converged is not None
    objective = shooting.objective.adopting(shot.flow, shot.value.missed[-1])
    try:
        flow = objective.evaluate((shot.flow.control if converged is None else converged).astype(np.float32))
        if own.correction or objective is not own:  # There is no J to compare.
            is_better = has_converged or (objective is own and search.beats_best(flow))
        else:
            is_better = own.rise(search.flow, flow) <= has_converged * search.allows(shot.flow)
    except BreakdownError:
        return False
    if is_better:
        search.move(flow, objective)
    return is_better
