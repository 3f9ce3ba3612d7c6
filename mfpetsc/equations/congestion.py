"""How a step's Hamiltonian changes with the density in its own cell, where the velocity depends on that. Collective."""

from dataclasses import dataclass, replace

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.equations.chain import Chain
from mfpetsc.equations.stiffness import NUDGE


@dataclass(frozen=True, eq=False)
class Congestion:
    waves: Array
    """By axis and side, the rates at which a change of the density travels while agents keep to their best."""
    pull: Array
    """∂w/∂ρ."""
    curvature: Array
    """The derivative in ρ of what a unit of mass pays per time."""


def congestion_slopes(chain: Chain, k: int, index: int, density: Array, control: Array, value: Array) -> Congestion:
    """By difference quotients, with all cells nudged at once and the non-local terms held."""
    grid, level, rises = chain.grid, chain.level, chain.rises(value)
    pieces, own = chain.within(k, density)[index], density[index].clip(0)
    nudge = NUDGE * (own + level.typical_density[index])
    rates, bests, least = np.empty((3, 2, len(grid.axes), *grid.shape)), list[Array](), list[Array]()
    for count in range(2 if chain.system.is_game else 3):
        coupling = pieces[0].coupling.with_density(own + count * nudge)
        hamiltonian = chain.models[index].quadratic(*(replace(piece, coupling=coupling) for piece in pieces))
        bests.append(hamiltonian.admissible(hamiltonian.minimiser(rises)))
        effort, _ = hamiltonian.rates(bests[-1], *rates[count])
        least.append((rates[count, 0] * rises[:, 0] - rates[count, 1] * rises[:, 1]).sum(axis=0) + effort)
        hamiltonian.rates(control + bests[-1] - bests[0], *rates[count])
    curvature = (least[1] - least[0]) / nudge
    if not chain.system.is_game:
        curvature = 2 * curvature + own * (least[2] - 2 * least[1] + least[0]) / nudge**2
    waves = rates[0] + own * (rates[1] - rates[0]) / nudge
    # In a jam they run against the flow, and so come from the cell beyond.
    against, waves = np.maximum(-waves, 0) * chain.cells.volume, np.maximum(waves, 0)
    for axis in grid.axes:
        waves[0, axis] += grid.ahead(against[1, axis], axis) * level.per_volume[index]
        waves[1, axis] += grid.behind(against[0, axis], axis) * level.per_volume[index]
    return Congestion(waves.swapaxes(0, 1), (bests[1] - bests[0]) / nudge, curvature)
