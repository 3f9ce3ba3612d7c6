"""The books of the mass: what leaves, is born, enters, dies and switches during a sweep."""

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.equations.chain import Chain
from mfpetsc.equations.scheme import BOOKS, BORN, DIED, ENTERED, SWITCHED
from mfpetsc.exponential.propagator import Transported
from mfpetsc.model.switching import Transfers
from mfpetsc.model.term import Frozen


def net_gain(exchanged: Array) -> Array:
    return exchanged[:, BORN] + exchanged[:, ENTERED] - exchanged[:, DIED] + exchanged[:, SWITCHED]


class Books:
    """This rank's parts, by population: `exited` by exit, and `exchanged` by the entries of `BOOKS`."""

    def __init__(self, chain: Chain) -> None:
        self._chain, self._populations = chain, chain.level.populations
        self.exited = np.array([own.room.drained(own.initial * chain.cells.volume) for own in self._populations])
        self.exchanged = np.zeros((len(self._populations), len(BOOKS)))
        self.departures = [self.exited.sum(axis=0)]
        """What has left by each exit, at each node so far."""

    def prepare(self, p: int, frozen: Frozen) -> None:
        """A population's loaded step."""
        exchange = self._populations[p].definition.exchange
        if exchange.factors or exchange.decays:
            self._chain.steppers[p].tally(self._chain.models[p].leaks(frozen))

    def close_substep(self) -> None:
        self.departures.append(self.exited.sum(axis=0))

    def switch(self, transfers: Transfers, masses: Array) -> None:
        """In place."""
        if transfers.pairs:
            self.exchanged[:, SWITCHED] += transfers.forward(masses)

    def enter(self, p: int, frozen: Frozen, moved: Transported) -> None:
        """A population's transport, while its step is still loaded. Collective."""
        own, exits = self._populations[p], self.exited.shape[1]
        if own.room.is_closed:
            return
        self.exited[p] += moved.tallies[:exits] + own.room.drained(moved.masses)
        self.exchanged[p, DIED] += moved.tallies[exits:].sum()
        if (inflow := self._chain.steppers[p].generator.inflow) is not None:
            entering = self._chain.models[p].entering(frozen)
            self.exchanged[p, ENTERED] += frozen.length * entering
            if not own.definition.exchange.source.is_zero:
                self.exchanged[p, BORN] += frozen.length * (inflow.sum() - entering)
