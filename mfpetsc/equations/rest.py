"""The stationary HJB and Fokker–Planck equations of the chain, as residuals. Collective.

    rψ + λ = min over a of H(ψ, a) + the coupling,   Qᵀm + inflow = 0

Here Q includes the switching. The ergodic constant λ belongs to each class of populations that keeps its mass, if there
is no discount r. The residual leaves it in, and the linear solver takes it out.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product

import numpy as np

from mfpetsc.arrays import Array, Values
from mfpetsc.equations.chain import Chain
from mfpetsc.equations.flow import Flow
from mfpetsc.equations.local_error import Care
from mfpetsc.equations.schedule import Nodes
from mfpetsc.equations.scheme import BOOKS, BORN, DIED, ENTERED, SWITCHED
from mfpetsc.errors import BreakdownError
from mfpetsc.model.control_terms import PER_MASS, VALUE
from mfpetsc.model.general_hamiltonian import GeneralHamiltonian
from mfpetsc.model.model import AnyHamiltonian
from mfpetsc.model.switching import Rates
from mfpetsc.model.term import Frozen, Moments
from mfpetsc.problem.definition.rest import is_closed
from mfpetsc.problem.definition.schema import POSITION, CouplingSource
from mfpetsc.space.couplings import Given, Pulled

_FASTEST = 1e4
"""A quadratic control crosses the box at most so many times in the time scale. A poor ψ asks for any speed."""
_ACCURACY = 1e-4
"""Of a general minimiser, as a share of the way to it."""
_VACUUM = 1e-9
"""The share of the typical density among which a cost is shared where there is no mass."""
HELD = "held integral"
"""Its name among the numbers."""


def multiplier_of(state: str) -> str:
    """The name of what a planner's cost gains from a unit of a state."""
    return f"multiplier of {state}"


@dataclass(frozen=True, eq=False)
class Guess:
    """Fields go by population. Integrals of controls see `control`. `numbers` are all that has no position, by name."""

    density: Array
    value: Array
    control: Array
    numbers: Mapping[str, float]


@dataclass(eq=False)
class Balance:
    """The chain at a guess, under `control`. Arrays go by population, and then `rises` and `jumps` by axis and side.

    A unit of mass pays `paid` within H, and `charge` beside it, of which `feedback` is a planner's through the motion.
    `variables` are those of a general H.
    """

    guess: Guess
    pieces: list[Frozen]
    hamiltonians: list[AnyHamiltonian]
    switches: Rates
    rises: Array
    control: Array
    variables: list[dict[str, Values]] = field(default_factory=list)
    pulled: Pulled = field(default_factory=Pulled)
    jumps: Array = field(init=False)
    loss: Array = field(init=False)
    paid: Array = field(init=False)
    charge: Array = field(init=False)
    feedback: Array = field(init=False)

    @property
    def inflow(self) -> Array:
        return np.array([own.coefficients.inflow for own in self.hamiltonians])


