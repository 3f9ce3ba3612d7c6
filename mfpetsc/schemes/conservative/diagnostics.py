"""Signs that a level does not resolve a trajectory. Collective."""

from collections.abc import Iterator

import numpy as np

from mfpetsc.schemes.conservative.lags import LARGEST_LAG
from mfpetsc.schemes.conservative.schedule import Path
from mfpetsc.schemes.conservative.scheme import Conservative


def peclet_number(scheme: Conservative, trajectory: Path) -> float:
    """The mean of |v|h/D where the mass is, over a few steps. Above 2, upwinding adds much diffusion.

    An axis without noise counts only if no other has any. Of several populations it gives the largest.
    """
    sums = np.zeros((2, len(scheme.models)))
    for j in np.unique(np.linspace(0, len(trajectory.schedule) - 1, 8).astype(int)):
        frozen = scheme.freeze(trajectory.schedule, j, trajectory.nodes, trajectory.control)
        for p, (motion, own) in enumerate(zip(scheme.motions(frozen), scheme.problem.populations, strict=True)):
            axes = [axis for axis, sigma in enumerate(own.sigma) if not sigma.is_zero] or scheme.grid.axes
            ratios = [np.abs(motion.velocity[a]) / scheme.steppers[p].conductance(motion, a) for a in axes]
            masses = np.abs(trajectory.nodes[j][p]) * scheme.cells.volume
            sums[:, p] += np.vdot(np.minimum(np.max(ratios, axis=0), 100), masses), masses.sum()
    scheme.team.check()
    weighted, total = scheme.team.sum(sums)
    return float((weighted / (total + 1e-300)).max())


def doubts(scheme: Conservative, trajectory: Path) -> Iterator[str]:
    level, density = scheme.level, trajectory.density
    if (peclet := peclet_number(scheme, trajectory)) > 2:
        yield (
            f"the grid does not resolve the diffusion (cell Péclet number {peclet:.3g}), so it smears the density "
            "more than sigma does. Raise domain.points"
        )
    changes = [level.integrate_each(np.abs(density[k + 1] - density[k])) for k in range(len(density) - 1)]
    if (moved := (changes / (2 * level.masses)).max()) > 0.4:
        yield (
            f"the time steps do not resolve the motion: {moved:.0%} of the mass moves in one. "
            "Raise time.steps, or time.grading if it happens at the start"
        )
    if scheme.lags(trajectory).max() > 2 * LARGEST_LAG:
        yield (
            "what depends on the density acts faster than even the substeps can follow, so the density "
            "may be wrong. Raise time.steps"
        )
    for p, model in enumerate(scheme.models):
        jam = model.steering.jam_density
        if jam and (peak := scheme.team.max(max(float(at_time[p].max()) for at_time in density))) > 1.1 * jam:
            yield (
                f"the density reaches {peak:.3g}, and {model.population.definition.key('model.selectivity')} changes "
                f"sign at {jam:.3g}. Raise time.steps, and write max(..., 0) if the control should not act backwards"
            )
