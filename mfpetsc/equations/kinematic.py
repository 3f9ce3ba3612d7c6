"""The adjoint equation of a queue, along its kinematic waves (Lighthill and Whitham, 1955). Collective.

The flux is monotone, so its Jacobian in the masses is itself the generator of a Markov chain: that by which a
disturbance travels, forwards in free flow and backwards in a jam. A planner's ψ is the value function of that chain.
It takes one action for a whole piece of time, at the piece's mean density, and is flat within a queue.

The exact adjoint of the forward sweep is neither. It needs every substep, and has each one's error of a door's flow
times all the waiting behind that door, which hides the slope that a walker should follow.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.equations.adjoint import Linearised
from mfpetsc.equations.chain import Chain
from mfpetsc.equations.flow import Flow
from mfpetsc.model.control_terms import VALUE
from mfpetsc.model.general_hamiltonian import GeneralHamiltonian
from mfpetsc.model.model import AnyHamiltonian
from mfpetsc.model.term import Coefficients, Frozen, Moments
from mfpetsc.parallel.petsc import stage
from mfpetsc.space.couplings import Pulled

_EMPTY, _ACCURACY = 1e-3, 0.1
"""The share of the initial peak below which a cell is empty, and that of the way by which a minimiser may be off."""
_NUDGE = 1e-4
"""The share of the initial peak by which a density is changed for a difference."""


@dataclass(frozen=True, eq=False)
class _Generator:
    """Given rates, for a `Stepper`. `jumps` is shaped (ahead or behind, axis, *block)."""

    jumps: Array
    losses: Array
    coefficients: Coefficients
    effort: Array
    crossing: float

    def rates(self, control: Array, forward: Array, backward: Array) -> tuple[Array, float]:
        forward[...], backward[...] = self.jumps
        return self.effort.copy(), self.crossing

    def loss(self, control: Array) -> Array:
        return self.losses

    def outlay(self, control: Array) -> float:
        return 0.0

    def drift_of(self, value: Array, rises: Array) -> Array:
        """Qψ + L."""
        jumping = (self.jumps[0] * rises[:, 0] - self.jumps[1] * rises[:, 1]).sum(axis=0)
        return np.asarray(jumping - self.losses * value + self.effort + self.coefficients.cost)


def _of_agents(chain: Chain, hamiltonian: AnyHamiltonian, control: Array) -> _Generator:
    jumps = np.empty((2, *chain.cells.area.shape))
    effort, crossing = hamiltonian.rates(control, *jumps)
    return _Generator(jumps, hamiltonian.loss(control), hamiltonian.coefficients, effort, crossing)


def _of_waves(chain: Chain, flow: Flow, k: int, frozen: Frozen, control: Array, agents: _Generator) -> _Generator:
    """By differences on a chequerboard, on which each edge has one changed end."""
    grid, level, density = chain.grid, chain.level, frozen.density
    masses, holding = density * chain.cells.volume, level.holding[0]
    nudges = _NUDGE * level.populations[0].initial_peak * np.where(density > chain.models[0].critical_density, -1, 1)
    given = flow.nodes.course.over(k) if flow.nodes.course else None
    jumps, (losses, effort) = np.zeros(agents.jumps.shape), np.zeros((2, *grid.shape))
    for colour in (0, 1):
        change = nudges * (sum(grid.indices) % 2 == colour) * holding
        (coupling,) = chain.couplings((density + change)[None], given=given)
        other = _of_agents(chain, chain.models[0].hamiltonian(replace(frozen, coupling=coupling)), control)
        changed = masses + change * chain.cells.volume
        forward, backward = other.jumps * changed - agents.jumps * masses
        for axis in grid.axes:
            ends = change + grid.ahead(change, axis)
            slope = (forward[axis] - grid.ahead(backward[axis], axis)) / np.where(ends == 0, np.inf, ends)
            jumps[0, axis] += np.maximum(slope, 0)
            jumps[1, axis] += grid.behind(np.maximum(-slope, 0), axis)
        per_change = level.per_volume[0] / np.where(change == 0, np.inf, change)
        losses += (other.losses * changed - agents.losses * masses) * per_change
        paid = ((own.effort + own.coefficients.cost) * m for own, m in ((other, changed), (agents, masses)))
        effort += np.subtract(*paid) * per_change
    effort -= agents.coefficients.cost
    return _Generator(jumps * level.per_volume[0], losses, agents.coefficients, effort, agents.crossing)


def _wasted(chain: Chain, velocity: Array, rises: Array, effort: Array) -> Array:
    """What a share of the velocity would gain, if the effort is quadratic in it."""
    openings = chain.cells.faces[:, :2]
    gain = -(
        np.maximum(velocity, 0) * openings[:, 0] * rises[:, 0] + np.minimum(velocity, 0) * openings[:, 1] * rises[:, 1]
    )
    effort = np.maximum(effort, 0)
    return np.asarray(effort * (1 - gain.sum(axis=0) / (2 * effort + 1e-200)).clip(0, 1) ** 2)


def _pieces(chain: Chain, flow: Flow) -> Iterator[tuple[int, int, Frozen]]:
    """With their steps, the last first. Each is frozen at its mean density."""
    pieces = chain.uncut
    for j in reversed(range(len(pieces))):
        density = flow.between(*flow.schedule.starts[j : j + 2]).clip(0, chain.system.jam_densities[0])
        given = flow.nodes.course.over(pieces.owner[j]) if flow.nodes.course else None
        yield j, pieces.owner[j], Frozen(pieces.times[j], pieces.lengths[j], chain.couplings(density, given=given)[0])
        chain.on_step("backward", len(pieces) - j, len(pieces))


def _advance(chain: Chain, waves: _Generator, frozen: Frozen, later: Array, tolerance: float) -> Array:
    charge = chain.system.marginal(chain.system.running, frozen.time, frozen.density[None])[0]
    chain.steppers[0].load(waves, later, frozen.length, charge=charge)
    return chain.steppers[0].advance(later, tolerance)


def kinematic_sweep(
    chain: Chain, fine: Flow, flow: Flow, final: Array, tolerance: float, collect: Callable[[Linearised], None]
) -> None:
    """As `adjoint_sweep`, for the `flow` of one population without substeps, at the densities of the `fine` one."""
    holding = chain.level.holding
    adjoint, feedback = np.empty_like(flow.density), np.zeros(flow.density[1:].shape, np.float32)
    adjoint[-1] = final * holding + chain.tolls(chain.horizon, flow.density[-1], flow.nodes.final)
    later, haste = adjoint[-1, 0], np.zeros(4)
    with stage("backward"):
        for j, k, frozen in _pieces(chain, fine):
            control, hamiltonian = flow.control[k, 0].astype(float), chain.models[0].hamiltonian(frozen)
            agents = _of_agents(chain, hamiltonian, control)
            waves = _of_waves(chain, flow, k, frozen, control, agents)
            earlier = _advance(chain, waves, frozen, later, tolerance)
            value, occupancy = (earlier + later) / 2, frozen.length * frozen.density * chain.cells.volume
            rises = chain.rises(value)
            feedback[k, 0] += (
                frozen.length * holding[0] * (waves.drift_of(value, rises) - agents.drift_of(value, rises))
            )
            wasted = _wasted(chain, hamiltonian.motion(control)[0], rises, agents.effort)
            haste += [np.vdot(own, occupancy) for own in (wasted, agents.effort, (control**2).sum(axis=0), holding[0])]
            moments = Moments(rises * occupancy, occupancy, value * occupancy)
            collect(Linearised(j, 0, frozen, hamiltonian, control, moments, value, agents.effort, Pulled()))
            adjoint[k, 0] = later = earlier
    chain.team.check()
    wasted, effort, squares, inside = chain.team.sum(haste)
    flow.adjoint, flow.feedback, flow.haste = adjoint, feedback, (wasted, effort, squares / (inside + 1e-300))


def turns(chain: Chain, flow: Flow, least: float, tolerance: float) -> tuple[Array, Array]:
    """The global minimisers of H, and by step and cell what they gain per mass and time, if that is at `least` so much.

    Empty cells count as having turned already, with an infinite gain. So ψ finds its way into a dead end within one
    sweep. The flow must have its adjoint.
    """
    assert flow.adjoint is not None
    best, gains = np.array(flow.control, np.float32), np.zeros(flow.density[1:].shape, np.float32)
    later, empty = flow.adjoint[-1, 0], _EMPTY * chain.level.populations[0].initial_peak
    with stage("response"):
        for _, k, frozen in _pieces(chain, flow):
            control, hamiltonian = flow.control[k, 0].astype(float), chain.models[0].hamiltonian(frozen)
            assert isinstance(hamiltonian, GeneralHamiltonian)
            value = later + (flow.adjoint[k, 0] - flow.adjoint[k + 1, 0]) / 2
            rises = chain.rises(value)
            best[k, 0] = turned = hamiltonian.best(rises, control, True, {VALUE: value}, _ACCURACY)
            gain = np.subtract(
                *(_of_agents(chain, hamiltonian, own).drift_of(value, rises) for own in (control, turned))
            )
            gains[k, 0] = np.where(gain > least, np.where(frozen.density < empty, np.inf, gain), 0)
            control = np.where(np.isinf(gains[k, 0]), turned, control)
            waves = _of_waves(chain, flow, k, frozen, control, _of_agents(chain, hamiltonian, control))
            later = _advance(chain, waves, frozen, later, tolerance)
    chain.team.check()
    return best, gains
