"""A validated problem: frozen, typed values that the solver reads."""

from collections.abc import Mapping
from dataclasses import dataclass

from mfpetsc.arrays import Array
from mfpetsc.problem.data.plans import FloorPlan
from mfpetsc.problem.data.samples import Samples
from mfpetsc.problem.expressions.terms import Term
from mfpetsc.problem.mesh import Mesh


@dataclass(frozen=True)
class Exit:
    """F·n = beta ρ on the part of the boundary that `where` selects."""

    where: Term
    beta: float


@dataclass(frozen=True)
class Field:
    source: Term | Samples
    normalize: bool
    label: str


@dataclass(frozen=True)
class PaperSettings:
    first_step: float
    step_range: tuple[float, float]
    tolerance: float


@dataclass(frozen=True)
class SolverSettings:
    tolerance: float
    max_iterations: int
    distribute: str
    exponential: str
    levels: int | None
    accuracy: float | None
    paper: PaperSettings


@dataclass(frozen=True, eq=False)
class Specification:
    """Minimise ½∫∫(e + γ|u|²ρ) + ½∫c subject to ∂ρ/∂t + ∇·((P(ρ) + b + s u)ρ) = Δ(σ²ρ/2).

    p, the kernel of P, is `interaction`; b is `drift`, s `selectivity`, e `running`, c `terminal`.
    """

    origin: str
    mesh: Mesh
    obstacle: Term | FloorPlan | None
    exits: tuple[Exit, ...]
    times: Array
    fields: Mapping[str, Field]
    sigma: Term
    interaction: Term
    drift: tuple[Term, ...]
    selectivity: Term
    initial: Term
    normalize: bool
    running: Term
    terminal: Term
    gamma: float
    control_bounds: tuple[float, float] | None
    initial_control: tuple[Term, ...]
    solver: SolverSettings

    @property
    def horizon(self) -> float:
        return float(self.times[-1])

    @property
    def steps(self) -> int:
        return len(self.times) - 1
