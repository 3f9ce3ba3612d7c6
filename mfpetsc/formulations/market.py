"""The search for prices that clear their markets at all times. Collective.

Agents, and a planner too, take the prices as given. For each guess of them the usual search runs, and Broyden's method
moves them. Its first Jacobian is the answer to a short pulse of each price, shifted in time. That is the structure on
which the sequence-space method of Auclert, Bardóczy, Rognlie and Straub (2021) rests.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.equations.chain import Chain
from mfpetsc.equations.flow import Flow
from mfpetsc.errors import BreakdownError
from mfpetsc.formulations.cost import ReducedCost
from mfpetsc.formulations.search import Search
from mfpetsc.model.balances import imbalances
from mfpetsc.solvers.broyden import Broyden, Secants, size
from mfpetsc.solvers.lbfgs import Lbfgs
from mfpetsc.solvers.quasi_newton import Minimiser
from mfpetsc.solvers.state import StallError, State

_TIGHTEST, _LOOSEST, _IF_STALLED = 1e-6, 3e-3, 10
"""The range of the imbalance that is allowed, and its factor once no step lowers it."""
_PULSE, _ANSWER = 0.02, (1e-4, 3e-3, 0.03)
"""A first pulse as a share of the price; and the least, the wanted and the largest imbalance that a pulse makes."""
_MOST_PULSES = 30
"""For one Jacobian of one price. Each has three times as many as the last."""


def excess(chain: Chain, flow: Flow) -> tuple[Array, Array]:
    """What each price clears, by step; and its largest gross size.

    One that neither a control nor a price changes at once is taken at the step's end, or it would oscillate.
    """
    problem, schedule, course = chain.problem, flow.schedule, flow.nodes.course
    assert course
    found, sizes = np.zeros((2, len(chain.steps), len(problem.prices)))
    for index, price in enumerate(problem.prices):
        sources = [problem.couplings[name] for name in price.clears.names - {"t"}]
        is_stock = not any(source.is_steered and source.number != "state" for source in sources)
        for j, k in enumerate(schedule.owner):
            if is_stock and j + 1 < schedule.first[k + 1]:
                continue
            place, share = (1.0, 1.0) if is_stock else (0.5, schedule.lengths[j] / chain.steps[k])
            density = (1 - place) * flow.nodes[j] + place * flow.nodes[j + 1]
            given = course.given(k, course.states[j + 1] if is_stock else course.middles[j])
            time = schedule.times[j] + place * schedule.lengths[j]
            value, gross = imbalances([price.clears], time, chain.couplings(density, given=given)[0])
            found[k, index] += share * value[0]
            sizes[k, index] += share * gross[0]
    chain.team.check()
    return found, sizes.max(axis=0)


@dataclass(frozen=True, eq=False)
class _Guess:
    """Of the prices, with the search's end for it."""

    objective: ReducedCost
    flow: Flow
    status: str
    residual: Array

    @property
    def unknowns(self) -> Array:
        assert self.flow.prices is not None
        return self.flow.prices.ravel()


