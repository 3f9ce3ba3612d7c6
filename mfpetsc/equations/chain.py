"""The controlled Markov chain of a problem on one level: what all its sweeps share.

The control lives in the cells and is constant within a step. With the model frozen at ρ*, the extrapolation of ρ to
the middle of a substep, the cell masses obey a linear equation, which one exponential action solves.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.equations.schedule import MOST_SUBSTEPS, Nodes, Schedule
from mfpetsc.equations.scheme import Component, Scheme, StepWatcher
from mfpetsc.equations.step import Stepper
from mfpetsc.geometry.survey import Geometry
from mfpetsc.model.functional import Functional
from mfpetsc.model.hamiltonian import MOVES
from mfpetsc.model.model import TERMS
from mfpetsc.model.noise import Noise
from mfpetsc.model.system import System
from mfpetsc.model.term import Frozen, ModelTerm
from mfpetsc.results.record import MOVES_NAME
from mfpetsc.space.level import Setting

_MOST_PIECES = 4096
"""Into which terms of t may cut the horizon, beyond two for each step."""
_LAYER = (1 / 8, 4)
"""The trapezoid rule errs most while ρ₀ relaxes. So this share of the steps is halved, and the first piece has so
many substeps."""


class Chain(Scheme):
    control_name = MOVES_NAME

    def __init__(
        self,
        setting: Setting,
        geometry: Geometry,
        times: Array,
        on_step: StepWatcher,
        terms: Sequence[type[ModelTerm]] = TERMS,
    ) -> None:
        super().__init__(setting, geometry, times, on_step)
        level, steps = self.level, len(self.steps)
        self.control_shape = (steps, len(level.populations), MOVES * len(self.grid.axes), *self.grid.shape)
        most = min(int(setting.slices), MOST_SUBSTEPS * max(self.problem.steps, steps))
        with self.building():
            self.pieces = setting.timeline.pieces(times, min(most, _MOST_PIECES + 2 * steps))
        nodes = self.pieces.nodes
        self.uncut = Schedule(times, nodes, np.ones(len(nodes) - 1, int), setting.timeline.jumps)
        """One substep for each piece."""
        with self.setting_up():
            self.movable = np.concatenate([[ahead | behind, ahead, behind] for ahead, behind in self._open_faces])
            self.system = self.own(System(self.couplings, terms))
            self.models = self.system.models
            self.steppers = [Stepper(*pair) for pair in zip(self.propagators, level.populations, strict=True)]
            # A term that is not finite from the start is bad input.
            for model, pieces in zip(self.models, self.within(0, level.initial), strict=True):
                model.coefficients(pieces[0])
            self.system.running.field(0.0, level.initial)
        counts = self.uncut.counts.copy()
        if self.system.is_paid_at_nodes and len(counts) + _LAYER[1] + _LAYER[0] * steps < most:
            counts[nodes[1:] <= times[int(_LAYER[0] * steps)]] = 2
            counts[0] = _LAYER[1]
        is_graded = self.system.is_paid_at_nodes or self.system.is_congested
        self.schedule = Schedule(times, nodes, counts, self.uncut.jumps, is_graded)
        """The fewest substeps that any control needs."""
        self.most_substeps = max(len(self.schedule), min(most, MOST_SUBSTEPS * steps))

    @property
    def _open_faces(self) -> Array:
        return self.cells.faces[:, :2] > 0

    @property
    def adds_noise(self) -> bool:
        noises = (term for model in self.models for term in model.terms if isinstance(term, Noise))
        return bool(self.team.max(float(any(noise.is_raised(t) for noise in noises for t in (0.0, self.horizon)))))

    def freeze(self, schedule: Schedule, j: int, nodes: Nodes) -> list[Frozen]:
        """By population, what substep j holds fixed, given the density at the nodes up to its start."""
        density = nodes[j]
        if j and self.system.reads_density:
            density = density + schedule.reach[j] * (density - nodes[j - 1])
        return [Frozen(schedule.times[j], schedule.lengths[j], own) for own in self.couplings(density)]

    def within(self, k: int, density: Array) -> list[list[Frozen]]:
        """By population, the pieces of step k, all with the same density."""
        schedule = self.uncut
        span = range(*schedule.first[k : k + 2])
        return [[Frozen(schedule.times[j], schedule.lengths[j], own) for j in span] for own in self.couplings(density)]

    def rises(self, value: Array) -> Array:
        """Of a field, to the point ahead and from the one behind, along each axis."""
        rises = np.zeros((len(self.grid.axes), 2, *self.grid.shape))
        self.grid.add_rises(rises, value[None], np.ones((1, *value.shape)))
        return rises

    def local_sums(self, values: Array) -> Array:
        """This rank's part of each population's integral."""
        return values.reshape(len(self.models), -1) @ self.cells.volume.ravel()

    def node_costs(self, schedule: Schedule, j: int, density: Array) -> Array:
        """By population, this rank's part of the costs that are paid at node j."""
        costs = np.zeros(len(density))
        for functional, time, weight in self._dues(schedule, j):
            costs += weight * self.local_sums(functional.field(time, density))
        return costs

    def node_marginal(self, schedule: Schedule, j: int, density: Array) -> Array:
        """What those costs make a unit of mass pay."""
        marginal = np.zeros(density.shape)
        for functional, time, weight in self._dues(schedule, j):
            marginal += weight * self.system.marginal(functional, time, density)
        return marginal

    def _dues(self, schedule: Schedule, j: int) -> list[tuple[Functional, float, float]]:
        dues = [(self.system.running, time, weight) for time, weight in schedule.sides(j)]
        if j == len(schedule):
            dues.append((self.system.terminal, self.horizon, 1.0))
        return [due for due in dues if not due[0].is_zero]

    def sample_control(self, component: Component) -> Array:
        """A cell's three moves all take the mean over the step at its point."""
        control, schedule = self.level.allocate(self.control_shape), self.uncut
        for k, (first, last) in enumerate(pairwise(schedule.first)):
            mean = np.zeros((len(self.models), len(self.grid.axes), *self.grid.shape))
            for start, length in zip(schedule.times[first:last], schedule.lengths[first:last], strict=True):
                for p, axis in np.ndindex(*mean.shape[:2]):
                    values = component(p, axis, start + length / 2, self.grid.positions)
                    mean[p, axis] += length / self.steps[k] * values
            control[k] = np.repeat(mean * self.cells.free, MOVES, axis=1)
        return control

    def from_edges(self, on_edges: Array) -> Array:
        leading, block = on_edges.shape[: -self.cells.area.ndim], self.grid.shape
        edges = on_edges.reshape(-1, *self.cells.area.shape)
        moves = np.empty((len(edges), len(block), MOVES, *block), on_edges.dtype)
        for axis, (ahead, behind) in enumerate(self._open_faces):
            centred, forward, backward = np.moveaxis(moves[:, axis], 1, 0)
            np.multiply(edges[:, axis], ahead, out=forward)
            backward[...] = self.grid.behind(forward, axis)
            np.add(forward, backward, out=centred)
            centred /= 1 + (ahead & behind).astype(moves.dtype)
        return moves.reshape(*leading, -1, *block)

    def to_edges(self, control: Array) -> Array:
        """The mean of the two moves towards each edge. At an optimum both are −s∇ψ/γ there."""
        edges = np.empty((*control.shape[:2], *self.cells.area.shape), control.dtype)
        for axis in self.grid.axes:
            forward, backward = control[:, :, MOVES * axis + 1], control[:, :, MOVES * axis + 2]
            edges[:, :, axis] = (forward + self.grid.ahead(backward, axis)) / 2 * self.cells.open[axis]
        return edges
