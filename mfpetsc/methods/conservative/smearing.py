"""A drift that changes within a step can be fast enough to smear the density, though it moves it little."""

import numpy as np

from mfpetsc.loops.flux import flux_weights
from mfpetsc.problem.mesh import Mesh
from mfpetsc.schemes.conservative.scheme import Conservative

_FACTORS = np.array([1, 2, 4, 8])
_SMEARING = 0.15
"""The share of the diffusion that upwinding may add because of that."""


def inner_mesh(scheme: Conservative, most_points: float) -> Mesh | None:
    """A finer mesh on which to solve in place of the scheme's own, if that needs one. Collective."""
    mesh, sums = scheme.grid.mesh, np.zeros((2, len(_FACTORS), scheme.grid.mesh.dimension))
    if scheme.level.geometry.cuts or not set(scheme.pieces.fast) & {
        b for own in scheme.problem.populations for b in own.drift
    }:
        return None
    for k, p in np.ndindex(*scheme.control_shape[:2]):
        model, pieces = scheme.models[p], scheme.within(k, scheme.level.initial, None)[p]
        mean = model.mean_motion(pieces)
        for piece in pieces:
            for row, motion in enumerate((model.motion(piece), mean)):
                for axis, velocity in enumerate(motion.velocity):
                    conductance, weights = scheme.steppers[p].conductance(motion, axis), scheme.cells.edge_volume[axis]
                    noise = [np.vdot(sum(flux_weights(velocity, f * conductance)), weights) / f for f in _FACTORS]
                    sums[row, :, axis] += piece.length * np.array(noise)
    scheme.team.check()
    actual, slow = scheme.team.sum(sums)
    enough = (actual <= (1 + _SMEARING) * slow) | (_FACTORS[-1] == _FACTORS)[:, None]
    factors = _FACTORS[enough.argmax(axis=0)]
    while factors.max() > 1 and mesh.size * factors.prod() > most_points:
        factors[factors.argmax()] //= 2
    return mesh.with_intervals((factors * mesh.intervals).tolist()) if factors.max() > 1 else None
