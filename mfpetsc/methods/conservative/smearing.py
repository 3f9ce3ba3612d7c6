"""A drift that changes within a step can be fast enough to smear the density, though it moves it little."""

import numpy as np

from mfpetsc.arrays import Array, spread
from mfpetsc.equations.conservative import Conservative
from mfpetsc.model.term import Coefficients
from mfpetsc.problem.mesh import Mesh

_FACTORS = np.array([1, 2, 4, 8])
_SMEARING = 0.05
"""The share of the diffusion that upwinding may add because of that."""


def inner_mesh(scheme: Conservative, most_points: float) -> Mesh | None:
    """A finer mesh on which to solve in place of the scheme's own, if that needs one. Collective."""
    mesh = scheme.grid.mesh
    drifts = {drift for own in scheme.problem.populations for drift in own.drift}
    if scheme.level.geometry.cuts or not drifts & set(scheme.pieces.fast):
        return None
    sums = np.zeros((2, len(_FACTORS), mesh.dimension))
    for k in range(len(scheme.steps)):
        for model, pieces in zip(scheme.models, scheme.within(k, scheme.level.initial), strict=True):
            sums[0] += sum(piece.length * _diffusions(scheme, model.coefficients(piece)) for piece in pieces)
            sums[1] += scheme.steps[k] * _diffusions(scheme, model.mean_coefficients(pieces))
    scheme.team.check()
    actual, slow = scheme.team.sum(sums)
    enough = actual <= (1 + _SMEARING) * slow
    enough[-1] = True
    factors = _FACTORS[enough.argmax(axis=0)]
    while factors.max() > 1 and mesh.size * factors.prod() > most_points:
        factors[factors.argmax()] //= 2
    return mesh.with_intervals((factors * mesh.intervals).tolist()) if factors.max() > 1 else None


def _diffusions(scheme: Conservative, coefficients: Coefficients) -> Array:
    """By factor of refinement and by axis, this rank's part of ∫ max(D, |v|h/2) dx."""
    spacing = spread(np.array(scheme.grid.mesh.spacing), len(scheme.grid.axes))
    upwinding = np.abs(coefficients.velocity) * scheme.cells.open * spacing
    diffusions = np.array([np.maximum(coefficients.diffusion, upwinding / (2 * factor)) for factor in _FACTORS])
    return np.tensordot(diffusions, scheme.cells.volume, len(scheme.grid.axes))
