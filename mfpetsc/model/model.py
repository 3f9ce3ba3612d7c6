"""A population's model is the sum of its terms."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mfpetsc.arrays import Array, Values
from mfpetsc.model.births import Decay, Inflow
from mfpetsc.model.control_set import ControlSet
from mfpetsc.model.control_terms import ControlTerms
from mfpetsc.model.damping import Damping
from mfpetsc.model.drift import Drift
from mfpetsc.model.exits import Exits
from mfpetsc.model.general_hamiltonian import GeneralHamiltonian
from mfpetsc.model.hamiltonian import Hamiltonian
from mfpetsc.model.interaction import Interaction
from mfpetsc.model.noise import Noise
from mfpetsc.model.running_cost import RunningCost
from mfpetsc.model.selectivity import Selectivity
from mfpetsc.model.term import Coefficients, Derivative, Frozen, ModelTerm, Moments
from mfpetsc.model.terminal_cost import TerminalCost
from mfpetsc.parallel.petsc import Owner
from mfpetsc.space.level import DiscretePopulation

TERMS: list[type[ModelTerm]] = [Noise, Selectivity, Interaction, Drift, Exits, Inflow, Decay, RunningCost, TerminalCost]
AnyHamiltonian = Hamiltonian | GeneralHamiltonian
_INSTANTS = (0.03, 0.52, 0.97)
"""The shares of the horizon at which controls are tried."""


class Model(Owner):
    """It has `controls` unless the problem is quadratic, and a `damping` if its noise needs one. Collective."""

    def __init__(self, population: DiscretePopulation, kinds: Sequence[type[ModelTerm]], first: Frozen) -> None:
        """The steady terms are added once, for the `first` piece of time."""
        super().__init__()
        self.population = population
        with self.building():
            self.terms = [self.own(kind(population)) for kind in kinds]
            self.is_congested = any(term.is_congested for term in self.terms)
            self._steady = Coefficients.zeros(population.grid.shape, self.is_congested)
            for term in self.terms:
                if term.is_steady:
                    term.add(first, self._steady)
        self._varying = [term for term in self.terms if not term.is_steady]
        self._coupled = [term for term in self.terms if term.reads_density]
        self._level = level = population.level
        self._gamma = (population.definition.gamma or 0.0) * level.problem.is_quadratic
        self._is_discounted = level.discount(level.times[-1]) < 1
        is_constant = not (self._varying or self._is_discounted)
        self._constant = Hamiltonian(population, self._steady, self._gamma) if is_constant else None
        self.reads_density = bool(self._coupled)
        self.has_capacities = any(isinstance(term, Exits) for term in self._coupled)
        self.critical_density = min(term.critical_density for term in self.terms)
        self.reads_linearly = all(term.reads_linearly for term in self._coupled)
        self.controls: ControlSet | None = None
        with self.building():
            damping = Damping(population)
            self.damping = damping if damping.axes else None
            if not population.level.problem.is_quadratic:
                terms, horizon = ControlTerms(population), population.level.times[-1]
                pieces = [replace(first, start=share * horizon) for share in _INSTANTS]
                instants = [(terms.values(piece), self.coefficients(piece).selectivity) for piece in pieces]
                self.controls = ControlSet(population, terms, instants)
                self.reads_density |= bool(terms.coupled)
                self.reads_linearly &= not terms.uses([*terms.parts[:-2], terms.hazard], terms.coupled)

    def coefficients(self, frozen: Frozen) -> Coefficients:
        coefficients = Coefficients(self._steady.planes.copy())
        for term in self._varying:
            term.add(frozen, coefficients)
        if self._is_discounted:
            for costs in (coefficients.cost, coefficients.toll):
                costs *= self._level.discount(frozen.start, frozen.length)
        return coefficients

    def leaks(self, frozen: Frozen) -> list[Array]:
        """By exit, the rates at which its cells lose mass."""
        return next((term.leaks(frozen) for term in self.terms if isinstance(term, Exits)), [])

    def entering(self, frozen: Frozen) -> float:
        """This rank's part of the mass per time that the entrances let in."""
        return sum(term.entering(frozen) for term in self.terms if isinstance(term, Inflow))

    def mean_coefficients(self, pieces: Sequence[Frozen]) -> Coefficients:
        """Over consecutive pieces of time."""
        mean, covered = self.coefficients(pieces[0]), pieces[0].length
        for piece in pieces[1:]:
            covered += piece.length
            mean.planes += piece.length / covered * (self.coefficients(piece).planes - mean.planes)
        return mean

    def quadratic(self, *pieces: Frozen, noise: Array | None = None) -> Hamiltonian:
        """With the mean coefficients of these pieces, and along each axis at least the diffusion `noise`."""
        if self._constant and noise is None:
            return self._constant
        coefficients = self.mean_coefficients(pieces)
        if noise is not None:
            np.maximum(coefficients.diffusion, noise, out=coefficients.diffusion)
        discount = self._level.discount(pieces[0].start, sum(piece.length for piece in pieces))
        return Hamiltonian(self.population, coefficients, self._gamma * discount)

    def hamiltonian(self, *pieces: Frozen, noise: Array | None = None) -> AnyHamiltonian:
        if not self.controls:
            return self.quadratic(*pieces, noise=noise)
        values: dict[str, Values] = self.controls.terms.values(pieces[0])
        covered = pieces[0].length
        for piece in pieces[1:]:
            covered += piece.length
            for name, own in self.controls.terms.values(piece).items():
                values[name] = values[name] + piece.length / covered * (own - values[name])
        return GeneralHamiltonian(self.controls, self.quadratic(*pieces, noise=noise), values)

    def damped(self, frozen: Frozen) -> Array | None:
        """The rates that the damping adds."""
        return self.damping.rates(frozen) if self.damping else None

    def derivative(self, frozen: Frozen, hamiltonian: AnyHamiltonian, control: Array, moments: Moments) -> Derivative:
        """Of ∫ mH dt in the coupling."""
        derivative = Derivative()
        if self._coupled:
            sensitivity = hamiltonian.sensitivity(control, moments)
            sensitivity.cost *= self._level.discount(frozen.start, frozen.length)
            for term in self._coupled:
                term.pull_back(frozen, sensitivity, derivative)
        if isinstance(hamiltonian, GeneralHamiltonian):
            hamiltonian.pull_back(frozen, control, moments, derivative)
        return derivative
