"""The conservative scheme of a quadratic problem, whose control has three moves for each axis."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.equations.adjoint import Sweep
from mfpetsc.equations.conservative import Conservative
from mfpetsc.equations.flow import Flow
from mfpetsc.equations.gradient import control_gradient
from mfpetsc.equations.scheme import Component, Scheme, Trajectory
from mfpetsc.model.hamiltonian import MOVES, Hamiltonian, move_bounds
from mfpetsc.model.term import Frozen
from mfpetsc.results.record import MOVES_NAME
from mfpetsc.solvers.objective import Gradient
from mfpetsc.space.transfer import Transfer


class Quadratic(Conservative):
    control_name = MOVES_NAME

    def lay_out_control(self) -> None:
        populations = self.problem.populations
        self.control_shape = (len(self.steps), len(populations), MOVES * len(self.grid.axes), *self.grid.shape)
        self.movable = np.concatenate([[ahead | behind, ahead, behind] for ahead, behind in self._open_faces])
        if any(own.controls.has_bounds for own in populations):
            ends = np.array([move_bounds(own) for own in populations])
            lower, upper = ends.reshape(*ends.shape, *[1] * len(self.grid.axes)).swapaxes(0, 1)
            self.bounds = lower, upper

    @property
    def _open_faces(self) -> Array:
        return self.cells.faces[:, :2] > 0

    def gradient_by(self, sweep: Sweep, flow: Flow, final: Array, tolerance: float, bend: float = 0.0) -> Gradient:
        return control_gradient(self, flow, final, tolerance, sweep)

    def derivative(self, flow: Flow, final: Array, tolerance: float) -> Array:
        gradient = self.gradient(flow, final, tolerance)
        return gradient.scale * gradient.weight.astype(float) * gradient.direction

    def sample_control(self, component: Component) -> Array:
        """A cell's three moves are alike."""
        control = self.level.allocate(self.control_shape)
        for k in range(len(self.steps)):
            by_axis = np.zeros((len(self.models), len(self.grid.axes), *self.grid.shape))
            for own, values, mean in zip(self.problem.populations, by_axis, self.mean_over(k, component), strict=True):
                values[own.axes] = mean[: len(own.axes)]
            control[k] = np.repeat(by_axis * self.cells.free, MOVES, axis=1)
        return control

    @contextmanager
    def transfer_to(self, other: Scheme) -> Iterator[Callable[[Array], Array]]:
        """By way of the edges."""
        with Transfer(self.grid, self.cells.open, self.times, other.grid, other.cells.open, other.times) as transfer:
            yield lambda control: other.from_edges(transfer(self.to_edges(control)))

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

    def net_control(self, trajectory: Trajectory) -> Array:
        net = self.level.allocate(self.net_shape)
        for k in range(len(self.steps)):
            net[k] = self.net_step(trajectory, k)
        self.team.check()
        return net

    def net_step(self, trajectory: Trajectory, k: int) -> Array:
        pieces, moves = self.within(k, (trajectory.density[k] + trajectory.density[k + 1]) / 2), trajectory.control[k]
        own = [self._net(p, model.quadratic(*pieces[p]), moves[p]) for p, model in enumerate(self.models)]
        return self.admissible(self._by_name(own))

    def _net(self, index: int, hamiltonian: Hamiltonian, control: Array) -> Array:
        """An exit's cell has no move through the exit. Those who leave go on as they came."""
        moves = control.reshape(-1, MOVES, *self.grid.shape).astype(float)
        moves[:, 1:] = np.where(self._outlets[index], moves[:, :0:-1], moves[:, 1:])
        return hamiltonian.net(moves)

    def _by_name(self, by_axis: list[Array]) -> Array:
        values = np.zeros(self.net_shape[1:])
        for p, own in enumerate(self.problem.populations):
            values[p, : len(own.axes)] = by_axis[p][own.axes]
        return values

    @cached_property
    def _outlets(self) -> list[Array]:
        return [~self._open_faces & population.room.at_exits() for population in self.level.populations]

    def control_at_node(self, trajectory: Trajectory, net: Array, index: int) -> Array:
        """At the horizon, an optimal control minimises H."""
        if trajectory.adjoint is None:
            return net[-1] if index == len(self.steps) else super().control_at_node(trajectory, net, index)
        if index < len(self.steps):
            return self.admissible(super().control_at_node(trajectory, net, index) * self._off_walls)
        by_axis = []
        for p, coupling in enumerate(self.couplings(trajectory.density[-1])):
            hamiltonian = self.models[p].quadratic(Frozen(self.horizon, 0.0, coupling))
            best = hamiltonian.minimiser(self.rises(trajectory.adjoint[-1, p]))
            by_axis.append(self._net(p, hamiltonian, hamiltonian.admissible(best)))
        return self.admissible(self._by_name(by_axis) * self._off_walls)

    @cached_property
    def _off_walls(self) -> Array:
        """Noise is what makes an optimal control vanish at a wall."""
        shares = np.array([population.room.off_walls() for population in self.level.populations])
        shares[np.array([[sigma.is_zero for sigma in own.sigma] for own in self.problem.populations])] = 1
        return self._by_name(list(shares))
