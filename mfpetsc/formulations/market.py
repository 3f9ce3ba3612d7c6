"""The search for prices that clear their markets at all times. Collective.

Agents, and a planner too, take the prices as given. For each guess of them the usual search runs, and Broyden's method
moves them. Its first Jacobian is the answer to a short pulse of each price, shifted in time. That is the structure on
which the sequence-space method of Auclert, Bardóczy, Rognlie and Straub (2021) rests. A stock, such as all bonds,
hardly feels a price's wiggles, so each step goes to the smoothest prices that should clear the markets.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.equations.chain import Chain
from mfpetsc.equations.flow import Flow
from mfpetsc.errors import BreakdownError, InputError
from mfpetsc.formulations.cost import ReducedCost
from mfpetsc.formulations.search import Search
from mfpetsc.model.balances import imbalances
from mfpetsc.problem.definition.schema import Price
from mfpetsc.solvers.broyden import Broyden, Secants, size, smoothest
from mfpetsc.solvers.lbfgs import Lbfgs
from mfpetsc.solvers.quasi_newton import Minimiser
from mfpetsc.solvers.state import StallError, State

_TIGHTEST, _LOOSEST, _IF_STALLED = 1e-6, 3e-3, 10
"""The range of the imbalance that is allowed, and its factor once no step lowers it."""
_UNCLEARED = (1e-3, 0.1)
"""The initial imbalances that get a warning, and that are refused."""
_POLISH = (5, 0.3)
"""The most steps beyond a search's end, and the share of the allowed imbalance by which the last may change it."""
_AIM = 0.4
"""A step aims at this share of what is allowed."""
_PULSE, _ANSWER = 0.02, (1e-4, 3e-3, 0.03)
"""A first pulse as a share of the price; and the least, the wanted and the largest imbalance that a pulse makes."""
_MOST_PULSES = 30
"""For one Jacobian of one price. Each has three times as many as the last."""


def _is_stock(chain: Chain, price: Price) -> bool:
    """Whether neither a control nor a price changes what it clears at once."""
    sources = [chain.problem.couplings[name] for name in price.clears.names - {"t"}]
    return not any(source.is_steered and source.number != "state" for source in sources)


def _at_first(chain: Chain, price: Price) -> tuple[float, float]:
    """A stock and its gross size."""
    value, gross = imbalances([price.clears], 0.0, chain.couplings(chain.level.initial)[0])
    return float(value[0]), float(gross[0])


def initial_doubts(chain: Chain) -> Iterator[str]:
    """Of stocks that do not start at zero. One that is far from it is refused."""
    for price in (price for price in chain.problem.prices if _is_stock(chain, price)):
        value, gross = _at_first(chain, price)
        said = f"{price.clears.label}: it is {value:.3g} at t = 0, where no price can change it"
        if abs(value) > _UNCLEARED[1] * gross:
            raise InputError(f"{said}. So no price clears the market: let model.initial make it zero")
        if abs(value) > _UNCLEARED[0] * gross:
            yield f"{said}, and is held at that value"


def excess(chain: Chain, flow: Flow) -> tuple[Array, Array]:
    """What each price clears, by step; and its largest gross size.

    A stock is taken at the step's end, or it would oscillate; and less its initial value, which no price can change.
    """
    problem, schedule, course = chain.problem, flow.schedule, flow.nodes.course
    assert course
    found, sizes = np.zeros((2, len(chain.steps), len(problem.prices)))
    for index, price in enumerate(problem.prices):
        is_stock = _is_stock(chain, price)
        found[:, index] -= _at_first(chain, price)[0] if is_stock else 0.0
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


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _bends(chain: Chain) -> Array:
    """The matrix of each price's second differences in time."""
    middles = chain.times[:-1] + chain.steps / 2
    slopes = np.diff(np.eye(len(middles)), axis=0) / np.diff(middles)[:, None]
    return np.kron(np.diff(slopes, axis=0), np.eye(len(chain.problem.prices)))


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
            return self._clear(is_hopeless, slack)
        finally:
            self.slack = slack

    def _clear(self, is_hopeless: Callable[[], bool], slack: Callable[[Array], float]) -> str:
        state = Secants(self._settled(), self._matrix)
        broyden = Broyden(partial(smoothest, _bends(self.scheme), _AIM * self.allowed))
        while size(state.point) > self.allowed and not self.is_spent and not is_hopeless():
            try:
                before, state = state.point, broyden.step(self, state)
            except StallError:
                break
            change = float(np.abs(state.point.flow.costs - before.flow.costs).sum())
            self._sensitivity = change / max(size(before) - size(state.point), size(before) / 4)
            if size(state.point) < _LOOSEST and self._sensitivity * size(state.point) < slack(self.costs):
                break
        point, self._matrix, self.imbalance = state.point, state.matrix, size(state.point)
        self.move(point.flow, point.objective)
        self.assess()
        if is_hopeless():
            return "abandoned"
        if self.imbalance <= self.allowed * (1 if self.is_spent else _IF_STALLED):
            return point.status
        return "max_iterations" if self.is_spent else "stalled"

    def _settled(self) -> _Guess:
        """The markets feel what J does not, so more steps follow. They are too short for a line search to judge."""
        status = super().descend()
        residual = self._residual(self.flow)
        for _ in range(_POLISH[0] * (status == "converged")):
            if self.assess() > self.enough:
                status = super().descend()
            assert self.state.plan
            self.state = self.state.after(self.objective.evaluate(self.state.stepped(self.state.plan.step)))
            before, residual = residual, self._residual(self.flow)
            if _rms(residual - before) <= _POLISH[1] * max(self.allowed, _POLISH[1] * _rms(residual)):
                break
        return _Guess(self.objective, self.flow, status, residual)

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
