"""A population's model is the sum of its terms."""

from collections.abc import Sequence
from dataclasses import replace

from mfpetsc.arrays import Array, Values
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
from mfpetsc.model.term import Coefficients, Derivative, Frozen, ModelTerm
from mfpetsc.model.terminal_cost import TerminalCost
from mfpetsc.parallel.petsc import Owner
from mfpetsc.space.level import DiscretePopulation

TERMS: list[type[ModelTerm]] = [Noise, Selectivity, Interaction, Drift, Exits, RunningCost, TerminalCost]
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
        self._gamma = None if population.level.problem.is_quadratic else 0.0
        self._constant = None if self._varying else Hamiltonian(population, self._steady, self._gamma)
        self.reads_density = bool(self._coupled)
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
                self.reads_linearly &= not terms.uses(terms.parts[:-2], terms.coupled)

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

    def quadratic(self, *pieces: Frozen) -> Hamiltonian:
        """With the mean coefficients of these pieces."""
        return self._constant or Hamiltonian(self.population, self.mean_coefficients(pieces), self._gamma)

    def hamiltonian(self, *pieces: Frozen) -> AnyHamiltonian:
        if not self.controls:
            return self.quadratic(*pieces)
        values: dict[str, Values] = self.controls.terms.values(pieces[0])
        covered = pieces[0].length
        for piece in pieces[1:]:
            covered += piece.length
            for name, own in self.controls.terms.values(piece).items():
                values[name] = values[name] + piece.length / covered * (own - values[name])
        return GeneralHamiltonian(self.controls, self.quadratic(*pieces), values)

    def damped(self, frozen: Frozen) -> Array | None:
        """The rates that the damping adds."""
        return self.damping.rates(frozen) if self.damping else None

    def derivative(
        self,
        frozen: Frozen,
        hamiltonian: AnyHamiltonian,
        control: Array,
        rises: Array,
        occupancy: Array,
        at_stake: Array,
    ) -> Derivative:
        """Of ∫ mH dt in the coupling, given the integrals of m times the rises of ψ, of m, and of mψ."""
        derivative = Derivative()
        if self._coupled:
            sensitivity = hamiltonian.sensitivity(control, rises, occupancy, at_stake)
            for term in self._coupled:
                term.pull_back(frozen, sensitivity, derivative)
        if isinstance(hamiltonian, GeneralHamiltonian):
            hamiltonian.pull_back(frozen, control, rises, occupancy, derivative)
        return derivative