@dataclass(frozen=True, eq=False)
class Rest:
    """The diffusion is at least `noise`. With a `fixed` control, that stands in place of the minimiser.

    If it `holds` an integral, agents see a number in its place, as if it were a price.
    """

    chain: Chain
    noise: float = 0.0
    fixed: Array | None = None
    holds: bool = False

    @cached_property
    def _integrals(self) -> set[tuple[CouplingSource, int]]:
        """Those that agents or a planner feel, each with whose density it takes."""
        problem, source = self.chain.problem, self.chain.couplings.source
        terms = [(p, term) for p, own in enumerate(problem.populations) for term in own.terms]
        terms += [(0, state.rate) for state in problem.states if not problem.game]
        names = {(name, p) for p, term in terms for name in term.names & problem.couplings.keys()}
        return {source(name, p) for name, p in names if problem.couplings[name].kernel}

    @property
    def has_afar(self) -> bool:
        """Whether anything acts from afar."""
        has_pull = not all(own.interaction.is_zero for own in self.chain.problem.populations)
        return has_pull or bool(self._integrals and not self.holds)

    @property
    def has_lag(self) -> bool:
        """Whether an integral of the controls does, so that a guess needs a control."""
        return not self.holds and any(source.weight for source, _ in self._integrals)

    @property
    def only_integral(self) -> tuple[CouplingSource, int] | None:
        """In a game, one number that is all that acts from afar."""
        problem = self.chain.problem
        has_more = problem.balances or len(self._integrals) > 1 or replace(self, holds=True).has_afar
        is_alone = problem.game and not has_more
        return next((own for own in self._integrals if is_alone and own[0].is_uniform), None)

    @property
    def classes(self) -> list[list[int]]:
        """The sets of populations that switching links."""
        return sorted(map(list, {tuple(self.chain.problem.linked(p)) for p in range(len(self.chain.models))}))

    @property
    def closed_classes(self) -> list[list[int]]:
        return [own for own in self.classes if is_closed(self.chain.problem, own[0])]

    def normalised(self, density: Array) -> Array:
        """With the initial mass in each closed class."""
        level, density = self.chain.level, density * self.chain.level.holding
        masses = level.integrate_each(density)
        for own in self.closed_classes:
            if not 0 < masses[own].sum() < np.inf:
                raise BreakdownError("the stationary density could not be found")
            density[own] *= level.initial_masses[own].sum() / masses[own].sum()
        return density

    def evaluate(
        self,
        guess: Guess,
        start: Array | None = None,
        *,
        afar: Array | None = None,
        feedback: Array | None = None,
        scans: bool = True,
    ) -> Balance:
        """The minimiser is sought from `start`. Non-local terms may see a density `afar`, and `feedback` be held."""
        chain, system = self.chain, self.chain.system
        guess = replace(guess, control=self._with_shared(guess.control, guess.numbers))
        held = dict.fromkeys(self._integrals, guess.numbers[HELD]) if self.holds else {}
        given = Given(guess.numbers, None if chain.problem.is_quadratic else guess.control, held)
        couplings = chain.couplings(guess.density, afar, given)
        pieces = [Frozen(0.0, 1.0, coupling) for coupling in couplings]
        noise = np.array(self.noise) if self.noise else None
        hamiltonians = [model.hamiltonian(own, noise=noise) for model, own in zip(chain.models, pieces, strict=True)]
        tolls = np.array([own.coefficients.toll for own in hamiltonians])
        guess = replace(guess, value=np.where(chain.level.holding, guess.value, tolls))
        rises = np.array([chain.rises(value) for value in guess.value])
        found = Balance(guess, pieces, hamiltonians, system.switching.rates(pieces), rises, guess.control)
        if self.has_lag:
            self._feedback(found)
        found.variables = [self._variables(found, p) for p in range(len(pieces))]
        found.control = self._with_shared(self.control(found, rises, start, scans), guess.numbers)
        found.jumps, found.paid = self.rates(found, found.control)
        found.loss = np.array([own.loss(a) for own, a in zip(hamiltonians, found.control, strict=True)])
        found.feedback = self._feedback(found) if feedback is None else feedback
        share = system.running.per_agent if system.is_game else system.running.variation
        found.charge = found.feedback + (0.0 if system.running.is_zero else share(0.0, couplings))
        chain.team.check()
        return found

    def integral(self, found: Balance) -> tuple[float, float]:
        """The value of the only one, and its gross size."""
        problem, only = self.chain.problem, self.only_integral
        keys = product(problem.couplings, range(len(problem.populations)))
        name, p = next(key for key in keys if self.chain.couplings.source(*key) == only)
        given = Given(found.guess.numbers, None if problem.is_quadratic else self._acting(found))
        coupling = self.chain.couplings(found.guess.density, given=given)[p]
        return float(coupling[name]), coupling.gross(name)

    def _with_shared(self, control: Array, numbers: Mapping[str, float]) -> Array:
        for p, population in enumerate(self.chain.problem.populations):
            for index, own in enumerate(population.controls):
                if own.depends_on != POSITION and own.name in numbers:
                    control = np.array(control, float)
                    control[p, index] = numbers[own.name]
        return control

    def _variables(self, found: Balance, p: int) -> dict[str, Values]:
        if not (controls := self.chain.models[p].controls):
            return {}
        vacuum, terms = _VACUUM * controls.population.typical_density, controls.terms
        charges = (found.pulled.charges.get((weight, p), 0.0) for weight in terms.weights)
        variables = {PER_MASS: 1 / (found.guess.density[p] + vacuum), VALUE: found.guess.value[p]}
        return dict(zip(terms.charges, charges, strict=True)) | variables

    def control(self, found: Balance, rises: Array, start: Array | None, scans: bool) -> Array:
        """The minimiser for any rises."""
        if self.fixed is not None:
            return self.fixed
        control = self._with_shared(found.control if start is None else start, found.guess.numbers).astype(float)
        fastest = _FASTEST * max(self.chain.grid.mesh.lengths) / self.chain.horizon
        for p, own in enumerate(found.hamiltonians):
            if not isinstance(own, GeneralHamiltonian):
                control[p] = own.admissible(own.minimiser(rises[p], fastest))
            elif any(each.depends_on == POSITION for each in self.chain.problem.populations[p].controls):
                control[p] = own.best(rises[p], control[p], scans, found.variables[p], _ACCURACY)
        return control

    def rates(self, found: Balance, control: Array) -> tuple[Array, Array]:
        """The jumps under any control, and what a unit of mass then pays within H."""
        holding, axes = self.chain.level.holding, len(self.chain.grid.axes)
        jumps, paid = np.empty((len(holding), 2, axes, *holding.shape[1:])), np.empty(holding.shape)
        for p, own in enumerate(found.hamiltonians):
            paid[p] = own.rates(control[p], *jumps[p])[0] + own.coefficients.cost
        return jumps.swapaxes(1, 2) * holding[:, None, None], paid * holding

    def _feedback(self, found: Balance) -> Array:
        """What a unit of mass costs the others through their motion. It leaves the other derivatives as `pulled`."""
        chain, system, value = self.chain, self.chain.system, found.guess.value
        if system.is_game or not system.reads_density:
            return np.zeros(value.shape)
        masses, derivatives, found.pulled = found.guess.density * chain.cells.volume, {}, Pulled()
        for p, (model, own) in enumerate(zip(chain.models, found.hamiltonians, strict=True)):
            moments = Moments(masses[p] * found.rises[p], masses[p], masses[p] * value[p], value[p])
            derivatives[p] = model.derivative(found.pieces[p], own, found.control[p], moments)
        if system.switching.reads_density:
            slopes = {(p, q): masses[p] * (value[q] - value[p]) for p, q in found.switches}
            system.switching.pull_back(found.pieces, slopes, derivatives)
        feedback = system.feedback(found.pieces, derivatives, found.pulled)
        multipliers = np.array([found.guess.numbers.get(multiplier_of(name), 0.0) for name in system.states.names])
        found.pieces[0].coupling.pull_back(system.states.slopes(found.pieces[0], multipliers), feedback, found.pulled)
        return feedback

    def hjb(self, found: Balance, before: Balance | None = None) -> Array:
        """The residual; or its change from `before`, which has the same ψ, without the rounding of the large terms."""
        parts = [found.jumps, found.loss, found.paid + found.charge]
        if before:
            earlier = before.jumps, before.loss, before.paid + before.charge
            parts = [now - then for now, then in zip(parts, earlier, strict=True)]
        (jumps, loss, paid), value = parts, found.guess.value
        moving = jumps * found.rises
        residual = (moving[:, :, 0] - moving[:, :, 1]).sum(axis=1) - loss * value + paid
        for (p, q), rate in found.switches.items():
            residual[p] += (rate - before.switches[p, q] if before else rate) * (value[q] - value[p])
        return (residual if before else residual - self.chain.problem.discount * value) * self.chain.level.holding

    def exchanged(self, found: Balance, masses: Array) -> Array:
        """What each cell gains other than from its neighbours."""
        return found.inflow - found.loss * masses + _switched(found.switches, masses)

    def arrivals(self, found: Balance, masses: Array) -> Array:
        """The residual of the Fokker–Planck equation; and in an absorbing cell, the flow into it."""
        grid, flows = self.chain.grid, found.jumps * masses[:, None, None]
        gains = self.exchanged(found, masses)
        for axis in grid.axes:
            across = flows[:, axis, 0] - grid.ahead(flows[:, axis, 1], axis)
            gains += grid.behind(across, axis) - across
        return gains

    def costs(self, found: Balance) -> Array:
        """By population: per unit of time, and divided by the discount if there is one."""
        chain, density = self.chain, found.guess.density
        masses, level = density * chain.cells.volume, chain.level
        fields = masses * found.paid + chain.system.running.field(0.0, density) * chain.cells.volume
        if any(door.cost for door in chain.problem.exits):
            fields += self.arrivals(found, masses) * found.guess.value * ~level.holding
        outlays = [own.outlay(a) for own, a in zip(found.hamiltonians, found.control, strict=True)]
        chain.team.check()
        return chain.team.sum(fields.reshape(len(fields), -1).sum(axis=1) + outlays) / (chain.problem.discount or 1)

    def flow(self, found: Balance) -> Flow:
        """As one step over which nothing changes. Its books are per unit of time."""
        chain, guess, problem = self.chain, found.guess, self.chain.problem
        control, masses = self._acting(found)[None], guess.density * chain.cells.volume
        prices = np.array([[guess.numbers[price.name] for price in problem.prices]])
        course = chain.course(control, chain.uncut, prices)
        nodes = Nodes(chain.uncut, lambda slices: np.repeat(guess.density[None], slices, axis=0), course)
        if course:
            course.states[:] = course.middles[:] = [guess.numbers[state.name] for state in problem.states]
        exited, exchanged = np.zeros((len(masses), len(problem.exits))), np.zeros((len(masses), len(BOOKS)))
        arrivals, switched = self.arrivals(found, masses), _switched(found.switches, masses)
        for p, own in enumerate(chain.level.populations):
            leaks = zip(own.room.leaks, chain.models[p].leaks(found.pieces[p]), strict=True)
            leaked = np.array([masses[p].flat[cells] @ rates for (cells, _), rates in leaks])
            exited[p] = leaked + own.room.drained(arrivals[p])
            exchanged[p, ENTERED] = entering = chain.models[p].entering(found.pieces[p])
            exchanged[p, BORN] = (found.inflow[p].sum() - entering) * (not own.definition.exchange.source.is_zero)
            exchanged[p, DIED] = (np.vdot(found.loss[p], masses[p]) - leaked.sum()) * own.definition.exchange.decays
            exchanged[p, SWITCHED] = switched[p].sum()
        return Flow(
            control,
            nodes.density,
            self.costs(found),
            chain.team.sum(exited),
            np.array([guess.value] * 2),
            states=course.states if course else None,
            prices=prices,
            exchanged=chain.team.sum(exchanged),
            schedule=chain.uncut,
            nodes=nodes,
            node_cost=0.0,
            tolerance=0.0,
            local_errors=np.zeros((len(Care), 1)),
            queue_counts={False: np.ones(1, int)},
        )

    def _acting(self, found: Balance) -> Array:
        control = np.array(found.control, float)
        for values, own in zip(control, found.hamiltonians, strict=True):
            if isinstance(own, GeneralHamiltonian):
                points = own.acting(values)
                values[: len(points)] = points.reshape(-1, *values.shape[1:])
        return control


def _switched(switches: Rates, masses: Array) -> Array:
    gains = np.zeros(masses.shape)
    for (p, q), rate in switches.items():
        gains[p] -= rate * masses[p]
        gains[q] += rate * masses[p]
    return gains
