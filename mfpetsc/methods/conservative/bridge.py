"""The search under final densities. schemes/conservative/targets.py has its cost."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.errors import BreakdownError
from mfpetsc.methods.conservative.search import Search, is_slow
from mfpetsc.schemes.conservative.curvature import temperatures
from mfpetsc.schemes.conservative.reduced import ReducedCost
from mfpetsc.schemes.conservative.response import best_response
from mfpetsc.schemes.conservative.schedule import Path
from mfpetsc.schemes.conservative.scheme import Conservative
from mfpetsc.schemes.conservative.targets import Targets
from mfpetsc.space.transfer import transfer_points

_STIFFNESS = 3
"""K, in temperatures. More needs fewer rises of the price, but more steps between them."""
_MOST_STEPS, _PATIENCE = 8, 40
_FAR = 0.5
_FIRST_SPREAD = 0.1
"""The first search has so much noise that it spreads mass over this share of the box."""


def _heats(scheme: Conservative, path: Path) -> Array:
    """The temperatures, but at least what upwinding gives to mass that crosses a tenth of the box."""
    mesh, gammas = scheme.grid.mesh, np.array([own.gamma for own in scheme.problem.populations])
    least = gammas * min(mesh.spacing) * max(mesh.lengths) / scheme.times[-1] / 10
    return np.maximum(np.nan_to_num(temperatures(scheme, path), posinf=0), least)


def carried_price(price: Array, path: Path, source: Conservative, target: Conservative) -> Array:
    """It is p + γσ² log ρ̄ that is smooth, even where ρ̄ is not. Collective."""
    level, finals = source.level, Targets(source.level).finals
    heat, known = level.by_population(_heats(source, path)), level.holding * (1e-3 + finals / (1 + finals))
    smooth = transfer_points(price + heat * np.log1p(finals), source.grid, known, target.grid)
    return smooth - heat * np.log1p(Targets(target.level).finals)


class Bridge(Search):
    """Its `costs` include the price and the penalty of the distance that is left, which makes them stationary."""

    @property
    def _price(self) -> Array:
        assert self.objective.final_price is not None
        return self.objective.final_price

    def use_price(self, price: Array | None) -> None:
        self.objective.final_price = np.zeros(self.scheme.level.initial.shape) if price is None else price

    def price_on(self, other: Conservative) -> Array:
        return carried_price(self._price, self.state, self.scheme, other)

    def _distance(self, path: Path) -> float:
        return float(self.scheme.level.final_distances(path.density[-1]).max())

    @property
    def _allowed(self) -> float:
        """The distance. Other grids serve only with their costs, which need less."""
        return float(np.clip(5 * self.tolerance, 1e-5, 0.02)) if self.scheme is self.session.finest else np.inf

    @property
    def _shortfall(self) -> Array:
        level, final, targets = self.scheme.level, self.state.density[-1], self.objective.targets
        return level.integrate_each(self._price * level.excess(final)) + targets.stiffness * targets.divergences(final)

    @property
    def costs(self) -> Array:
        return self.state.costs + self._shortfall if self.minimum is None else self.minimum

    @property
    def offset(self) -> float:
        return float(np.abs(self._shortfall).sum())

    def _assess(self) -> float:
        self.gap = super()._assess() + self.objective.targets.penalty(self.state.density[-1])
        return self.gap

    def _tolerates(self, other: Path) -> bool:
        return self._distance(other) <= self._allowed and super()._tolerates(other)

    def complaint(self) -> str:
        scheme, state = self.scheme, self.state
        distances = scheme.level.final_distances(state.density[-1])
        own = scheme.problem.populations[p := int(distances.argmax())]
        said = f"{own.key('model.final')} was not reached: {50 * distances[p]:.2g}% of the mass ends elsewhere. "
        if distances[p] <= self._allowed:
            return f"the final density is met, but J may be {self.gap:.1e} too high. Loosen solver.tolerance"
        if own.control_bounds:
            pressed = (state.control[:, p] <= own.control_bounds[0]) | (state.control[:, p] >= own.control_bounds[1])
            held = sum(pressed[k].any(axis=0) * state.during(k)[p] for k in range(len(pressed))) / len(pressed)
            if scheme.level.integrate(held) > 0.01 * scheme.level.masses[p]:
                return (
                    f"{said}The control presses against {own.key('control.bounds')}: widen them, or raise time.horizon"
                )
        if any(s.names or s.is_zero for s in own.selectivity):
            return (
                f"{said}See whether {own.key('model.selectivity')} lets the control move it there, or raise time.steps"
            )
        return f"{said}Raise domain.points and time.steps, or smooth the final density"

    def explore(self, is_fresh: bool) -> str:
        """Little noise gives no hint of where the mass should go. So begin with more, and lower it by stages."""
        scheme, session, control = self.scheme, self.session, self.state.control
        gammas = np.array([own.gamma for own in scheme.problem.populations])
        own = float((temperatures(scheme, self.state) / gammas).min())
        noise, upwinding = (_FIRST_SPREAD * max(scheme.grid.mesh.lengths)) ** 2 / scheme.times[-1], 0.0
        while noise > max(2 * own, upwinding / 4, 1e-4 * max(scheme.grid.mesh.spacing) ** 2 / scheme.times[-1]):
            with (
                session.build(scheme.level.geometry, scheme.times, blur=noise - own) as blurred,
                ReducedCost(blurred, self.objective.precision) as objective,
            ):
                search = Bridge(session, objective, control, 0.03, min(self.last, session.progress.iterations + 15))
                search.use_price(self._price)
                search._approach()
                search.descend()
                control, self.objective.final_price = search.state.control, search._price
                noise, upwinding = noise / 3, float((temperatures(blurred, search.state) / gammas).min()) - noise
        if control is not self.state.control:
            self.move(self.objective.forward(control))
        self._approach()
        return self.descend()

    def _approach(self) -> None:
        """Sinkhorn's iteration, while the final densities are far."""
        distances = [self._distance(self.state)]
        while distances[-1] > _FAR and not self.is_spent and not is_slow(distances, 12, 0.99):
            heat = self.scheme.level.by_population(_heats(self.scheme, self.state))
            self.objective.final_price = self._price + heat * self.objective.targets.logarithm(self.state.density[-1])
            self.lbfgs.move(self.state)
            self.respond()
            distances.append(self._distance(self.state))

    def _stiffen(self) -> None:
        """An interpolated control runs into corners, and has lost the fences around a density that jumps.

        A best response to the price has neither fault.
        """
        objective, candidates, level = self.objective, [self.state], self.scheme.level
        if level.geometry.cuts or level.is_rough([own.final for own in level.problem.populations if own.final]):
            with suppress(BreakdownError):
                self._assess()
                candidates.append(objective.forward(best_response(self.scheme, self.state).control))
        objective.targets.stiffness = _STIFFNESS * _heats(self.scheme, self.state)
        self.lbfgs.move(min(candidates, key=objective.value))

    def descend(self, reduction: float = 1.0, is_hopeless: Callable[[], bool] = lambda: False) -> str:
        """Steps of the control until its gap is below the penalty, and then a rise of the price."""
        targets, distances, steps = self.objective.targets, list[float](), 0
        if not targets.stiffness.any():
            self._stiffen()
        while True:
            self._assess()
            distances.append(self._distance(self.state))
            self._show()
            if is_hopeless():
                return "abandoned"
            near = self.gap <= self.enough and distances[-1] <= self._allowed
            is_stuck = is_slow(distances, _PATIENCE, 0.7) or (min(distances) > 0.2 and is_slow(distances, 15, 0.9))
            near |= is_stuck and self.gap <= self.gainful and distances[-1] <= self._allowed
            if near or self.is_spent or is_stuck:
                if is_stuck or not self._was_lagging():
                    return "converged" if near else "max_iterations" if self.is_spent else "stalled"
            elif (not steps or 2 * self.lbfgs.gap > self.gap) and steps < _MOST_STEPS and self.lbfgs.advance():
                self._count()
                steps += 1
            else:
                self.objective.final_price = self._price + targets.slope(self.state.density[-1])
                self.lbfgs.move(self.state)
                steps = 0
