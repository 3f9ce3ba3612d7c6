"""A validated problem: frozen, typed values that the solver reads."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from mfpetsc.arrays import AXES, Array
from mfpetsc.errors import InputError
from mfpetsc.problem.data.people import People
from mfpetsc.problem.data.samples import Indicator, Pixels, Samples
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
    """F·n = beta ρ for the populations that it `serves`: `where` on the box's sides, or on a `region`'s rim.

    A unit of mass that leaves pays half of the `cost`. If β varies or a capacity limits it, `beta` is 1, and the
    populations have the `factors`. An entrance is placed in the same way, and has no beta.
    """

    where: Term | None
    region: Area | None
    beta: float
    serves: frozenset[int]
    cost: Term | None = None
    name: str = ""


@dataclass(frozen=True)
class Field:
    """`reading` says how its data was read."""

    source: Term | Samples | Pixels | Indicator | People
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
    accuracy: Mapping[str, float]
    """By the name of a figure."""
    paper: PaperSettings


@dataclass(frozen=True)
class CouplingSource:
    """What a name stands for: the density of the population `of`, or else its own; or its integral with a `kernel`.

    The density in an integral may have a `weight`, a term of the other agent's position and controls. A `number` is
    a state, a price, or a control of the population `of` that depends on t or on nothing.
    """

    of: int | None = None
    kernel: Term | None = None
    weight: Term | None = None
    number: str = ""

    @property
    def is_density(self) -> bool:
        return not (self.kernel or self.number)

    @property
    def is_steered(self) -> bool:
        """Whether the densities alone do not give it."""
        return bool(self.number or self.weight)

    @property
    def is_uniform(self) -> bool:
        """Whether it is the same at every position."""
        return bool(self.number or (self.kernel and self.kernel.names <= {f"{axis}o" for axis in AXES}))


THIN = "thin density"
"""The name, in an exit's factor, of the density below which its capacity no longer counts."""
POSITION, TIME, NOTHING = "position", "t", "nothing"
"""What a control depends on. The first includes t."""


@dataclass(frozen=True)
class Control:
    """Its `label` is the name that the user sees. That of u differs, since no expression may use it."""

    name: str
    label: str
    depends_on: str
    lower: float
    upper: float
    initial: Term

    @property
    def start(self) -> float:
        """The initial value, if that is one number."""
        return 0.0 if self.initial.names else float(self.initial.node.value)

    def within(self, share: float) -> float:
        """A value that is strictly admissible and near the start, for trying a term."""
        lower = max(self.lower, min(self.start, self.upper) - 1)
        upper = min(self.upper, max(self.start, self.lower) + 1)
        return lower + share * (upper - lower)


@dataclass(frozen=True)
class Controls:
    """`limit` is on their Euclidean norm. Unless it `is_named`, they are u by axis, with names that none can type."""

    each: tuple[Control, ...]
    limit: float
    is_named: bool
    keep_inside: bool = False
    has_limit: bool = False
    """Also if it has become the bounds of a single control."""

    def __iter__(self) -> Iterator[Control]:
        return iter(self.each)

    def __len__(self) -> int:
        return len(self.each)

    @property
    def names(self) -> list[str]:
        return [own.name for own in self.each]

    @property
    def has_bounds(self) -> bool:
        return any(math.isfinite(end) for own in self.each for end in (own.lower, own.upper))


@dataclass(frozen=True)
class State:
    """z′ = rate, from z(0) = initial."""

    name: str
    rate: Term
    initial: float


@dataclass(frozen=True)
class Price:
    """It is such that `clears` is zero. A search starts from `initial`, which may depend on t."""

    name: str
    clears: Term
    initial: Term


@dataclass(frozen=True)
class Output:
    """The integral of a term over the domain, summed over these `populations`."""

    name: str
    term: Term
    populations: tuple[int, ...]


@dataclass(frozen=True)
class Exchange:
    """How a population gains and loses mass, beside its exits. `hazard` is the part of the decay that has controls.

    `switches` give the rate of changing to other populations, `fluxes` what entrances let in, and `factors` the β of
    some exits, each by its index.
    """

    source: Term
    decay: Term
    hazard: Term
    switches: Mapping[int, Term]
    fluxes: Mapping[int, Term]
    factors: Mapping[int, Term]

    @property
    def terms(self) -> tuple[Term, ...]:
        by_index = (term for own in (self.switches, self.fluxes, self.factors) for term in own.values())
        return (self.source, self.decay, self.hazard, *by_index)

    @property
    def inflows(self) -> list[Term]:
        return [term for term in (self.source, *self.fluxes.values()) if not term.is_zero]

    @property
    def decays(self) -> bool:
        return not (self.decay.is_zero and self.hazard.is_zero)


