"""The flux βρ through exits, as a rate of loss. Absorbing exits need none: their cells hold no mass."""

from mfpetsc.model.term import Coefficients, Frozen, ModelTerm


class Exits(ModelTerm):
    is_steady = True

    def add(self, frozen: Frozen, coefficients: Coefficients) -> None:
        for indices, rates in self.population.room.leaks:
            coefficients.loss.flat[indices] += rates
