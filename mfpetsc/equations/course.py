"""What a flow has beside its density: its controls as others see them, and its states."""

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.space.couplings import Given


class Course:
    """`signals` go by step, and give each shared control and price by name.

    `first` are the steps' nodes among the substeps'. The forward sweep fills in the `states` at those nodes,
    and their values in the `middles` of the substeps.
    """

    def __init__(
        self, control: Array, signals: list[dict[str, float]], first: Array, names: list[str], initial: Array
    ) -> None:
        self._control, self._signals, self._first, self._names = control, signals, first, names
        self.states = np.tile(initial, (first[-1] + 1, 1))
        self.middles = self.states[1:].copy()

    def given(self, k: int, states: Array) -> Given:
        return Given(self._signals[k] | dict(zip(self._names, states, strict=True)), self._control[k])

    def over(self, k: int) -> Given:
        """A whole step."""
        return self.given(k, self.middles[self._first[k] : self._first[k + 1]].mean(axis=0))

    @property
    def final(self) -> Given:
        return self.given(len(self._signals) - 1, self.states[-1])
