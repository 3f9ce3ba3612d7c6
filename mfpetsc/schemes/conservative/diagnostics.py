"""Signs that a level does not resolve a trajectory. Collective."""

from collections.abc import Iterator

import numpy as np

from mfpetsc.schemes.conservative.schedule import Path
from mfpetsc.schemes.conservative.scheme import LARGEST_LAG, Conservative


def peclet_number(scheme: Conservative, trajectory: Path) -> float:
    """The mean of |v|h/D where the mass is, over a few steps. Above 2, upwinding adds much diffusion."""
    sums = np.zeros(2)
    for j in np.unique(np.linspace(0, len(trajectory.schedule) - 1, 8).astype(int)):
        motion = scheme.model.motion(scheme.freeze(trajectory.schedule, j, trajectory.nodes, trajectory.control))
        ratios = [np.abs(v) / scheme.stepper.conductance(motion, axis) for axis, v in enumerate(motion.velocity)]
        masses = np.abs(trajectory.nodes[j]) * scheme.cells.volume
        sums += np.vdot(np.minimum(np.max(ratios, axis=0), 100), masses), masses.sum()
    scheme.team.check()
    weighted, total = scheme.team.sum(sums)
    return float(weighted / total) if total else 0.0


def doubts(scheme: Conservative, trajectory: Path) -> Iterator[str]:
    team, density, jam = scheme.team, trajectory.density, scheme.model.steering.jam_density
    if (peclet := peclet_number(scheme, trajectory)) > 2:
        yield (
            f"the grid does not resolve the diffusion (cell Péclet number {peclet:.3g}), so it smears the density "
            "more than sigma does. Raise domain.points"
        )
    changes = [np.vdot(np.abs(density[k + 1] - density[k]), scheme.cells.volume) for k in range(len(density) - 1)]
    if (moved := team.sum(np.array(changes)).max() / (2 * scheme.level.mass)) > 0.4:
        yield (
            f"the time steps do not resolve the motion: {moved:.0%} of the mass moves in one. "
            "Raise time.steps, or time.grading if it happens at the start"
        )
    if scheme.lags(trajectory).max() > 2 * LARGEST_LAG:
        yield (
            "the interaction or the selectivity acts faster than even the substeps can follow, so the density "
            "may be wrong. Raise time.steps"
        )
    if jam and (peak := team.max(float(density.max()))) > 1.1 * jam:
        yield (
            f"the density reaches {peak:.3g}, and model.selectivity changes sign at {jam:.3g}. "
            "Raise time.steps, and write max(..., 0) if the control should not act backwards"
        )
