"""The conservative scheme: a chain that chooses its substeps and shows its control."""

from functools import cached_property

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.equations.chain import Chain
from mfpetsc.equations.flow import Flow
from mfpetsc.equations.fokker_planck import TIGHT, Precision, sweep
from mfpetsc.equations.jacobian import Jacobians
from mfpetsc.equations.local_error import LARGEST_ERROR, Care, finer_schedule, local_errors
from mfpetsc.equations.scheme import Trajectory
from mfpetsc.model.hamiltonian import MOVES, Hamiltonian
from mfpetsc.model.term import Frozen

_EXACT = Precision()
_PROBING = Precision(1e-7)
"""For a sweep that only counts substeps."""
_LARGEST_SHIFT = 0.04
"""The `distance` by which halving the substeps may move the density."""
_HALVED = 1 / 30
"""The pieces whose local error is above this share of the largest are halved for that test."""


class Conservative(Chain):
    @cached_property
    def jacobians(self) -> Jacobians:
        return self.own(Jacobians(self))

    def forward(self, control: Array, known: Flow | None = None) -> Flow:
        """With as many substeps as this control needs. `known` is a sweep of it, if one is at hand."""
        if known and known.schedule is self.schedule:
            flow = known
        else:
            flow = sweep(self, control, self.schedule, _PROBING if known else _EXACT)
        while finer := finer_schedule(self, flow, Care.RESULT):
            del flow
            is_known = known and np.array_equal(known.schedule.counts, finer.counts)
            flow = known if known and is_known else sweep(self, control, finer, _EXACT)
        # Local errors that are each small can add up, and coarser levels take substeps that hide it.
        errors = local_errors(self, flow)
        is_doubtful = flow.schedule is not self.schedule or errors.max() > LARGEST_ERROR / 4
        growth = 1 + (errors > _HALVED * errors.max())
        while is_doubtful and (counts := flow.schedule.counts * growth).sum() <= 2 * self.most_substeps:
            halved = sweep(self, control, flow.schedule.with_counts(counts), _PROBING)
            flow.substep_error = 4 / 3 * abs(halved.cost - flow.cost)
            if self.distance(flow, halved) <= _LARGEST_SHIFT or counts.sum() > self.most_substeps:
                break
            halved.substep_error = flow.substep_error / 4
            flow = halved
        if flow.tolerance > TIGHT:
            error = flow.substep_error
            flow = sweep(self, control, flow.schedule, _EXACT)
            flow.substep_error = error
        return flow

    def distance(self, one: Flow, other: Flow) -> float:
        """Between two densities, in L¹, per unit of mass and time; of the population for which it is largest."""
        apart = sum(w * np.abs(a - b) for w, a, b in zip(self.time_weights, one.density, other.density, strict=True))
        return float((self.level.integrate_each(np.asarray(apart)) / self.level.masses).max() / self.horizon)

    def net_control(self, trajectory: Trajectory) -> Array:
        net = self.level.allocate((*self.control_shape[:2], *self.cells.area.shape))
        for k in range(len(self.steps)):
            pieces = self.within(k, (trajectory.density[k] + trajectory.density[k + 1]) / 2)
            moves = trajectory.control[k]
            own = [self._net(p, model.hamiltonian(*pieces[p]), moves[p]) for p, model in enumerate(self.models)]
            net[k] = self.within_bounds(np.array(own))
        self.team.check()
        return net

    def _net(self, index: int, hamiltonian: Hamiltonian, control: Array) -> Array:
        """An exit's cell has no move through the exit. Those who leave go on as they came."""
        moves = control.reshape(-1, MOVES, *self.grid.shape).astype(float)
        moves[:, 1:] = np.where(self._outlets[index], moves[:, :0:-1], moves[:, 1:])
        return hamiltonian.net(moves)

    @cached_property
    def _outlets(self) -> list[Array]:
        return [~self._open_faces & population.room.at_exits() for population in self.level.populations]

    def control_at_node(self, trajectory: Trajectory, net: Array, index: int) -> Array:
        """Linear between the middles of the steps. At the horizon, an optimal control minimises H."""
        last, middles = len(self.steps), self.times[:-1] + self.steps / 2
        if index == last and trajectory.adjoint is not None:
            control = np.empty(net.shape[1:])
            for p, coupling in enumerate(self.couplings(trajectory.density[-1])):
                hamiltonian = self.models[p].hamiltonian(Frozen(self.horizon, 0.0, coupling))
                best = hamiltonian.minimiser(self.rises(trajectory.adjoint[-1, p]))
                control[p] = self._net(p, hamiltonian, hamiltonian.admissible(best))
        elif index == last or last == 1:
            control = net[-1]
        else:
            later = max(index, 1)
            share = (self.times[index] - middles[later - 1]) / (middles[later] - middles[later - 1])
            change = share * (net[later] - net[later - 1])
            if index == 0:  # Extrapolation must not change the sign, nor more than double the size.
                change = change.clip(-np.abs(net[0]), np.abs(net[0]))
            control = net[later - 1] + change
        return self.within_bounds(control if trajectory.adjoint is None else control * self._off_walls)

    @cached_property
    def _off_walls(self) -> Array:
        """Noise is what makes an optimal control vanish at a wall."""
        shares = np.array([population.room.off_walls() for population in self.level.populations])
        shares[np.array([[sigma.is_zero for sigma in own.sigma] for own in self.problem.populations])] = 1
        return shares
