"""A planner or a game under final densities, as in Schrödinger's bridge: multipliers round their solver."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.driver.session import Outcome
from mfpetsc.equations.conservative import Conservative
from mfpetsc.equations.displacement import Displacement
from mfpetsc.equations.flow import Flow
from mfpetsc.equations.hjb import Response, best_response
from mfpetsc.equations.stiffness import noise_and_response, temperatures
from mfpetsc.errors import BreakdownError
from mfpetsc.formulations.cost import ReducedCost
from mfpetsc.formulations.final_density import VACUUM, Constrained
from mfpetsc.formulations.formulation import SPREAD, Formulation, Start
from mfpetsc.formulations.goal import Goal
from mfpetsc.formulations.responses import respond
from mfpetsc.formulations.search import Search
from mfpetsc.model.figures import final_distance
from mfpetsc.solvers.multipliers import Multipliers
from mfpetsc.solvers.state import Solver, is_slow
from mfpetsc.space.level import Level
from mfpetsc.space.transfer import transfer_points

_STIFFNESS = 3
"""K, in temperatures. More needs fewer rises of the multiplier, but more steps between them."""
_DISTANCE, _DISTANCES = 5, (1e-5, 0.02)
"""The final distance that is allowed, in tolerances, and its range."""
_BLURRED_TOLERANCE = 0.025
"""The least, as a share of the `_blur`. The error of the mesh is about twenty times that."""
_UNPAID, _CLOSER = 5, (8, 20)
"""If the distance is worth so many tolerances of J, it is cut by this factor, in at most so many iterations."""
_FAR, _SINKHORN_PATIENCE = 0.5, (12, 0.99)
"""Sinkhorn's steps serve beyond this distance, unless so many of them fail to cut it by this factor."""
_PRESSED = 0.01
"""The share of the mass whose control must be at a bound, for the bounds to be blamed."""


def _temperatures(scheme: Conservative, flow: Flow) -> Array:
    """At least what upwinding gives to mass that crosses the share `SPREAD` of the box."""
    mesh = scheme.grid.mesh
    least = scheme.gammas * min(mesh.spacing) * SPREAD * max(mesh.lengths) / scheme.horizon
    return np.maximum(np.nan_to_num(temperatures(scheme, flow), posinf=0), least)


def _has_edges(level: Level) -> bool:
    return level.is_rough([own.final for own in level.problem.populations if own.final])


def _blur(scheme: Conservative) -> float:
    """The share of the mass in two layers of cells, if ρ̄ has an edge and the noise is below the scheme's own.

    The chain cannot meet such an edge: the multiplier beyond it would rise for ever.
    """
    level = scheme.level
    is_empty = any(own.final is not None and not own.final[own.room.holding].all() for own in level.populations)
    has_edge = _has_edges(level) | bool(scheme.team.max(float(is_empty)))
    return scheme.adds_noise * has_edge * min(2 / min(scheme.grid.mesh.intervals), _DISTANCES[1])


def _finals(level: Level) -> Array:
    """ρ̄ in units of the vacuum, or zero for a population that has none."""
    finals = [np.zeros(level.grid.shape) if own.final is None else own.final for own in level.populations]
    return np.array(finals) / (VACUUM * level.typical_density)


def carried_multiplier(multiplier: Array, flow: Flow, source: Conservative, target: Conservative) -> Array:
    """It is λ + γσ² log ρ̄ that is smooth, even where ρ̄ is not, and it is known best where ρ̄ has mass."""
    level, finals = source.level, _finals(source.level)
    temperature = level.by_population(_temperatures(source, flow))
    known = level.holding * (VACUUM + finals / (1 + finals))
    smooth = transfer_points(multiplier + temperature * np.log1p(finals), source.grid, known, target.grid)
    return smooth - temperature * np.log1p(_finals(target.level))


def _lagrangian(search: Search) -> Constrained:
    return cast(Constrained, search.objective)


def stiffened(search: Search) -> Constrained:
    """Its objective, with the penalty that suits its flow."""
    return replace(_lagrangian(search), stiffness=_STIFFNESS * _temperatures(search.scheme, search.flow))


def _displacement(scheme: Conservative, flow: Flow) -> Displacement:
    """Halfway between the flow's final densities and the wanted ones. It lives as long as the scheme."""
    level = scheme.level
    density = (flow.density[-1].clip(0) + _finals(level) * VACUUM * level.typical_density) / 2
    response = noise_and_response(scheme, flow)[1]
    return scheme.own(Displacement(scheme, density, np.where(response > 0, response, 1.0)))


def approach(search: Search) -> None:
    """Sinkhorn's iteration (1967), while the final densities are far: a rise of the multiplier, and a best response."""
    distances = [search.objective.violation(search.flow)]
    while distances[-1] > _FAR and not search.is_spent and not is_slow(distances, *_SINKHORN_PATIENCE):
        own = _lagrangian(search)
        raised = replace(own, stiffness=_temperatures(search.scheme, search.flow)).raised(search.flow)
        search.move(search.flow, replace(own, multiplier=raised.multiplier))
        respond(search)
        distances.append(search.objective.violation(search.flow))


