"""A planner's search for the least J."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.errors import BreakdownError
from mfpetsc.methods.conservative.search import Search, is_slow
from mfpetsc.schemes.conservative.pricing import Pricing
from mfpetsc.schemes.conservative.reduced import ReducedCost
from mfpetsc.schemes.waves import smooth_control

_PATIENCE = 20
_KICKS = ((0, 1), (0, -1))
"""Seeds and signs."""


class Minimum(Search):
    @cached_property
    def _pricing(self) -> Pricing:
        return Pricing(self.scheme)

    def _assess(self) -> float:
        super()._assess()
        if (price := self.objective.final_price) is not None:
            self.gap += self._pricing.gap(self.state, price)
        return self.gap

    def complaint(self) -> str:
        hint = f"no step lowers J, which may be {self.gap:.1e} above its minimum. "
        if self.lbfgs.breakdown:
            return f"{hint}A longer step failed: {self.lbfgs.breakdown}"
        return f"{hint}Raise time.steps, loosen solver.tolerance, or test J with 'check'"

    def explore(self, is_fresh: bool) -> str:
        scheme, note = self.scheme, self.session.observer.note
        if is_fresh and not scheme.has_initial_control:
            self.begin()
            self._assess()
            self.objective.precision = self.precision_for(self.tolerance)
        status = self.settle(1.0)[0]
        moved = False
        if scheme.has_initial_control and not self.is_spent:
            note("  Trying the best response as another start.")
            moved = self.try_start(scheme.within_bounds(scheme.no_control), responding=True)
        for seed, sign in () if scheme.system.is_convex else _KICKS:
            kicked = scheme.within_bounds(self.state.control + sign * smooth_control(scheme, seed))
            if not self.is_spent and not self.is_convex_towards(kicked):
                note("  Trying a kicked control as another start.")
                moved |= self.try_start(kicked)
        return self.settle(1.0)[0] if moved else status

    def descend(self, reduction: float = 1.0, is_hopeless: Callable[[], bool] = lambda: False) -> str:
        status = None if self.objective.final_price is None else self._descend_by_price(is_hopeless)
        return status or super().descend(reduction, is_hopeless)

    def _descend_by_price(self, is_hopeless: Callable[[], bool]) -> str | None:
        """Steps of the control and of the final price in turn. If they stop closing the gap, it drops the price."""
        objective, best, gaps = self.objective, self.state, list[float]()
        while not is_slow(gaps, _PATIENCE):
            gaps.append(self._assess())
            self._show()
            if is_hopeless():
                return "abandoned"
            if (near := self.gap <= self.enough) or self.is_spent:
                if self._was_lagging():
                    continue
                if not near and best.cost < self.state.cost:
                    self.lbfgs.move(objective.resolve(best))
                    self.accepted(self.state, False)
                return "converged" if near else "max_iterations"
            responded = self.lbfgs.gap > 0.05 * self.effort and self.respond()[0]
            if not responded and self.lbfgs.advance(persist=False):
                self._count()
            best = min(best, self.state, key=lambda path: path.cost)
            assert objective.final_price is not None
            objective.final_price = self._pricing.update(self.state, objective.final_price)
            self.lbfgs.move(self.state)
        objective.final_price = None
        self.lbfgs.move(objective.resolve(best))
        return None

    def use_price(self, price: Array | None) -> None:
        """Meet the terminal cost through a price, if one is given or if the cost is stiff."""
        if price is None and self._pricing.suits(self.state):
            price = np.zeros(self.scheme.level.initial.shape)
        self.objective.final_price = price

    def try_start(self, control: Array, responding: bool = False) -> bool:
        """Search from another start, and move to its end if that is better. Says whether it is."""
        own, objective = self.state, self.objective
        most = self.session.progress.iterations + (self.last - self.session.progress.iterations) // 2
        rival, better = None, False
        with suppress(BreakdownError), ReducedCost(self.scheme, objective.precision) as other:
            other.schedule = objective.schedule
            rival = Minimum(self.session, other, control, self.tolerance, most, self.lbfgs.pairs)
            other.final_price = objective.final_price
            if responding:
                rival.begin()
            start = self.scheme.distance(rival.state, own)

            def has_come_back() -> bool:
                assert rival
                return rival.state.cost > own.cost and self.scheme.distance(rival.state, own) < min(0.25 * start, 0.1)

            rival.descend(is_hopeless=has_come_back)
            if better := rival.state.cost < own.cost - self.gainful - self.gap:
                objective.schedule, self.lbfgs.pairs = other.schedule, rival.lbfgs.pairs
                objective.final_price = other.final_price
                self.lbfgs.move(rival.state)
                self.accepted(self.state, False)
        return better

    def is_convex_towards(self, control: Array) -> bool:
        """Whether J rises towards a control by about what its convex terms explain: then no valley lies between.

        At a minimum those are ½γ ∫∫ |Δu|²ρ, and the costs' excess over their tangents where that is positive.
        """
        scheme, own, system, level = self.scheme, self.state, self.scheme.system, self.scheme.level
        try:
            other = self.objective.forward(control)
        except BreakdownError:
            return False

        def excess(time: float | None, k: int) -> float:
            here, there = own.density[k], other.density[k]
            rise = system.cost(time, there) - system.cost(time, here) - system.price(time, here) * (there - here)
            return max(level.integrate(rise.clip(0) if len(scheme.problem.couplings) == 1 else rise), 0)

        explained = excess(None, -1) if self.objective.final_price is None else 0.0
        explained += scheme.time_weights @ [excess(time, k) for k, time in enumerate(scheme.times)]
        for k, length in enumerate(scheme.steps):
            efforts = [
                model.steering.effort(u) for model, u in zip(scheme.models, control[k] - own.control[k], strict=True)
            ]
            explained += length * level.integrate(np.array(efforts) * other.during(k))
        return abs(self.objective.value(other) - self.objective.value(own) - explained) < 0.05 * explained