@dataclass(frozen=True, eq=False)
class Population:
    """It pays ½∫∫(e + (γ|a|² + ℓ)ρ + e₀) + ½∫c, and obeys ∂ρ/∂t + ∇·((P(ρ) + b + s u)ρ) = Δ(σ²ρ/2).

    p, the kernel of P, is `interaction`; b is `drift`, s `selectivity`, e `running`, c `terminal`. Tuples go by axis.
    Its controls a stand in u, which is `push`, and may stand in σ, in the `effort` ℓ and in the `outlay` e₀. The last
    two hold all of the running cost that uses a control or a state. γ is None if it is missing, which only a
    simulation allows. A problem without [populations] has one, whose name is empty.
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
    gamma: float | None
    controls: Controls
    push: tuple[Term, ...]
    effort: Term
    outlay: Term
    exchange: Exchange

    def key(self, dotted: str) -> str:
        """One of its keys in full, for messages."""
        return f"populations.{self.name}.{dotted}" if self.name else dotted

    @property
    def motion(self) -> tuple[Term, ...]:
        return (*self.sigma, *self.drift, *self.selectivity, *self.push)

    @property
    def terms(self) -> tuple[Term, ...]:
        """Those that may use t and the coupling."""
        return (*self.motion, self.running, self.effort, self.outlay, self.terminal, *self.exchange.terms)

    @property
    def axes(self) -> list[int]:
        """In a quadratic problem, the axis along which each control pushes."""
        pushed = [term.node.value for term in self.push]
        return [pushed.index(name) for name in self.controls.names]


@dataclass(frozen=True, eq=False)
class Specification:
    """A planner minimises the sum of what the populations pay. In a `game`, each agent minimises its own share.

    The `times` of a stationary problem are one step as long as its time scale. That only sets other scales.
    """

    origin: str
    mesh: Mesh
    obstacles: tuple[Area, ...]
    exits: tuple[Exit, ...]
    times: Array
    fields: Mapping[str, Field]
    couplings: Mapping[str, CouplingSource]
    states: tuple[State, ...]
    populations: tuple[Population, ...]
    game: bool
    solver: SolverSettings
    entrances: tuple[Exit, ...] = ()
    prices: tuple[Price, ...] = ()
    outputs: tuple[Output, ...] = ()
    discount: float = 0.0
    is_stationary: bool = False
    doubts: tuple[str, ...] = ()
    """About its data."""
    is_quadratic: bool = True
    """Whether each control pushes along one axis at the price γ|a|², within bounds at most, and does nothing else."""

    def ensure_costed(self) -> None:
        for own in (own for own in self.populations if own.gamma is None):
            raise InputError(f"{self.origin}: {own.key('cost.gamma')} is missing. Add it: only simulate needs no cost")

    @property
    def balances(self) -> list[Term]:
        """The terms that are one number: what each price clears, and the rate of each state."""
        return [*(price.clears for price in self.prices), *(state.rate for state in self.states)]

    def linked(self, index: int) -> list[int]:
        """The populations that switching joins to one, in either direction, with that one."""
        found = {index}
        for _ in self.populations:
            for p, own in enumerate(self.populations):
                if own.exchange.switches and not found.isdisjoint({p, *own.exchange.switches}):
                    found |= {p, *own.exchange.switches}
        return sorted(found)

    def has_exchange(self, index: int) -> bool:
        own = self.populations[index].exchange
        return bool(own.inflows) or own.decays or len(self.linked(index)) > 1

    @cached_property
    def is_open(self) -> bool:
        """Whether any mass is born, enters, dies or switches."""
        return any(map(self.has_exchange, range(len(self.populations))))

    @property
    def label(self) -> str:
        """Of the grid."""
        return f"{self.mesh.label}, " + ("stationary" if self.is_stationary else f"{self.steps} steps")

    @cached_property
    def used_names(self) -> frozenset[str]:
        """All that the terms and the states use, also by way of an integral's weight."""
        terms = [*(term for own in self.populations for term in own.terms), *self.balances]
        terms += [weight for own in self.populations for weight in self.weights_of(own)]
        return frozenset().union(*(term.names for term in terms))

    def weights_of(self, population: Population) -> list[Term]:
        """Those that its density has in the integrals which anything uses."""
        index, found = self.populations.index(population), dict[Term, None]()
        users = [*(own.terms for own in self.populations), self.balances]
        for user, terms in enumerate(users):
            for name, source in self.couplings.items():
                whose = user % len(self.populations) if source.of is None else source.of
                if source.weight and whose == index and any(name in term.names for term in terms):
                    found[source.weight] = None
        return list(found)

    @property
    def components(self) -> int:
        """The most controls of any population."""
        return max(len(own.controls) for own in self.populations)

    @property
    def solids(self) -> list[Area]:
        return [*self.obstacles, *(door.region for door in (*self.exits, *self.entrances) if door.region)]

    @property
    def groups(self) -> list[str]:
        """By population, the name under which its fields are stored. A single one needs none."""
        return [own.name for own in self.populations] if len(self.populations) > 1 else [""]

    @property
    def is_plain(self) -> bool:
        """Whether the answer is where one population's J is least."""
        return not (self.game or self.has_final or self.prices) and len(self.populations) == 1

    @property
    def has_final(self) -> bool:
        return any(population.final for population in self.populations)

    @property
    def has_walkers(self) -> bool:
        """Whether agents who hinder each other make for exits, with a speed limit or the like, or a capacity."""
        is_congested = any("rho" in term.names for own in self.populations for term in (*own.selectivity, *own.drift))
        is_limited = not self.is_quadratic or any(own.exchange.factors for own in self.populations)
        return bool(self.exits) and is_congested and is_limited

    @property
    def has_constants(self) -> bool:
        return any(control.depends_on == NOTHING for own in self.populations for control in own.controls)

    @property
    def horizon(self) -> float:
        return float(self.times[-1])

    @property
    def steps(self) -> int:
        return len(self.times) - 1
