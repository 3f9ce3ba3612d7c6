"""How much the costs curve J, against how much the effort does. Collective."""

import numpy as np

from mfpetsc.arrays import Array, Values
from mfpetsc.equations.chain import Chain
from mfpetsc.equations.flow import Flow
from mfpetsc.problem.expressions.calculus import is_affine

NUDGE = 1e-3
"""The relative step of the difference quotient."""
_STIFF = 15.0
"""In temperatures, the marginal cost of doubling the density from which L-BFGS alone is slow."""


def curvatures(chain: Chain, flow: Flow, least: Values = 0.0) -> tuple[Array, Array]:
    """The derivative of each population's marginal cost in each density at the same point, at `least` so dense.

    The first is at the end of each step, and includes the second, which is the terminal cost's.
    """
    system, count = chain.system, len(chain.models)
    found = np.zeros((len(flow.density), count, *flow.density.shape[1:]))
    dues = [(system.running, node, chain.time_weights[node]) for node in range(1, len(found))]
    for row, (cost, node, weight) in zip(found, [*dues, (system.terminal, -1, 1.0)], strict=True):
        if not cost.is_zero:
            time, density = chain.times[node], np.maximum(flow.density[node], least)
            below = system.local_marginal(cost, time, chain.couplings(density, given=flow.nodes.final))
            for p, nudge in enumerate(NUDGE * (density + NUDGE * chain.level.typical_density)):
                nudged = density.copy()
                nudged[p] += nudge
                above = system.local_marginal(cost, time, chain.couplings(nudged, density, flow.nodes.final))
                row[:, p] = weight * (above - below) / nudge
    chain.team.check()
    found[-2] += found[-1]
    return found[:-1], found[-1]


def temperatures(chain: Chain, flow: Flow) -> Array:
    """By population, γσ²/s² where the mass ends: a cost that is higher by this much thins it there by the factor e.

    The noise includes what upwinding adds, along the axes that the control acts on.
    """
    noise, response = noise_and_response(chain, flow)
    return np.divide(noise, response, out=np.full(len(noise), np.inf), where=response > 0)


def noise_and_response(chain: Chain, flow: Flow) -> Array:
    """γσ² and s² of that, each as a mean over the mass and the axes."""
    grid, sums = chain.grid, np.zeros((2, len(chain.models)))
    masses = flow.density[-1].clip(0) * chain.cells.volume
    rates = np.empty((2, len(grid.axes), *grid.shape))
    for p, frozen in enumerate(chain.freeze(flow.schedule, len(flow.schedule) - 1, flow.nodes)):
        hamiltonian = chain.models[p].hamiltonian(frozen)
        hamiltonian.rates(flow.control[-1, p], *rates)
        for axis, selectivity in enumerate(hamiltonian.coefficients.selectivity * chain.cells.open):
            noise = rates[:, axis].sum(axis=0) * grid.mesh.spacing[axis] ** 2
            sums[0, p] += chain.gammas[p] * np.vdot(noise * (selectivity != 0), masses[p])
            sums[1, p] += np.vdot(selectivity**2, masses[p])
    return chain.team.sum(sums) / (chain.level.masses * len(grid.axes))


def stiff_costs(chain: Chain, flow: Flow) -> tuple[Array, Array]:
    """By population, whether the running cost, and the terminal one, curve J far more than the effort does."""
    running, terminal = mild_temperatures(chain, flow)
    limit = temperatures(chain, flow) if running.any() or terminal.any() else 0.0
    return running > limit, terminal > limit


def mild_temperatures(chain: Chain, flow: Flow) -> Array:
    """By population, the least at which the running cost, and the terminal one, would not be stiff."""
    level = chain.level
    if chain.system.running.is_zero and all(is_affine(own.terminal.node) for own in chain.problem.populations):
        return np.zeros((2, len(chain.models)))
    (whole, final), squares, own = curvatures(chain, flow), flow.density[1:] ** 2, np.arange(len(chain.models))
    whole[-1] -= final
    parts = (whole[:, own, own].clip(0) * squares).sum(axis=0), final[own, own].clip(0) * squares[-1]
    return np.array([level.integrate_each(part) for part in parts]) / (_STIFF * level.masses)
