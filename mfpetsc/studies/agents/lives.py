"""Agents are born, enter, die, multiply and switch. One who switches goes to the other population's like batch."""

import math
from collections.abc import Sequence

import numpy as np

from mfpetsc.arrays import Array, Values
from mfpetsc.model.births import Inflow
from mfpetsc.model.switching import Switching
from mfpetsc.model.term import Coefficients, Frozen
from mfpetsc.parallel.team import Team
from mfpetsc.studies.agents.herd import Herd

_LIKELIEST = 0.1
"""The most that any rate times a substep may be."""


class Lives:
    """`arrived` is by population the mass that has come in. It needs no communication."""

    def __init__(self, herds: Sequence[Herd]) -> None:
        self._herds, self.arrived = herds, np.zeros(len(herds))
        self._inflows = [Inflow(herd.population) for herd in herds]
        self._switching = Switching(herds[0].population.level)
        exchanges = [(herd.population, herd.population.definition.exchange) for herd in herds]
        self._decays = [[own.at_points(term) for term in (each.decay, each.hazard)] for own, each in exchanges]

    def _decay(self, p: int, frozen: Frozen) -> Values:
        coupling = frozen.coupling
        return sum(rate(frozen.time, coupling.seen_by(rate) | coupling.controls) for rate in self._decays[p])

    def substeps(self, pieces: Sequence[Frozen]) -> float:
        rates = [np.abs(self._decay(p, frozen)) for p, frozen in enumerate(pieces)]
        fastest = max(float(np.max(own)) for own in (*rates, *self._switching.rates(pieces).values()))
        return pieces[0].length * fastest / _LIKELIEST

    def live(self, pieces: Sequence[Frozen]) -> None:
        """For a substep, in a symmetric order."""
        events = (self._switch, self._die, self._arrive)
        for event in (*events, *events[::-1]):
            event(pieces, pieces[0].length / 2)

    def _arrive(self, pieces: Sequence[Frozen], length: float) -> None:
        for p, (herd, inflow) in enumerate(zip(self._herds, self._inflows, strict=True)):
            inflow.add(pieces[p], coefficients := Coefficients.zeros(herd.grid.shape))
            self.arrived[p] += (mass := length * float(coefficients.inflow.sum()))
            herd.agents.scatter(mass / herd.mass, coefficients.inflow)

    def _die(self, pieces: Sequence[Frozen], length: float) -> None:
        for p, herd in enumerate(self._herds):
            rate = herd.as_field(self._decay(p, pieces[p]))
            for batch in herd.agents.batches if herd.population.definition.exchange.decays else ():
                expected, chance = np.exp(-length * batch.cloud.read(rate)), batch.random.random(len(batch.inside))
                twins = batch.positions[:, chance < expected - 1]
                batch.keep(chance < expected)
                batch.add(twins)

    def _switch(self, pieces: Sequence[Frozen], length: float) -> None:
        """With the chance that two populations alone would give, so that an agent may have gone there and back."""
        rates, moves = self._switching.rates(pieces), list[tuple[int, int, Array]]()
        for (p, q), rate in rates.items():
            total = rate + rates.get((q, p), 0.0) + 1e-100
            chances = -np.expm1(-length * total) * rate / total
            for index, batch in enumerate(self._herds[p].agents.batches):
                goes = batch.random.random(len(batch.inside)) < batch.cloud.read(chances)
                moves.append((q, index, batch.positions[:, goes]))
                batch.keep(~goes)
        for q, index, positions in moves:
            self._herds[q].agents.batches[index].add(positions)


def standard_error(herds: Sequence[Herd], team: Team) -> float:
    """Of the cost, from the spread between the batches. It holds however agents come and go. Collective."""
    agents = herds[0].agents
    sizes = np.array([batch.size for batch in agents.batches], float)
    totals = sum(
        herd.mass / agents.count * np.array([batch.influence.sum() for batch in herd.agents.batches]) for herd in herds
    )
    total, batches = team.sum(np.array([np.sum(totals), len(sizes)]))
    squares = team.sum(float(((totals - total * sizes / agents.count) ** 2).sum()))
    return math.sqrt(squares * batches / max(batches - 1, 1))
