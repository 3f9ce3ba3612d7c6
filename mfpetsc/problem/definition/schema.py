"""A validated problem: frozen, typed values that the solver reads."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from mfpetsc.arrays import Array
from mfpetsc.errors import InputError
from mfpetsc.problem.data.people import People
from mfpetsc.problem.data.samples import Pixels, Samples
from mfpetsc.problem.expressions.terms import Term
from mfpetsc.problem.mesh import Mesh


@dataclass(frozen=True, eq=False)
class Drawn:
    """An area of the x-y plane that is given by pixels or polygons. It is the same at every z.

    As an exit it opens all round, unless it has an `opening`: a line's ends are no part of its length.
    """

    label: str
    covers: Callable[[Sequence[Array]], Array]
    opening: Callable[[Sequence[Array]], Array] | None = None

    @property
    def pixels(self) -> tuple[int, ...] | None:
        """Their counts along x and y."""
        return self.covers.values.shape[::-1] if isinstance(self.covers, Pixels) else None


Area = Term | Drawn


@dataclass(frozen=True)
class Exit:
    """F·n = beta ρ for the populations that it `serves`: `where` on the box's sides, or on a `region`'s rim."""

    where: Term | None
    region: Area | None
    beta: float
    serves: frozenset[int]


@dataclass(frozen=True)
class Field:
    """`reading` says how its data was read."""

    source: Term | Samples | Pixels | People
    normalize: bool
    label: str
    reading: str = ""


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


@dataclass(frozen=True)
class CouplingSource:
    """What a name stands for: the density of the population `of`, or else its own; or its integral with a `kernel`."""

    of: int | None = None
    kernel: Term | None = None


@dataclass(frozen=True, eq=False)
class Population:
    """It pays ½∫∫(e + γ|u|²ρ) + ½∫c, and obeys ∂ρ/∂t + ∇·((P(ρ) + b + s u)ρ) = Δ(σ²ρ/2).

    p, the kernel of P, is `interaction`; b is `drift`, s `selectivity`, e `running`, c `terminal`. Tuples go by axis.
    A problem without [populations] has one, whose name is empty. γ is zero if it is not given, which only a
    simulation allows.
    """

    name: str
    sigma: tuple[Term, ...]
    interaction: Term
    drift: tuple[Term, ...]
    selectivity: tuple[Term, ...]
    initial: Term
    normalize: bool
    final: Term | None
    running: Term
    terminal: Term
    gamma: float
    control_bounds: tuple[float, float] | None
    initial_control: tuple[Term, ...]

    def key(self, dotted: str) -> str:
        """One of its keys in full, for messages."""
        return f"populations.{self.name}.{dotted}" if self.name else dotted

    @property
    def coupled_terms(self) -> tuple[Term, ...]:
        """Those that may use densities and integrals."""
        return (*self.drift, *self.selectivity, self.running, self.terminal)


@dataclass(frozen=True, eq=False)
class Specification:
    """A planner minimises the sum of what the populations pay. In a `game`, each agent minimises its own share."""

    origin: str
    mesh: Mesh
    obstacles: tuple[Area, ...]
    exits: tuple[Exit, ...]
    times: Array
    fields: Mapping[str, Field]
    couplings: Mapping[str, CouplingSource]
    populations: tuple[Population, ...]
    game: bool
    solver: SolverSettings
    doubts: tuple[str, ...] = ()
    """About its data."""

    def ensure_costed(self) -> None:
        for own in (own for own in self.populations if not own.gamma):
            raise InputError(f"{self.origin}: {own.key('cost.gamma')} is missing. Add it: only simulate needs no cost")

    @property
    def solids(self) -> list[Area]:
        return [*self.obstacles, *(door.region for door in self.exits if door.region)]

    @property
    def groups(self) -> list[str]:
        """By population, the name under which its fields are stored. A single one needs none."""
        return [own.name for own in self.populations] if len(self.populations) > 1 else [""]

    @property
    def has_final(self) -> bool:
        return any(population.final for population in self.populations)

    @property
    def horizon(self) -> float:
        return float(self.times[-1])

    @property
    def steps(self) -> int:
        return len(self.times) - 1
