"""The mass that is born or enters, and that which dies."""

import numpy as np

from mfpetsc.arrays import Array, Values
from mfpetsc.errors import InputError
from mfpetsc.model.term import Coefficients, Derivative, Frozen, ModelTerm
from mfpetsc.problem.definition.scope import describe_point
from mfpetsc.space.coefficients import Coefficient
from mfpetsc.space.level import DiscretePopulation

_ROUNDING = 1e-12


def rate_of(population: DiscretePopulation, rate: Coefficient, frozen: Frozen, counts: Array) -> Values:
    """One that must not be negative where it `counts`. A frozen density can make it so, and then it is zero."""
    values = rate(frozen.time, frozen.coupling.seen_by(rate))
    if np.min(values) < 0 and not rate.coupled_names and (wrong := counts & (values < -_ROUNDING)).any():
        place = describe_point(population.grid.positions, wrong) + f", t = {frozen.time:.6g}" * rate.uses_time
        advice = "Write max(..., 0); model.decay takes mass away"
        population.team.defer(InputError(f"{rate.term.label}: it is negative at {place}. {advice}"))
    return np.maximum(values, 0)


class Inflow(ModelTerm):
    """The source per unit of volume, and each entrance's flux per unit of its area."""

    def __init__(self, population: DiscretePopulation) -> None:
        super().__init__(population)
        exchange = population.definition.exchange
        self._source = [] if exchange.source.is_zero else [(population.at_points(exchange.source), self.cells.volume)]
        self._entrances = [
            (population.at_points(flux), population.room.inlets[k]) for k, flux in exchange.fluxes.items()
        ]
        rates = [rate for rate, _ in (*self._source, *self._entrances)]
        self.reads_density = any(rate.reads_density for rate in rates)
        self.is_steady = all(rate.is_steady for rate in rates)

    def _flow(self, rate: Coefficient, sizes: Array, frozen: Frozen) -> Array:
        return sizes * rate_of(self.population, rate, frozen, sizes > 0)

    def entering(self, frozen: Frozen) -> float:
        """This rank's part of the mass per time that the entrances let in."""
        return float(sum(self._flow(*entrance, frozen).sum() for entrance in self._entrances))

    def add(self, frozen: Frozen, coefficients: Coefficients) -> None:
        for rate, sizes in (*self._source, *self._entrances):
            coefficients.inflow += self._flow(rate, sizes, frozen)

    def pull_back(self, frozen: Frozen, sensitivity: Coefficients, derivative: Derivative) -> None:
        for rate, sizes in (*self._source, *self._entrances):
            acts = np.greater_equal(rate(frozen.time, frozen.coupling.seen_by(rate)), 0)
            derivative.add_through(rate, frozen, sensitivity.inflow * acts * sizes * self.cells.per_free_volume)


class Decay(ModelTerm):
    """A negative rate is growth. What a control adds to it is left to the Hamiltonian."""

    def __init__(self, population: DiscretePopulation) -> None:
        super().__init__(population)
        self._rate = population.at_points(population.definition.exchange.decay)
        self.reads_density = self._rate.reads_density
        self.is_steady = self._rate.is_steady

    def add(self, frozen: Frozen, coefficients: Coefficients) -> None:
        coefficients.loss += self._rate(frozen.time, frozen.coupling.seen_by(self._rate)) * self.cells.free

    def pull_back(self, frozen: Frozen, sensitivity: Coefficients, derivative: Derivative) -> None:
        derivative.add_through(self._rate, frozen, sensitivity.loss * self.cells.per_free_volume)
