"""A single population's stiff, convex terminal cost c, met as a final density z that may itself move. Collective.

The search minimises J with c(z) + λ (ρ − z) + K KL(ρ, z) in place of c(ρ), which is well conditioned. At each point
z minimises that sum. Its minimum is never above that of J, whatever the multiplier λ, and meets it at λ = c′(ρ).
"""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.equations.conservative import Conservative
from mfpetsc.equations.flow import Flow
from mfpetsc.equations.stiffness import stiff_costs
from mfpetsc.errors import BreakdownError
from mfpetsc.formulations.bridge import approach, stiffened
from mfpetsc.formulations.cost import ReducedCost
from mfpetsc.formulations.final_density import VACUUM, Constrained
from mfpetsc.formulations.formulation import Start
from mfpetsc.formulations.planner import Planner
from mfpetsc.formulations.search import Search
from mfpetsc.problem.expressions.calculus import is_affine
from mfpetsc.solvers.multipliers import Multipliers
from mfpetsc.solvers.state import Solver, StallError, State
from mfpetsc.space.transfer import transfer_points

_PROBES = 60
"""Densities at which the slope of c must be seen to rise."""
_BISECTIONS, _DEPTH = 36, 20
"""z + vacuum is found by so many bisections of its logarithm, from so far below the vacuum's."""
_SHIFT_TOLERANCE = 1e-6
"""In units of K."""


def _slope(scheme: Conservative, density: Array) -> Array:
    return scheme.system.terminal.first_variation(scheme.horizon, density)


def _densest(scheme: Conservative) -> float:
    return 2 * scheme.level.mass * scheme.team.max(float(scheme.level.per_volume.max()))


def has_stiff_target(scheme: Conservative, control: Array) -> bool:
    """Whether the terminal cost alone is stiff under a control, and its slope rises with any possible density."""
    problem, shape = scheme.problem, scheme.level.initial.shape
    terminal, *others = (own.terminal for own in problem.populations)
    if others or terminal.names & problem.couplings.keys() != {"rho"} or is_affine(terminal.node):
        return False
    with suppress(BreakdownError):
        (running,), (stiff,) = stiff_costs(scheme, scheme.forward(control))
        if running or not stiff:
            return False
        is_rising, below = True, _slope(scheme, np.zeros(shape))
        for density in np.geomspace(VACUUM**2 * scheme.level.typical_density.item(), _densest(scheme), _PROBES):
            slope = _slope(scheme, np.full(shape, density))
            is_rising &= bool(np.all(slope >= below - 1e-7 * np.abs(below)))
            below = slope
        scheme.team.check()
        return not scheme.team.max(float(not is_rising))
    return False


@dataclass(frozen=True, eq=False, kw_only=True)
class _Relaxed(Constrained):
    _known: WeakKeyDictionary[Flow, Array] = field(default_factory=WeakKeyDictionary, init=False)

    def targets(self, flow: Flow) -> Array:
        if flow not in self._known:
            self._known[flow] = self._cheapest(flow, self.multiplier)
        return self._known[flow]

    def _cheapest(self, flow: Flow, multiplier: Array) -> Array:
        """z, from c′(z) = λ + K ((ρ + vacuum)/(z + vacuum) − 1)."""
        scheme, vacuum = self.scheme, VACUUM * self.scheme.level.typical_density
        present = np.maximum(flow.density[-1] + vacuum, vacuum / 2)
        lowest, highest = np.log(vacuum) - _DEPTH, np.log(_densest(scheme))
        logarithm, step = np.zeros(present.shape) + (lowest + highest) / 2, (highest - lowest) / 4
        for _ in range(_BISECTIONS):
            wanted = multiplier + self.stiffness * (present / (found := np.exp(logarithm)) - 1)
            logarithm += np.copysign(step, wanted - _slope(scheme, found - vacuum))
            step /= 2
        return np.where(scheme.level.holding, np.exp(logarithm) - vacuum, 0.0)

    def costs(self, flow: Flow) -> Array:
        terminal, horizon = self.scheme.system.terminal, self.scheme.horizon
        return super().costs(flow) + terminal(horizon, self.targets(flow)) - terminal(horizon, flow.density[-1])

    def shortfall(self, point: Flow) -> float:
        return max(point.cost - float(self.costs(point).sum()), 0.0)

    def final_value(self, flow: Flow) -> Array:
        return self.multiplier + self.penalty_slope(flow)

    def raised(self, point: Flow) -> Constrained:
        """In a closed room a constant in λ moves no mass, so it is found at once, from the balance of mass."""
        from scipy.optimize import brentq

        level, final, stiffness = self.scheme.level, point.density[-1], self.stiffness.item()
        shift = 0.0
        if level.populations[0].room.is_closed:
            apart = (_slope(self.scheme, final) - self.multiplier)[level.holding]
            high, low = self.team.max(np.array([apart.max(initial=-np.inf), -apart.min(initial=np.inf)])) + stiffness

            def surplus(shift: float) -> float:
                return level.integrate(self._cheapest(point, self.multiplier + shift) - final)

            shift = brentq(surplus, -low, high, xtol=_SHIFT_TOLERANCE * stiffness, disp=False)
        shifted = replace(self, multiplier=self.multiplier + shift)
        return replace(self, multiplier=shifted.final_value(point))


@dataclass(frozen=True)
class _ElseDirectly:
    """Where mass cannot follow the multiplier, that rises too slowly. The search then goes on with J itself."""

    direct: Solver

    def _active(self, state: State[Any]) -> Solver:
        return Multipliers(self.direct) if isinstance(state.objective, _Relaxed) else self.direct

    def assess(self, state: State[Any]) -> State[Any]:
        return self._active(state).assess(state)

    def step(self, state: State[Any], persist: bool = True) -> State[Any]:
        try:
            return self._active(state).step(state, persist)
        except StallError:
            if not isinstance(relaxed := state.objective, _Relaxed):
                raise
            return state.moved(state.point, ReducedCost(relaxed.scheme, relaxed.precision, relaxed.schedule))


class StiffTarget(Planner):
    """A start without a multiplier is searched directly."""

    @property
    def is_plain(self) -> bool:
        return False

    def objective(self, scheme: Conservative, start: Start) -> ReducedCost:
        direct = super().objective(scheme, start)
        if start.multiplier is None:
            return direct
        return _Relaxed(**vars(direct), multiplier=start.multiplier, stiffness=np.ones(1))

    def may_leap(self, scheme: Conservative, is_stiff: bool) -> bool:
        return False

    def solver(self, memory: int) -> Solver:
        return _ElseDirectly(super().solver(memory))

    def multiplier(self, search: Search, scheme: Conservative) -> Array | None:
        if not isinstance(own := search.objective, _Relaxed):
            return None
        if scheme is search.scheme:
            return own.multiplier
        return transfer_points(own.multiplier, search.scheme.grid, search.scheme.level.holding, scheme.grid)

    def enter(self, search: Search) -> None:
        if isinstance(search.objective, _Relaxed):
            search.move(search.flow, stiffened(search))

    def explore(self, search: Search, is_fresh: bool) -> str:
        self.enter(search)
        return super().explore(search, is_fresh)

    def begin(self, search: Search) -> None:
        if isinstance(search.objective, _Relaxed):
            approach(search)
