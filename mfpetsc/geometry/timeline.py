"""Cut time steps into pieces within which the problem's terms are nearly linear in t."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from mfpetsc.arrays import AXES, Array
from mfpetsc.errors import ComputationError
from mfpetsc.problem.definition.scope import Scope
from mfpetsc.problem.expressions.calculus import names_in, walk
from mfpetsc.problem.expressions.parser import Node
from mfpetsc.problem.expressions.structure import difference, parts_in, relations
from mfpetsc.problem.expressions.terms import Term

_BEND = 0.04
"""Within a piece, a term leaves its chord by at most this share of its range: a sine needs eight to a period."""
_POSITIONS, _MOST_JUMPS, _MOST_TURNS = 32, 2000, 20
_FEWEST_SAMPLES = 6
NEAR = 1e-9
"""Times that differ by less than this share of the horizon are the same."""


class _Signal:
    """A term, or a part of one, over time at a few positions."""

    def __init__(self, scope: Scope, term: Term, part: Term, extra: Sequence[float] = ()) -> None:
        self.term, self._part, self._scope, problem = term, part, scope, scope.problem
        count = 1 if part.names.isdisjoint({*AXES, *problem.fields}) else _POSITIONS
        shares = np.random.default_rng(0).random((problem.mesh.dimension, count))
        self._positions = [a + share * (b - a) for (a, b), share in zip(problem.mesh.bounds, shares, strict=True)]
        self._density = np.full(count, 0.37)
        self._is_called = any(node.operation == "call" for node in walk(part.node))
        total = min(max(2048 if self._is_called else 16384, 16 * problem.steps), 50_000)
        # Jittered, so that no period is stepped over.
        places = (np.arange(total) + np.random.default_rng(1).uniform(0.2, 0.8, total)) * problem.steps / total
        self.times = np.interp(places, np.arange(problem.steps + 1), problem.times)
        self.times = np.union1d(self.times, [time for time in extra if 0 < time < problem.horizon])
        self.values = self._at(self.times)
        self.range = max(np.ptp(self.values, axis=0).mean(), 0.05 * np.abs(self.values).max(axis=0).mean(), 1e-300)

    def _at(self, times: Array) -> Array:
        if self._is_called:  # A callable may count on t being one number.
            values = np.array(
                [self._scope.sample(self._part, self._positions, t=t, rho=self._density) for t in times.tolist()]
            )
        else:
            values = self._scope.sample(self._part, self._positions, t=times[:, None], rho=self._density)
        return np.nan_to_num(values, posinf=0, neginf=0)

    def jumps(self) -> Array:
        """Those that all of space makes at once. A moving front is left to the averages over cells."""
        rises = np.pad(np.abs(np.diff(self.values, axis=0)).mean(axis=1), 2, "reflect")
        least = self.range * (1e-3 if self.values.shape[1] == 1 else 0.1)
        found = np.flatnonzero(rises[2:-2] > 5 * np.minimum(rises[:-4], rises[4:]) + least)[:_MOST_JUMPS]
        before, after, first, last = (
            self.times[found],
            self.times[found + 1],
            self.values[found],
            self.values[found + 1],
        )
        for _ in range(30 * bool(len(found))):
            values = self._at(middle := (before + after) / 2)
            early = np.abs(values - first).mean(axis=1) > np.abs(values - last).mean(axis=1)
            before, first = np.where(early, before, middle), np.where(early[:, None], first, values)
            after, last = np.where(early, middle, after), np.where(early[:, None], values, last)
        return after[np.abs(last - first).mean(axis=1) > least]

    def sharp_turns(self) -> list[float]:
        """Times on and around its first extrema, of which a comparison or an exponential can make a short pulse."""
        slopes = np.sign(np.diff(self.values[:, 0]))
        turns = np.flatnonzero(slopes[:-1] * slopes[1:] < 0)[:_MOST_TURNS]
        start, end, spacing = self.times[turns], self.times[turns + 2], np.diff(self.times).mean()
        for _ in range(40 * bool(len(turns))):
            early, late = (2 * start + end) / 3, (start + 2 * end) / 3
            rising = (self._at(late) - self._at(early))[:, 0] * slopes[turns] > 0
            start, end = np.where(rising, early, start), np.where(rising, end, late)
        offsets = spacing * np.geomspace(1e-5, 4, 60)
        return np.add.outer(start, [0, *offsets, *-offsets]).ravel().tolist()

    def bend(self, start: float, end: float) -> tuple[float, int]:
        """How far it leaves its chord, as a share of its range; and the count of samples that say so."""
        span = slice(*np.searchsorted(self.times, [start, end]))
        times, values = self.times[span], self.values[span]
        if len(times) < 3:
            return 0.0, len(times)
        chord = values[0] + ((times - times[0]) / (times[-1] - times[0]))[:, None] * (values[-1] - values[0])
        return float(np.abs(values - chord).max(axis=0).mean() / self.range), len(times)


@dataclass(frozen=True, eq=False)
class Pieces:
    """`nodes` include those of the steps. `fast` terms vary within a step, and `lost` ones even within a piece."""

    nodes: Array
    fast: tuple[Term, ...] = ()
    lost: tuple[Term, ...] = ()


class Timeline:
    """Of the model's terms, and any `others`. Every rank finds the same."""

    def __init__(self, scope: Scope, others: Sequence[Term] = ()) -> None:
        running = (term for own in scope.problem.populations for term in own.terms if term is not own.terminal)
        tolls = (door.cost for door in scope.problem.exits if door.cost)
        terms = dict.fromkeys([*running, *scope.problem.balances, *tolls, *others])
        self._scope, self._terms = scope, [term for term in terms if "t" in term.names]

    def _signal(self, term: Term, node: Node) -> _Signal:
        return _Signal(self._scope, term, Term(term.label, node), self._turns[term])

    @cached_property
    def _turns(self) -> dict[Term, list[float]]:
        turns = {}
        for term in self._terms:
            exponents = [part.operands[0] for part in walk(term.node) if part.operation == "exp"]
            inner = [node for node in (*map(difference, relations(term.node)), *exponents) if names_in(node) == {"t"}]
            signals = (_Signal(self._scope, term, Term(term.label, node)) for node in inner[:50])
            turns[term] = [time for signal in signals for time in signal.sharp_turns()]
        return turns

    @cached_property
    def _signals(self) -> list[_Signal]:
        """The parts that depend on t alone come too, since they may act where no probe stands."""
        signals = []
        for term in self._terms:
            parts = [part for part in parts_in(term.node, ["t"]) if part.operands and part is not term.node]
            parts += [part for part in relations(term.node) if names_in(part) > {"t"}]
            with suppress(ComputationError):  # A callable may work at the grid's own points alone.
                signals += [self._signal(term, node) for node in (term.node, *parts[:16])]
        return signals

    @cached_property
    def _jumps(self) -> list[tuple[Term, Array]]:
        """A comparison gives away a pulse that falls between any two samples."""
        signals = list(self._signals)
        for term in self._terms:
            steps = [part for part in relations(term.node) if names_in(part) == {"t"}]
            signals += [self._signal(term, part) for part in steps[:200]]
        return [(signal.term, signal.jumps()) for signal in signals]

    @cached_property
    def jumps(self) -> Array:
        """The times at which some term jumps."""
        found = np.sort(np.concatenate([np.zeros(0), *(times for _, times in self._jumps)]))
        return found[np.diff(found, prepend=-np.inf) > NEAR * self._scope.problem.horizon]

    def pieces(self, times: Array, most: int) -> Pieces:
        """At most `most`, if there are no more steps than that."""
        if not self._terms:
            return Pieces(times)
        fast = dict.fromkeys(term for term, jumps in self._jumps if not is_among(jumps, times).all())
        nodes = np.union1d(times, self.jumps[~is_among(self.jumps, times)])
        if len(nodes) > most + 1:
            return Pieces(times, tuple(fast), tuple(fast))
        lost, doubtful, done = dict[Term, None](), list(pairwise(nodes.tolist())), [nodes]
        while doubtful:
            halves = []
            for start, end in doubtful:
                bends = [(signal.term, *signal.bend(start, end)) for signal in self._signals]
                bent = {term: count for term, bend, count in bends if bend > _BEND}
                fast |= dict.fromkeys(bent)
                if bent and min(bent.values()) < _FEWEST_SAMPLES:
                    lost |= dict.fromkeys(bent)
                elif bent:
                    halves += [(start, (start + end) / 2), ((start + end) / 2, end)]
            if sum(map(len, done)) + len(halves) // 2 > most + 1:
                lost = fast
                break
            done.append(np.array([end for _, end in halves[::2]]))
            doubtful = halves
        return Pieces(np.sort(np.concatenate(done)), tuple(fast), tuple(lost))


def is_among(instants: Array, times: Array, horizon: float | None = None) -> Array:
    """Which of the instants are, up to rounding, among the increasing `times`."""
    near = NEAR * (horizon or times[-1])
    return np.searchsorted(times, instants - near) < np.searchsorted(times, instants + near)
