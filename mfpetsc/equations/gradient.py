"""The gradient of J in the moves of a quadratic Hamiltonian. Collective.

    ∂J/∂a = ∫ m ∂H/∂a dt = W (a − w),   W = ∫ m ∂²H/∂a² dt

Here w minimises H for the rises of ψ, averaged over the step with the cell's mass as the weight. So the direction
N = a − w stays bounded where there is no mass, and a whole step along it is one of policy iteration.
A move that does not act has no weight, but follows its w all the same.
"""

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.equations.adjoint import Linearised, Sweep
from mfpetsc.equations.chain import Chain
from mfpetsc.equations.flow import Flow
from mfpetsc.model.hamiltonian import Hamiltonian
from mfpetsc.solvers.objective import Gradient

_VACUUM = 10
"""In tolerances of the actions, the share of the mean mass below which a cell's own is noise. ψ alone then sets w."""
NO_WEIGHT = 1e-20
"""A smaller share of the whole weight would make subnormal numbers in single precision, which are slow."""
_SPEED_UP = 2
"""A step may change a control by this multiple of the largest mean speed, or by its scale."""
_FEW_LEFT = 1e-3
"""The mean speed of a smaller share of a population does not count."""


def control_gradient(chain: Chain, flow: Flow, final: Array, tolerance: float, sweep: Sweep) -> Gradient:
    """With ψ(T) = `final`."""
    collector = _Collector(chain, flow, tolerance)
    sweep(flow, final, tolerance, collector.add)
    efforts, stays = chain.team.sum(collector.sums)
    flow.effort = float(efforts.sum())
    squares = 2 * efforts / chain.gammas / (stays + _FEW_LEFT * np.outer(chain.steps, chain.level.masses))
    limit = max(_SPEED_UP * np.sqrt(squares.max()), chain.scales.max())
    return Gradient(collector.direction, collector.weight, collector.scale, collector.trust, float(limit))


def vacua(chain: Chain, tolerance: float) -> Array:
    """By population, the mass of a cell that is lost in the errors of actions of this tolerance."""
    return _VACUUM * tolerance * chain.level.masses / chain.grid.mesh.size


def mean_rises(chain: Chain, found: Linearised, vacuum: float) -> tuple[Array, Array]:
    """Those of ψ over a substep, weighted by the mass with a `vacuum` of ∫ m dt added; and ∫ m dt itself."""
    occupancy, rises = np.maximum(found.moments.occupancy, 0), found.moments.rises
    chain.grid.add_rises(rises, found.value[None], np.full((1, *occupancy.shape), vacuum))
    rises /= occupancy + vacuum
    return rises, occupancy


class _Collector:
    """Sums the substeps of each step."""

    def __init__(self, chain: Chain, flow: Flow, tolerance: float) -> None:
        self._chain = chain
        self._schedule = flow.schedule
        self._vacua = vacua(chain, tolerance)
        self._parts: dict[int, tuple[Array, Array, Array]] = {}
        shape = chain.control_shape
        self.scale = float(chain.gammas @ chain.level.masses * chain.horizon)
        self.direction = np.empty(shape, np.float32)
        self.weight = np.empty(shape, np.float32)
        self.trust = np.empty((*shape[:2], 1, *shape[3:]), np.float32)
        self.sums = np.zeros((2, *shape[:2]))
        """By step and population, the effort and ∫∫ρ."""

    def add(self, found: Linearised) -> None:
        j, p, hamiltonian = found.substep, found.population, found.hamiltonian
        k, first = self._schedule.owner[j], self._schedule.first
        assert isinstance(hamiltonian, Hamiltonian)
        rises, occupancy = mean_rises(self._chain, found, self._vacua[p] * self._schedule.lengths[j])
        self.sums[0, k, p] += np.vdot(occupancy, found.effort)
        self.sums[1, k, p] += occupancy.sum()
        best = hamiltonian.minimiser(rises)
        share = occupancy / self.scale
        weight = hamiltonian.curvature(found.control, share * (hamiltonian.gamma * share > NO_WEIGHT))
        if j + 1 < first[k + 1]:
            later_best, later_weight, later_occupancy = self._parts.pop(p)
            floor = hamiltonian.gamma * self._vacua[p] / self.scale
            rest = self._schedule.times[first[k + 1]] - self._schedule.times[j + 1]
            theirs = later_weight + floor * rest
            best += theirs / (theirs + weight + floor * self._schedule.lengths[j]) * (later_best - best)
            weight += later_weight
            occupancy += later_occupancy
        if j > first[k]:
            self._parts[p] = best, weight, occupancy
            return
        np.subtract(found.control, best, out=self.direction[k, p], casting="same_kind")
        self.weight[k, p] = weight
        self.trust[k, p] = occupancy / (occupancy + self._vacua[p] * self._chain.steps[k])