@dataclass(frozen=True)
class Bridge(Formulation):
    players: Formulation
    """The same problem without the constraint."""

    unfinished = "model.final is not met yet: "
    stage_factor, stage_iterations = 3.0, 15

    def objective(self, scheme: Conservative, start: Start) -> Constrained:
        """It has no penalty until the search is entered."""
        free = self.players.objective(scheme, start)
        multiplier = np.zeros(scheme.level.initial.shape) if start.multiplier is None else start.multiplier
        return Constrained(**vars(free), multiplier=multiplier, stiffness=np.zeros(len(multiplier)))

    def solver(self, memory: int) -> Solver:
        return Multipliers(self.players.solver(memory))

    def may_leap(self, scheme: Conservative, is_stiff: bool) -> bool:
        """A constraint throws Newton's method off if no coupling spreads it, or if it cannot be met exactly."""
        return is_stiff and not _blur(scheme) and super().may_leap(scheme, is_stiff)

    def goal(self, scheme: Conservative, tolerance: float, last: int) -> Goal:
        """Other grids serve only with their costs, which need no small distance."""
        blur = _blur(scheme)
        distance = max(float(np.clip(_DISTANCE * tolerance, *_DISTANCES)), blur)
        tolerance = max(tolerance, _BLURRED_TOLERANCE * blur)
        distance = distance if scheme is self.session.finest else np.inf
        return replace(self.players.goal(scheme, tolerance, last), violation=distance)

    def certify(self, outcome: Outcome, objective: ReducedCost, response: Response | None, residual: float) -> Outcome:
        return self.players.certify(outcome, objective, response, residual)

    def multiplier(self, search: Search, scheme: Conservative) -> Array:
        own = _lagrangian(search).multiplier
        return own if scheme is search.scheme else carried_multiplier(own, search.flow, search.scheme, scheme)

    def enter(self, search: Search) -> None:
        """An interpolated control runs into corners, and has lost the fences around a density that jumps.

        A best response to the multiplier has neither fault.
        """
        scheme, level, candidates = search.scheme, search.scheme.level, [search.flow]
        if scheme.system.has_responses and (level.geometry.cuts or _has_edges(level)):
            with suppress(BreakdownError):
                search.objective.plain_gradient(search.flow)
                candidates.append(search.objective.evaluate(best_response(scheme, search.flow).control))
        objective = stiffened(search)
        if not objective.is_stiff:
            objective = replace(objective, displacement=_displacement(scheme, search.flow))
        search.move(min(candidates, key=lambda flow: objective.costs(flow).sum()), objective)

    def explore(self, search: Search, is_fresh: bool) -> str:
        """Little noise gives no hint of where the mass should go."""
        self.lower_noise(search, self._solve)
        return self._solve(search)

    def _solve(self, search: Search) -> str:
        if not search.objective.is_stiff:
            approach(search)
        self.enter(search)
        return search.descend()

    def settle(self, search: Search, reduction: float) -> tuple[str, Response | None]:
        """A little mass that has far to go can hold much of J. Then try for a smaller distance."""
        status, response = super().settle(search, reduction)
        if status == "converged" and np.abs(search.costs - search.flow.costs).sum() > _UNPAID * search.gainful:
            goal, flow, objective = search.goal, search.flow, search.objective
            last = min(goal.last, self.session.progress.iterations + _CLOSER[1])
            search.goal = replace(goal, violation=objective.violation(flow) / _CLOSER[0], last=last)
            search.descend()
            search.goal = goal
            if search.gap > search.gainful or search.objective.violation(search.flow) > objective.violation(flow):
                search.move(flow, objective)
                search.assess()
        return status, response

    def complaint(self, search: Search) -> str:
        scheme, flow = search.scheme, search.flow
        if search.is_feasible(flow):
            return f"the final density is met, but J may be {search.gap:.1e} too high. Loosen solver.tolerance"
        distances = final_distance(scheme.couplings)(scheme.horizon, flow.density[-1])
        p = int(distances.argmax())
        own = scheme.problem.populations[p]
        said = f"{own.key('model.final')} was not reached: {50 * distances[p]:.2g}% of the mass ends elsewhere. "
        if _pressed_share(scheme, flow, p) > _PRESSED:
            key = "control.bounds" if own.controls.has_bounds else "control.limit"
            return f"{said}The control presses against {own.key(key)}: widen that, or raise time.horizon"
        if not scheme.problem.is_quadratic or any(s.names or s.is_zero for s in own.selectivity):
            key = own.key("model.drift" if own.controls.is_named else "model.selectivity")
            return f"{said}See whether {key} lets the control move it there, or raise time.steps"
        return f"{said}Raise domain.points and time.steps, or smooth the final density"


def _pressed_share(scheme: Conservative, flow: Flow, index: int) -> float:
    """That of the mass and time whose control cannot be made a little larger."""
    wider = flow.control * np.float32(1.001)
    pressed = (scheme.within_bounds(wider) != wider)[:, index] & scheme.movable
    held = sum(pressed[k].any(axis=0) * flow.during(k)[index] for k in range(len(pressed))) / len(pressed)
    return scheme.level.integrate(held) / scheme.level.masses[index]