class MarketSearch(Search):
    """`imbalance` is the root mean square over time of what the prices clear, as a share of its gross size."""

    imbalance = np.inf
    _sizes = np.zeros(0)
    _matrix: Array | None = None
    _sensitivity = 0.0
    """Of J to the imbalance, as the last step has shown it."""

    @property
    def allowed(self) -> float:
        return float(np.clip(self.goal.tolerance, _TIGHTEST, _LOOSEST))

    @property
    def error(self) -> float:
        return super().error + (self._sensitivity * self.imbalance if self._sensitivity else 0.0)

    @property
    def complaint(self) -> str | None:
        if not self.imbalance > _IF_STALLED * self.allowed:
            return None
        found, sizes = excess(self.scheme, self.flow)
        k, index = np.unravel_index(np.abs(found / (sizes + 1e-300)).argmax(), found.shape)
        price = self.scheme.problem.prices[index]
        return (
            f"no price {price.name} was found that clears the market: {price.clears.label} is still "
            f"{found[k, index]:.3g} at t = {self.scheme.times[k + 1]:.3g}. See whether the agents can supply that "
            f"within their bounds, and from their initial state; or start nearer with prices.{price.name}.initial"
        )

    def descend(self, reduction: float = 1.0, is_hopeless: Callable[[], bool] = lambda: False) -> str:
        slack, self.slack = self.slack, lambda _: 0.0
        try:
            return self._clear(is_hopeless)
        finally:
            self.slack = slack

    def _clear(self, is_hopeless: Callable[[], bool]) -> str:
        state = Secants(self._settled(), self._matrix)
        while size(state.point) > self.allowed and not self.is_spent and not is_hopeless():
            try:
                before, state = state.point, Broyden().step(self, state)
            except StallError:
                break
            change = float(np.abs(state.point.flow.costs - before.flow.costs).sum())
            self._sensitivity = change / (size(before) - size(state.point))
        point, self._matrix, self.imbalance = state.point, state.matrix, size(state.point)
        self.move(point.flow, point.objective)
        self.assess()
        if is_hopeless():
            return "abandoned"
        if self.imbalance <= self.allowed * (1 if self.is_spent else _IF_STALLED):
            return point.status
        return "max_iterations" if self.is_spent else "stalled"

    def _settled(self) -> _Guess:
        """A last step needs no line search. Without it, a small change of the prices would get no answer."""
        status = super().descend()
        if status == "converged":
            assert self.state.plan
            self.move(self.objective.evaluate(self.state.stepped(self.state.plan.step)))
        return _Guess(self.objective, self.flow, status, self._residual(self.flow))

    def _residual(self, flow: Flow) -> Array:
        found, sizes = excess(self.scheme, flow)
        if not len(self._sizes):
            self._sizes = np.where(sizes > 0, sizes, 1.0)
        return (self._weights * found / self._sizes).ravel()

    @cached_property
    def _weights(self) -> Array:
        return np.sqrt(self.scheme.steps / self.scheme.steps.mean())[:, None]

    def evaluate(self, unknowns: Array, near: _Guess) -> _Guess:
        if self.is_spent:
            raise StallError
        objective = replace(self.objective, prices=unknowns.reshape(len(self.scheme.steps), -1))
        self.move(objective.evaluate(near.flow.control), objective, counts=True)
        return self._settled()

    def _answer(self, point: _Guess, prices: Array) -> Array:
        """The residual after one step of policy iteration, by step and price."""
        objective = replace(point.objective, prices=prices, is_stiff=False)
        state = Minimiser(Lbfgs(), 1).assess(State(objective, objective.evaluate(point.flow.control)))
        assert state.plan
        return self._residual(objective.evaluate(state.stepped(state.plan.step))).reshape(prices.shape)

    def jacobian(self, point: _Guess, earlier: int) -> Array | None:
        steps, prices = len(self.scheme.steps), point.unknowns.reshape(len(self.scheme.steps), -1)
        if earlier and 3 ** (earlier - 1) >= min(steps, _MOST_PULSES / 3 + 1):
            return None
        count = min(3**earlier, steps)
        pulsed = ((np.arange(count) + 0.5) * steps / count).astype(int)
        matrix, base = np.zeros((*prices.shape, *prices.shape)), self._answer(point, prices)
        for index in range(prices.shape[1]):
            height = _PULSE * (np.abs(prices[:, index]).max() or 1.0)
            for number, k in enumerate(pulsed):
                column, height = self._column(point, base, (k, index), height)
                shares = np.interp(np.arange(steps), pulsed, np.arange(count) == number)
                rows = (np.arange(steps)[:, None] - np.arange(steps) + k).clip(0, steps - 1)
                matrix[..., index] += shares * column[rows].transpose(0, 2, 1)
        return matrix.reshape(prices.size, -1)

    def _column(self, point: _Guess, base: Array, place: tuple[int, int], height: float) -> tuple[Array, float]:
        """The derivative in one step's price, and the height of a pulse that suits it."""
        column, (least, wanted, most) = np.zeros(base.shape), _ANSWER
        for _ in range(3):
            prices = point.unknowns.reshape(base.shape).copy()
            prices[place] += height
            try:
                column = (self._answer(point, prices) - base) / height
            except BreakdownError:
                height /= -10
                continue
            if least <= (answer := float(np.abs(height * column).max())) <= most:
                break
            height *= float(np.clip(wanted / (answer + 1e-300), 1e-3, 30))
        return column, height
