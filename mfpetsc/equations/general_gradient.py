"""The gradient of J in any controls. Collective.

As for a quadratic effort, the direction is N = a − w, where w minimises H with the rises of ψ averaged over the step.
The weight is the mass times the curvature of H between the two. So a power, a root or a kink of the cost has the right
step. Where w lies on a bound or a kink, the control is *pinned*: it goes there by itself, and is left out of the
solver's model, as in the two-metric projection of Gafni and Bertsekas (1984).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mfpetsc.arrays import Array, Values
from mfpetsc.equations.adjoint import Linearised, Sweep, adjoint_sweep
from mfpetsc.equations.chain import Chain
from mfpetsc.equations.flow import Flow
from mfpetsc.equations.gradient import NO_WEIGHT, mean_rises, vacua
from mfpetsc.equations.signals import Signals
from mfpetsc.model.confinement import confined, confined_minimum
from mfpetsc.model.control_terms import PER_MASS, VALUE
from mfpetsc.model.general_hamiltonian import GeneralHamiltonian
from mfpetsc.model.landscape import Landscape
from mfpetsc.solvers.objective import Gradient
from mfpetsc.solvers.pointwise import Minimum
from mfpetsc.solvers.region import norm

_ACCURACY = 0.05
"""Of w, as a share of the way to it."""
_PROXIMAL = 0.03
"""H gets the curvature with which this share of the typical slope moves a control by its scale. J has about so much
from the length of the steps, and without it a bang-bang control would flip for ever where it switches."""
_MOST_URGENT = 1e3
_BATCH = 12_000
"""On a small grid so many cells of several steps are taken at once, since calls cost more than arithmetic."""
_SPEED_UP = 2
"""A step may change a control by this multiple of its largest mean size, or by its scale."""


@dataclass(frozen=True, eq=False)
class _Substep:
    """H per unit of `mass`, which is ∫ m dt with the vacuum's. `numbers` are J's derivatives through the coupling."""

    step: int
    landscape: Landscape
    points: Array
    mass: Array
    occupancy: Array
    numbers: Array


def _substep(chain: Chain, flow: Flow, found: Linearised, vacuum: float) -> _Substep:
    hamiltonian, frozen, controls = found.hamiltonian, found.frozen, chain.models[found.population].controls
    assert controls and isinstance(hamiltonian, GeneralHamiltonian)
    terms, volume, vacuum = controls.terms, chain.cells.volume, vacuum * frozen.length
    rises, occupancy = mean_rises(chain, found, vacuum)
    mass = occupancy + vacuum
    variables: dict[str, Values] = {PER_MASS: frozen.length * volume / mass}
    variables[VALUE] = (found.moments.at_stake + vacuum * found.value) / mass
    for name, weight in zip(terms.charges, terms.weights, strict=True):
        charge = found.pulled.charges.get((weight, found.population), 0.0)
        variables[name] = charge * (frozen.density * volume + vacuum / frozen.length) / mass
    return _Substep(
        int(flow.schedule.owner[found.substep]),
        hamiltonian.landscape(rises, variables),
        hamiltonian.acting(found.control),
        (mass * chain.cells.free).ravel(),
        occupancy.ravel(),
        np.array([found.pulled.numbers.get(name, 0.0) for name in terms.names]) / chain.team.size,
    )


def exact_derivative(chain: Chain, flow: Flow, final: Array, tolerance: float) -> Array:
    """∂J/∂a at a control within its bounds. That in a shared control is the sum of its entries."""
    derivative, vacuum = np.zeros(chain.control_shape), vacua(chain, tolerance)

    def add(found: Linearised) -> None:
        own = _substep(chain, flow, found, vacuum[found.population])
        slopes = own.landscape.slopes(own.points)[0] * own.mass + own.numbers[:, None] / len(own.mass)
        derivative[own.step, found.population, : len(slopes)] += slopes.reshape(-1, *chain.grid.shape)

    adjoint_sweep(chain, flow, final, tolerance, add)
    return derivative


class Descent:
    """`flatness` is by population the least that J bends in a shared control, per mass and time, over its scale."""

    def __init__(self, chain: Chain, flow: Flow, tolerance: float, flatness: Array, bend: float) -> None:
        self._chain, self._flow, self._tolerance, self._bend = chain, flow, tolerance, bend
        self._sets = [model.controls for model in chain.models if model.controls]
        self._vacua = vacua(chain, tolerance)
        self._scale = float(chain.gammas @ chain.level.masses * chain.horizon)
        shape = (*chain.control_shape[:3], chain.grid.size)
        self._direction, self._weight, self._urgency = (np.zeros(shape, np.float32) for _ in range(3))
        self._trust = np.ones(shape, np.float32)
        self._outward = np.zeros((*shape[:2], shape[3] * any(own.region.has_ball for own in self._sets)), np.float32)
        self._sizes = np.zeros((2, *shape[:3]))
        """∫ m a² and ∫ m."""
        self._effort = self._pinned_gain = 0.0
        self._signals = [Signals(chain, own, least) for own, least in zip(self._sets, flatness, strict=True)]
        self._waiting: list[list[_Substep]] = [[] for _ in self._sets]
        self._sums: list[dict[int, list[Array]]] = [{} for _ in self._sets]
        """By population and step: the mass, the occupancy, and the mass times H's data, slopes and slopes of motion."""

    def gradient(self, sweep: Sweep, final: Array, project: Callable[[Array], Array]) -> Gradient:
        chain, shape = self._chain, self._chain.control_shape
        sweep(self._flow, final, self._tolerance, self._add)
        for p, signals in enumerate(self._signals):
            if signals.indices:
                minimum, effort = signals.minimum(self._flow.control[:, p])
                self._effort += effort / chain.team.size
                self._record(p, signals.indices, np.arange(shape[0]), minimum, chain.steps, chain.grid.mesh.size)
        self._flow.effort, gain = chain.team.sum(np.array([self._effort, self._pinned_gain])).tolist()
        squares, masses = chain.team.sum(self._sizes)
        limit = _SPEED_UP * np.sqrt(squares / (masses + 1e-300)).max(axis=0)
        limit = np.maximum(limit, chain.scales).reshape(*limit.shape, *[1] * len(chain.grid.axes)).astype(np.float32)
        direction, urgency = self._direction.reshape(shape), self._urgency.reshape(shape)
        radii = [own.region.radius for own in self._sets]
        pins = _Pins(self._flow.control, direction, urgency, self._outward, radii, limit, project)
        return Gradient(
            direction, self._weight.reshape(shape), self._scale, self._trust.reshape(shape), limit, None, gain, pins
        )

    def _add(self, found: Linearised) -> None:
        chain, p, j = self._chain, found.population, found.substep
        waiting = self._waiting[p]
        waiting.append(own := _substep(chain, self._flow, found, self._vacua[p]))
        is_full = len(waiting) * chain.grid.mesh.size >= _BATCH * chain.team.size  # Alike on every rank.
        if is_full or own.landscape.terms.needs_time or not j:
            with chain.team.locally():
                self._sum(p, waiting)
            done = [k for k in self._sums[p] if self._flow.schedule.first[k] >= j]
            if done:
                self._minimise(p, done, own.landscape)
            waiting.clear()

    def _sum(self, p: int, parts: list[_Substep]) -> None:
        region, count = self._sets[p].region, len(parts)
        landscape = replace(parts[0].landscape, data=np.concatenate([own.landscape.data for own in parts], axis=1))
        points = region.inner(np.concatenate([own.points for own in parts], axis=1))
        of_motion, of_cost, _ = landscape.derivatives(points, second=False)
        mass, occupancy = np.array([own.mass for own in parts]), np.array([own.occupancy for own in parts])
        works = np.maximum(np.abs(points * of_motion), np.abs(points * of_cost)).sum(axis=0)
        self._effort += float(works @ occupancy.ravel()) / 2
        slopes = (of_motion + of_cost).reshape(-1, count, mass.shape[1])
        steps, numbers = [own.step for own in parts], np.array([own.numbers for own in parts])
        self._signals[p].add(steps, landscape, points, slopes, mass, numbers)
        sizes = np.maximum(np.abs(of_motion), np.abs(of_cost)).reshape(slopes.shape)
        for row, own in enumerate(parts):
            weight = own.mass + 1e-300
            found = [
                weight,
                own.occupancy,
                weight * own.landscape.data,
                weight * slopes[:, row],
                sizes[:, row] @ own.occupancy,
            ]
            before = self._sums[p].get(own.step)
            self._sums[p][own.step] = [a + b for a, b in zip(before, found, strict=True)] if before else found

    def _minimise(self, p: int, steps: list[int], like: Landscape) -> None:
        """In the cells of these steps. Several substeps have one mean H, tilted to have the slope of their sum."""
        chain, controls, count = self._chain, self._sets[p], len(steps)
        region, sums = controls.region, [self._sums[p].pop(k) for k in steps]
        mass, occupancy, data, slopes = (np.concatenate([own[part] for own in sums], axis=-1) for part in range(4))
        points = np.concatenate([controls.flat(self._flow.control[k, p]) for k in steps], axis=1)
        by_step, stays = points.reshape(len(points), count, -1), occupancy.reshape(count, -1)
        self._sizes[0, steps, p, : len(points)] = np.einsum("isc,sc->si", by_step**2, stays)
        self._sizes[1, steps, p] = stays.sum(axis=1)[:, None]
        if not region.movable.any():
            return
        totals = [[own[4] for own in sums], *self._sizes[:, steps, p, : len(points)]]
        typical, squares, held = chain.team.sum(np.array(totals)) + 1e-300
        stiffness = _PROXIMAL * typical / held / (region.scale[:, 0] + np.sqrt(squares / held))
        stiffness = np.maximum(stiffness, self._bend)
        pull = np.array([points, np.zeros(points.shape), np.repeat(stiffness.T, stays.shape[1], axis=1)])
        holding = np.flatnonzero(np.tile(controls.population.room.holding.ravel(), count))
        with chain.team.locally():
            landscape = replace(like, data=data / mass, pull=pull)
            if (np.diff(self._flow.schedule.first)[steps] > 1).any():
                acting = region.inner(confined(landscape, region, points))
                pull[1] = slopes / mass - np.add(*landscape.derivatives(acting, second=False)[:2])
            if len(holding):
                minimum = confined_minimum(landscape.among(holding), region, points[:, holding], _ACCURACY)
                indices = np.flatnonzero(region.movable).tolist()
                at = np.array(steps)[holding // stays.shape[1]], holding % stays.shape[1]
                self._record(p, indices, at, minimum, mass[holding])
                for index in indices:
                    self._trust[at[0], p, index, at[1]] = (occupancy / mass)[holding]

    def _record(
        self,
        p: int,
        indices: list[int],
        at: Array | tuple[Array, Array],
        minimum: Minimum,
        mass: Array,
        copies: int = 0,
    ) -> None:
        """Of cells `at` steps and places, or of shared controls `at` steps, whose weight goes to so many `copies`."""
        steps, cells = (at, slice(None)) if copies else at
        region, way, curvature = self._sets[p].region, minimum.way, minimum.curvature
        is_pinned = minimum.pressure >= 0
        free = (curvature * way**2 * ~is_pinned).sum(axis=0) / 2
        self._pinned_gain += float(mass @ np.maximum(minimum.gain - free, 0)) / (self._chain.team.size if copies else 1)
        weight = curvature * mass * ~is_pinned / (self._scale * max(copies, 1))
        urgency = is_pinned * np.minimum(1 + minimum.pressure / (curvature * np.abs(way) + 1e-100), _MOST_URGENT)
        shape = (-1, 1) if copies else (-1,)
        for index in indices:
            self._direction[steps, p, index, cells] = -way[index].reshape(shape)
            self._weight[steps, p, index, cells] = (weight[index] * (weight[index] > NO_WEIGHT)).reshape(shape)
            self._urgency[steps, p, index, cells] = urgency[index].reshape(shape)
        if region.has_ball:
            apart = np.maximum(region.radius - norm(minimum.points - way), 0)
            outward = np.minimum(1 + minimum.outward / (curvature.mean(axis=0) * apart + 1e-100), _MOST_URGENT)
            self._outward[steps, p, cells] = ((minimum.outward >= 0) * outward).reshape(shape)


@dataclass(frozen=True, eq=False)
class _Pins:
    """A pinned entry goes its `urgency` times as far along −N as the free ones, and so does a norm that is pressed
    `outward` against its limit."""

    control: Array
    direction: Array
    urgency: Array
    outward: Array
    radii: list[float]
    limit: Array
    project: Callable[[Array], Array]

    def __call__(self, trial: Array, share: float) -> Array:
        for own, before, direction, urgency, outward in zip(
            trial, self.control, self.direction, self.urgency, self.outward, strict=True
        ):
            way = np.clip(np.minimum(share * urgency, 1) * direction, -self.limit, self.limit)
            np.copyto(own, before - way, where=urgency > 0, casting="same_kind")
            for p in (p for p, radius in enumerate(self.radii) if radius < np.inf):
                size, pressed = norm(before[p]), outward[p].reshape(own.shape[2:])
                size = size + np.minimum(share * pressed, 1) * (self.radii[p] - size)
                own[p] *= np.where(pressed > 0, size / (norm(own[p]) + 1e-30), 1)
        return self.project(trial)
