"""A population's model is the sum of its terms."""

from collections.abc import Sequence

from mfpetsc.model.drift import Drift
from mfpetsc.model.exits import Exits
from mfpetsc.model.hamiltonian import Hamiltonian
from mfpetsc.model.interaction import Interaction
from mfpetsc.model.noise import Noise
from mfpetsc.model.running_cost import RunningCost
from mfpetsc.model.selectivity import Selectivity
from mfpetsc.model.term import Coefficients, Derivative, Frozen, ModelTerm
from mfpetsc.model.terminal_cost import TerminalCost
from mfpetsc.parallel.petsc import Owner
from mfpetsc.space.level import DiscretePopulation

TERMS: list[type[ModelTerm]] = [Noise, Selectivity, Interaction, Drift, Exits, RunningCost, TerminalCost]


class Model(Owner):
    """Collective."""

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
        self._constant = None if self._varying else Hamiltonian(population, self._steady)
        self.reads_density = bool(self._coupled)
        self.critical_density = min(term.critical_density for term in self.terms)
        self.reads_linearly = all(term.reads_linearly for term in self._coupled)

    def coefficients(self, frozen: Frozen) -> Coefficients:
        coefficients = Coefficients(self._steady.planes.copy())
        for term in self._varying:
            term.add(frozen, coefficients)
        return coefficients

    def mean_coefficients(self, pieces: Sequence[Frozen]) -> Coefficients:
        """Over consecutive pieces of time."""
        mean, covered = self.coefficients(pieces[0]), pieces[0].length
        for piece in pieces[1:]:
            covered += piece.length
            mean.planes += piece.length / covered * (self.coefficients(piece).planes - mean.planes)
        return mean

    def hamiltonian(self, *pieces: Frozen) -> Hamiltonian:
        """With the mean coefficients of these pieces."""
        return self._constant or Hamiltonian(self.population, self.mean_coefficients(pieces))

    def derivative(self, frozen: Frozen, sensitivity: Coefficients) -> Derivative:
        derivative = Derivative()
        for term in self._coupled:
            term.pull_back(frozen, sensitivity, derivative)
        return derivative
