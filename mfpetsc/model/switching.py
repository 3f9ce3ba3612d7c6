"""Agents change from one population to another where they stand. Arrays have the populations as their first axis.

A substep is split as by Strang (1968): half of its switching, the transport of each population, and the other half.
Each pair of populations, with the rates a from p to q and b back, exchanges exactly what it would alone in that time s:

    φ (a mₚ − b m_q),   φ = (1 − exp(−(a + b) s)) / (a + b)
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.model.births import rate_of
from mfpetsc.model.term import Derivative, Frozen
from mfpetsc.space.level import Level

Rates = dict[tuple[int, int], Array]
"""By the populations from which and to which."""
_SLOW, _FASTEST = 1e-4, 20
"""The range of (a + b) s within which φ's derivative is worked out, and a transfer undone."""


class Switching:
    """Collective."""

    def __init__(self, level: Level) -> None:
        self._level = level
        self._rates = {
            (own.index, other): own.at_points(term)
            for own in level.populations
            for other, term in own.definition.exchange.switches.items()
        }
        self.reads_density = any(rate.reads_density for rate in self._rates.values())

    def __bool__(self) -> bool:
        return bool(self._rates)

    def rates(self, pieces: Sequence[Frozen]) -> Rates:
        """Given each population's piece. Nobody switches into a cell that would absorb it."""
        level, found = self._level, {}
        for (p, q), rate in self._rates.items():
            counts = level.holding[p] & level.holding[q]
            found[p, q] = counts * rate_of(level.populations[p], rate, pieces[p], counts)
        return found

    def halves(self, pieces: Sequence[Frozen], length: float) -> tuple["Transfers", "Transfers"]:
        """Before the transport and after it."""
        rates, none = self.rates(pieces), self._level.grid.zeros
        pairs = sorted({(min(pair), max(pair)) for pair in rates})
        transfers = [_Pair.of(p, q, rates.get((p, q), none), rates.get((q, p), none), length / 2) for p, q in pairs]
        return Transfers(transfers), Transfers(transfers[::-1])

    def pull_back(self, pieces: Sequence[Frozen], slopes: Rates, derivatives: dict[int, Derivative]) -> None:
        """Add what J gains from the coupling, given its derivatives in the rates."""
        for (p, q), acting in self.rates(pieces).items():
            by_rate = slopes[p, q] * (acting > 0) * self._level.cells.per_free_volume
            derivatives.setdefault(p, Derivative()).add_through(self._rates[p, q], pieces[p], by_rate)


@dataclass(frozen=True, eq=False)
class _Pair:
    p: int
    q: int
    there: Array
    back: Array
    length: float
    share: Array
    """φ."""

    @classmethod
    def of(cls, p: int, q: int, there: Array, back: Array, length: float) -> "_Pair":
        total = there + back + 1e-100
        return cls(p, q, there, back, length, -np.expm1(-total * length) / total)

    def imbalance(self, masses: Array) -> Array:
        return self.there * masses[self.p] - self.back * masses[self.q]

    def move(self, masses: Array, moved: Array) -> None:
        masses[self.p] -= moved
        masses[self.q] += moved

    def add_slopes(self, slopes: Rates, masses: Array, gain: Array) -> None:
        """Undo the transfer of the masses, and add the derivatives in the rates if a unit's move has this gain."""
        pace = np.minimum((self.there + self.back) * self.length, _FASTEST)
        imbalance = self.imbalance(masses) * np.exp(pace)
        self.move(masses, -self.share * imbalance)
        bend = np.where(pace > _SLOW, (np.exp(-pace) - self.share / self.length) / (pace + 1e-100), pace / 3 - 0.5)
        for pair, own in (((self.p, self.q), masses[self.p]), ((self.q, self.p), -masses[self.q])):
            slopes[pair] = slopes.get(pair, 0.0) + gain * (self.share * own + bend * self.length**2 * imbalance)


@dataclass(frozen=True, eq=False)
class Transfers:
    """Half of a substep's switching. It works in place, and needs no communication."""

    pairs: list[_Pair]

    def forward(self, masses: Array) -> Array:
        """Gives what each population has gained on this rank."""
        gained = np.zeros(len(masses))
        for pair in self.pairs:
            pair.move(masses, moved := pair.share * pair.imbalance(masses))
            pair.move(gained, moved.sum())
        return gained

    def backward(self, values: Array, masses: Array | None = None, slopes: Rates | None = None) -> None:
        """Carry ψ back. With the `masses` after the transfers, add the derivatives of J in the rates to `slopes`."""
        for pair in reversed(self.pairs):
            gain = values[pair.q] - values[pair.p]
            values[pair.p] += pair.share * pair.there * gain
            values[pair.q] -= pair.share * pair.back * gain
            if masses is not None and slopes is not None:
                pair.add_slopes(slopes, masses, gain)
