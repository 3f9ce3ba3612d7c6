"""Shorter steps before a final density that is sharp against the noise.

Noise blurs a density with Fisher information I within the time θ = 1/(σ²I), and the control must undo that. It does
so in a layer of that length before the horizon, where a control that is constant over longer steps pays far too much.
"""

from contextlib import suppress
from itertools import pairwise

import numpy as np

from mfpetsc.arrays import Array, along
from mfpetsc.errors import ComputationError
from mfpetsc.problem.definition.schema import Population, Specification
from mfpetsc.problem.definition.scope import Scope

_LAYER = 1 / 15
"""Where the time that remains, plus θ, is below this share of the horizon, steps shrink in proportion to it."""


def _blurring_rate(scope: Scope, population: Population) -> float:
    """1/θ, with I measured between the grid's points."""
    mesh, sums = scope.problem.mesh, np.zeros(2)
    assert population.final
    peak = max(
        np.nan_to_num(scope.sample(population.final, mesh.positions(box)), posinf=0).max() for box in mesh.slabs()
    )
    for box in mesh.slabs(1 << 18) if peak > 0 else ():
        positions = mesh.positions(box)
        density = np.nan_to_num(scope.sample(population.final, positions), posinf=0).clip(0) / peak + 1e-5
        sums[1] += density.sum()
        for axis, (term, spacing) in enumerate(zip(population.sigma, mesh.spacing, strict=True)):
            sigma = np.nan_to_num(scope.sample(term, positions, t=scope.problem.horizon), posinf=0)
            behind, ahead = density[along(axis, slice(-1))], density[along(axis, slice(1, None))]
            sums[0] += (
                (sigma[along(axis, slice(-1))] * np.log(ahead / behind) / spacing) ** 2 * (ahead + behind) / 2
            ).sum()
    return float(sums[0] / (sums[1] + 1e-300))


def arrival_times(problem: Specification) -> Array:
    """The problem's own, with more between them if a final density needs that."""
    scope, horizon, rate = Scope(problem), problem.horizon, 0.0
    with suppress(ComputationError):  # A callable's fault is reported when the density is set up.
        rate = max((_blurring_rate(scope, own) for own in problem.populations if own.final), default=0.0)
    if rate * _LAYER * horizon <= 1:
        return problem.times
    nodes, end = [np.zeros(1)], horizon * (1 + 1 / min(rate * horizon, 1e8))
    for start, stop in pairwise(problem.times):
        count = int(np.ceil(np.log((end - start) / (end - stop)) * _LAYER * max(problem.steps, 30) - 0.2))
        nodes += [end - np.geomspace(end - start, end - stop, max(count, 1) + 1)[1:-1], np.array([stop])]
    return np.concatenate(nodes)
