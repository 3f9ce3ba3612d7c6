"""Itô's flux −∇(Dρ) with D = σ²/2, which may differ from axis to axis, and depend on the coupling.

Each cell's rates have its own D, so the flux across an edge is (D_L ρ_L − D_R ρ_R)/h. That is exact at rest across a
jump in σ, and either D may vanish. Within a cell it is Dρ that is smooth, so a cell's D is the harmonic mean.

Upwinding adds the diffusion |v|h/2, which has a kink where a flow parts or meets. A search profits from that, and
leaves a stripe of density there on any mesh. The cure is Harten's entropy fix (1983): a least diffusion, of order h².
"""

from collections.abc import Mapping

import numpy as np

from mfpetsc.arrays import Values
from mfpetsc.model.term import Coefficients, Derivative, Frozen, ModelTerm
from mfpetsc.problem.definition.schema import POSITION
from mfpetsc.problem.expressions.algebra import times
from mfpetsc.problem.expressions.parser import constant
from mfpetsc.problem.expressions.terms import Term
from mfpetsc.space.coefficients import Coefficient
from mfpetsc.space.level import DiscretePopulation

_LEAST_SPREAD = 2
"""In cells, over the horizon. It keeps the scheme centred around such a line, if the flow stretches by e³ or less."""


def diffusion_of(sigma: Term) -> Term:
    return Term(sigma.label, times(constant(0.5), sigma.node, sigma.node))


class Noise(ModelTerm):
    """A σ that holds one of the population's controls is left to its Hamiltonian."""

    def __init__(self, population: DiscretePopulation) -> None:
        super().__init__(population)
        own, level = population.definition, population.level
        self._axes = {axis: term for axis, term in enumerate(own.sigma) if term.names.isdisjoint(own.controls.names)}
        self._given: dict[Term, Coefficient] = {}
        """σ, or D if that depends on the coupling."""
        for term in dict.fromkeys(self._axes.values()):
            is_coupled = not term.names.isdisjoint(level.problem.couplings)
            self._given[term] = population.at_points(
                diffusion_of(term) if is_coupled else term, harmonic=not is_coupled
            )
        self.reads_density = any(given.reads_density for given in self._given.values())
        self.is_steady = all(given.is_steady for given in self._given.values())
        in_cells = [control.name for control in own.controls if control.depends_on == POSITION]
        pairs = zip(own.selectivity, own.push, strict=True)
        self._steered = [not (selectivity.is_zero or push.names.isdisjoint(in_cells)) for selectivity, push in pairs]
        spacing = np.array(level.problem.mesh.spacing)
        self._least = (_LEAST_SPREAD * spacing) ** 2 / (2 * level.times[-1]) * level.setting.has_entropy_fix
        self._least *= not own.controls.keep_inside  # Noise would lift agents off the constraint for free.
        self._coarseness = (np.array(self.grid.mesh.spacing) / spacing) ** 2
        """What the fix adds on the problem's own mesh grows like h² on the others, so that the error bar sees it."""

    def _diffusions(self, frozen: Frozen) -> dict[Term, Values]:
        return {
            term: given(frozen.time, frozen.coupling.seen_by(given))
            if given.coupled_names
            else given(frozen.time) ** 2 / 2
            for term, given in self._given.items()
        }

    def _added(self, axis: int, diffusions: Mapping[Term, Values]) -> Values:
        """D must not fall as a density rises, so one that depends on the coupling is only raised to a floor."""
        if not self._steered[axis]:
            return 0.0
        term, least, coarseness = self._axes[axis], self._least[axis], self._coarseness[axis]
        own = diffusions[term]
        fix = coarseness * least - own if self._given[term].coupled_names else coarseness * (least - own)
        return np.maximum(np.maximum(fix, self.population.level.setting.least_noise / 2 - own), 0)

    def is_raised(self, frozen: Frozen) -> bool:
        """Whether the entropy fix acts anywhere on this rank."""
        diffusions = self._diffusions(frozen)
        return any(self._steered[a] and np.min(diffusions[term]) < self._least[a] for a, term in self._axes.items())

    def add(self, frozen: Frozen, coefficients: Coefficients) -> None:
        diffusions = self._diffusions(frozen)
        for axis, term in self._axes.items():
            coefficients.diffusion[axis] += diffusions[term] + self._added(axis, diffusions)

    def pull_back(self, frozen: Frozen, sensitivity: Coefficients, derivative: Derivative) -> None:
        diffusions = self._diffusions(frozen)
        for axis, term in self._axes.items():
            by_diffusion = sensitivity.diffusion[axis] * np.equal(self._added(axis, diffusions), 0)
            derivative.add_through(self._given[term], frozen, by_diffusion * self.cells.per_free_volume)
