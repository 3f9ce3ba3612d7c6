"""The stochastic system dxᵢ = (P(ρ̂) + b + s(ρ̂) u(a)) dt + σ dWᵢ, where ρ̂ is the agents' own density.

The agents feel each other through the grid, which makes a step linear in their number. Every rank holds
one whole time slice of each field, and its own share of the agents.
"""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from itertools import pairwise

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.errors import InputError
from mfpetsc.geometry.survey import survey
from mfpetsc.geometry.timeline import NEAR
from mfpetsc.model.running_cost import SplitCost
from mfpetsc.model.states import States
from mfpetsc.model.term import Frozen
from mfpetsc.parallel.environment import start_mpi
from mfpetsc.parallel.petsc import Owner
from mfpetsc.parallel.team import Team
from mfpetsc.problem.definition.schema import Specification
from mfpetsc.problem.expressions.calculus import is_affine
from mfpetsc.space.couplings import Coupling, Couplings, Given
from mfpetsc.space.level import Level, make_setting
from mfpetsc.studies.agents.floor import Floor
from mfpetsc.studies.agents.herd import Herd
from mfpetsc.studies.agents.lives import Lives, standard_error


class Dynamics(Owner):
    """The populations have equally many agents. `costs` and `bias` accumulate as the steps are taken. Collective."""

    def __init__(self, problem: Specification, count: int, seed: int, team: Team, start: Array | None = None) -> None:
        """The agents `start` with that density, or else with the problem's initial one."""
        super().__init__()
        self.problem, self.team, self.mesh, populations = problem, team, problem.mesh, len(problem.populations)
        if count < 2 * populations:
            raise InputError(f"--count {count} is too few for {populations} populations: each needs at least 2")
        geometry, alone, layout = (
            survey(problem, all_walls=True),
            Team(start_mpi().COMM_SELF),
            (1,) * self.mesh.dimension,
        )
        setting, floor = (
            make_setting(problem, geometry, alone, layout, 0, averaged=True, simulating=False),
            Floor(problem, geometry),
        )
        with self.building():
            self.level = level = self.own(Level(setting, geometry, problem.times))
            self._couplings = self.own(Couplings(level))
            initial, masses = (level.initial, level.masses) if start is None else (start, level.integrate_each(start))
            self.herds = []
            for p, own in enumerate(level.populations):
                share = (count + p * (not problem.is_open)) // populations  # Agents switch between like batches.
                mass = float(masses[problem.linked(p)].mean())
                self.herds.append(self.own(Herd(own, share, mass, initial[p], seed, floor, team)))
            self._lives = Lives(self.herds) if problem.is_open else None
        self._initial = level.integrate_each(initial)
        self._pieces = setting.timeline.pieces(problem.times, 64 * problem.steps).nodes
        self._own_costs, self._shared_costs, self.bias = np.zeros((3, populations))
        self._previous: tuple[Array, float] | None = None
        terms = [term for own in problem.populations for term in (*own.motion, *own.exchange.terms)]
        used = {name for term in terms for name in term.names}
        self._moves_by_density = any(name in used for name, source in problem.couplings.items() if source.is_density)
        self._states = States(self._couplings)
        self._given = Given(dict(zip(self._states.names, self._states.initial, strict=True)))
        """The states follow the agents' own integrals."""

    @property
    def masses(self) -> Array:
        return np.array([herd.masses for herd in self.herds])

    @property
    def costs(self) -> Array:
        return self.team.sum(self._own_costs) + self._shared_costs - self.bias

    @property
    def standard_error(self) -> float:
        if self._lives:
            return standard_error(self.herds, self.team)
        return math.hypot(*(herd.mass * herd.agents.standard_error() for herd in self.herds))

    @property
    def exited_masses(self) -> tuple[Array, Array]:
        """By population: what has left, and all that was there or came in."""
        exited = self.team.sum(np.array([herd.exited * herd.mass / herd.agents.count for herd in self.herds]))
        return exited, self._initial + (self._lives.arrived if self._lives else 0.0)

    def _check(self) -> None:
        with self.team.locally():
            self.level.team.check()
        self.team.check()

    def _coupled(self, masses: Array, smoothing: bool = True) -> list[Coupling]:
        """A density is felt smoothed. An integral smooths for itself."""
        raw = masses * self.level.cells.per_free_volume
        smooth = [herd.smoothed(own) for herd, own in zip(self.herds, masses, strict=True)] if smoothing else raw
        return self._couplings(np.asarray(smooth), raw, self._given)

    def _pay(self, costs: list[SplitCost], time: float, weight: float, control: Array | None = None) -> None:
        """Add weight × ½∫e, with the cost of a `control`. What depends on the densities is taken on the grid."""
        weight *= self.level.discount(time)
        prices = self._pay_on_grid(costs, time, weight)
        is_steered = control is not None and not self.problem.is_quadratic
        couplings = self._coupled(self.masses) if is_steered else []
        for p, (herd, cost) in enumerate(zip(self.herds, costs, strict=True)):
            rate, gamma = cost.rate(time), herd.population.definition.gamma or 0.0
            if is_steered:
                per_mass, outlay = herd.control_costs(time, couplings[p])
                rate = rate + per_mass
                self._shared_costs[p] += weight * outlay / 2
            rate = herd.as_field(rate)
            for batch in herd.agents.batches:
                effort = sum(batch.cloud.read(u) ** 2 for u in (() if control is None else control[p]))
                paid = batch.cloud.read(rate) + gamma * effort
                self._own_costs[p] += weight * paid.sum() / 2 * herd.mass / herd.agents.count
                batch.influence[batch.inside] += (
                    weight / 2 * (paid if prices is None else paid + batch.cloud.read(prices[p]))
                )

    def _pay_on_grid(self, costs: list[SplitCost], time: float, weight: float) -> Array | None:
        """Gives the derivative of that in each population's mass, if it has one."""
        is_exact, states = all(cost.is_exact for cost in costs), [self.masses]
        states += [np.array([herd.half_masses(half) for herd in self.herds]) for half in (() if is_exact else (0, 1))]
        couplings, prices = [self._coupled(masses, not is_exact) for masses in states], np.zeros(states[0].shape)
        for p, (herd, cost) in enumerate(zip(self.herds, costs, strict=True)):
            coupling = [coupled[p] for coupled in couplings]
            if is_affine(cost.whole.term.node):  # Smoothing would only blur it.
                raws = (masses[p] * self.level.cells.per_free_volume for masses in states)
                coupling = [own.with_density(raw) for own, raw in zip(coupling, raws, strict=True)]
            whole, *halves = (self.level.integrate(cost.remainder(time, own)) / 2 for own in coupling)
            self._shared_costs[p] += weight * whole
            if halves:  # The jackknife: half the agents, twice the bias.
                self.bias[p] += weight * (herd.agents.half_counts @ halves / herd.agents.count - whole)
                coupling[0].pull_back(cost.remainder_slopes(time, coupling[0]), prices)
        return None if is_exact else prices

    def advance(self, start: float, end: float, control: Array, prices: Mapping[str, float], expected: Array) -> None:
        """Take one step of the prices and the control, shaped (population, control, *mesh).

        `expected` is the mean field.
        """
        for herd, own in zip(self.herds, expected, strict=True):
            herd.choose_smoothing(own)
        shared = {
            own.name: float(values.flat[0])
            for population, controls in zip(self.problem.populations, control, strict=True)
            for own, values in zip(population.controls, controls, strict=False)
            if own.name in self.problem.couplings
        }
        self._given = Given({**self._given.numbers, **shared, **prices}, control)
        coupling = self._couplings(expected, given=self._given)
        for begin, finish in pairwise(self._pieces[(self._pieces >= start) & (self._pieces <= end)]):
            needs = [herd.substeps(begin, finish - begin, coupling[p]) for p, herd in enumerate(self.herds)]
            if self._lives:
                needs.append(self._lives.substeps([Frozen(begin, finish - begin, own) for own in coupling]))
            self._check()
            self._advance_piece(
                begin, finish - begin, control, int(self.team.max(float(np.clip(np.ceil(max(needs)), 1, 200))))
            )

    def _advance_piece(self, start: float, length: float, control: Array, count: int) -> None:
        step, inside = length / count, 2 * NEAR * self.problem.horizon  # A cost may jump at either end.
        running = [herd.running for herd in self.herds]
        self._pay(running, start + inside, step / 2, control)
        for k in range(count):
            frozen = masses = self.masses
            if self._previous:  # Extrapolated to the middle of the step, as in the scheme.
                frozen = masses + min(step / self._previous[1], 2) / 2 * (masses - self._previous[0])
            self._previous = masses, step
            with self._advancing_states(start + k * step, step, frozen):
                couplings = self._coupled(frozen, self._moves_by_density)
                self._move([Frozen(start + k * step, step, own) for own in couplings], frozen)
            self._pay(running, start + (k + 1) * step - inside, step / (2 if k == count - 1 else 1), control)
            self._check()

    def _move(self, pieces: list[Frozen], masses: Array) -> None:
        """Agents come and go in the middle of the substep, so that none is still on its entrance at the end."""
        step, middle, halves = pieces[0].length, pieces[0].time, 2 if self._lives else 1
        for half in range(halves):
            if half and self._lives:
                self._lives.live(pieces)
            for p, herd in enumerate(self.herds):
                paid = herd.move(middle, step / halves, masses[p], pieces[p].coupling, self.level.discount(middle))
                self._own_costs[p] += paid
        for herd in self.herds:
            herd.recount()

    @contextmanager
    def _advancing_states(self, start: float, step: float, masses: Array) -> Iterator[None]:
        """Within the block they are in the middle of the step, and after it at its end."""
        names = self._states.names

        def freeze(states: Array) -> Frozen:
            self._given = replace(self._given, numbers={**self._given.numbers, **dict(zip(names, states, strict=True))})
            return Frozen(start, step, self._coupled(masses, smoothing=False)[0])

        before = np.array([self._given.numbers[name] for name in names])
        freeze(middle := self._states.middle(before, freeze))
        yield
        freeze(2 * middle - before)

    def finish(self) -> None:
        self._pay([herd.terminal for herd in self.herds], self.problem.horizon, 1.0)
        self._check()
