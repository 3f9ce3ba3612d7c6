"""The loops of the Hamiltonian along one axis, in NumPy. `model/hamiltonian.py` gives the formulas.

Every array is contiguous and in double precision, with a few planes of a block's shape:

    control, best   the centred, the forward and the backward move
    ahead           the velocity b and the selectivity s on the face ahead, and the cell's diffusion D
    behind          b and s on the face behind
    faces           area/volume of the faces ahead and behind, and the distances to the points beyond them
    rises           ψ ahead less ψ here, and ψ here less ψ behind
"""

import numpy as np

from mfpetsc.arrays import Array

_TINY = 1e-100
"""Keeps a quotient finite where its numerator is zero too."""


class _Moves:
    """What the three moves of each cell see. A move towards a closed face sees the other face."""

    def __init__(self, ahead: Array, behind: Array, faces: Array) -> None:
        self.openings, self.distances = faces[:2], faces[2:]
        front, back = self.openings * self.distances
        has_front, has_back = self.openings > 0
        both = front + back
        self.from_ahead = np.array([front / (both + _TINY), has_front, has_front & ~has_back])
        self.from_behind = np.array([back / (both + _TINY), has_back & ~has_front, has_back])
        self.weight = np.array([both / 2, front, back])
        self.weight[self.weight == 0] = 1
        self.velocity = self.from_ahead * ahead[0] + self.from_behind * behind[0]
        self.selectivity = self.from_ahead * ahead[1] + self.from_behind * behind[1]
        self.conductances = ahead[2] / self.distances
        self.threshold = 2 * self.conductances.min(axis=0)

    def clipped(self, control: Array | float) -> tuple[Array, Array]:
        """b + s·a within each move's range, and whether it lies there anyway."""
        centred, forward, backward = self.velocity + self.selectivity * control
        limit = self.threshold
        values = [np.clip(centred, -limit, limit), np.maximum(forward, limit), np.minimum(backward, -limit)]
        return np.array(values), np.array([np.abs(centred) <= limit, forward > limit, backward < -limit])

    def slopes(self, rises: Array) -> Array:
        """What a unit of each move's velocity adds to the rate at which ψ rises."""
        forward, backward = self.openings * rises
        return np.array([(forward + backward) / 2, forward, backward])


def jump_rates(
    forward: Array, backward: Array, squares: Array, control: Array, ahead: Array, behind: Array, faces: Array
) -> float:
    """Write the rates to both neighbours, and add the squares that the effort counts. Gives the largest speed."""
    moves = _Moves(ahead, behind, faces)
    steered, acts = moves.clipped(control)
    idle, idle_acts = moves.clipped(0.0)
    onward, back = steered[1] - moves.threshold, -steered[2] - moves.threshold
    forward[...] = moves.openings[0] * (moves.conductances[0] + steered[0] / 2 + onward)
    backward[...] = moves.openings[1] * (moves.conductances[1] - steered[0] / 2 + back)
    partial = (steered - idle) * (steered + idle - 2 * moves.velocity) / (moves.selectivity**2 + _TINY)
    squares += (moves.weight * np.where(acts & idle_acts, control**2, partial)).sum(axis=0)
    return float((np.abs(steered[0]) + onward + back).max())


def best_moves(
    best: Array, rises: Array, ahead: Array, behind: Array, faces: Array, gamma: float, fastest: float
) -> None:
    """The moves that minimise H, at speeds |s·a| up to `fastest`."""
    moves = _Moves(ahead, behind, faces)
    limit = fastest / (np.abs(moves.selectivity) + _TINY)
    np.clip(-moves.selectivity * moves.slopes(rises) / (gamma * moves.weight), -limit, limit, out=best)


def move_weights(weights: Array, control: Array, target: Array, ahead: Array, behind: Array, faces: Array) -> None:
    """Each move's weight in the effort, times the share of the way to `target` on which it acts."""
    moves = _Moves(ahead, behind, faces)
    start, acts = moves.clipped(control)
    end, end_acts = moves.clipped(target)
    way = np.abs(moves.selectivity * (target - control))
    share = np.where(acts & end_acts, 1.0, np.abs(end - start) / (way + _TINY))
    np.multiply(moves.weight, np.minimum(share, 1), out=weights)


def coefficient_slopes(
    slopes: Array, control: Array, rises: Array, paying: Array, ahead: Array, behind: Array, faces: Array
) -> None:
    """The derivatives of mH in the planes of `ahead`, and then of `behind`. `paying` is γm, and `rises` include m."""
    moves = _Moves(ahead, behind, faces)
    steered, acts = moves.clipped(control)
    idle, _ = moves.clipped(0.0)
    gains = moves.slopes(rises)
    per_square = 1 / (moves.selectivity**2 + _TINY)
    stiffness = paying * moves.weight * per_square
    # How far b is from the end of the range at which the move is held, with the control and without.
    held, idly_held = np.where(acts, 0, steered - moves.velocity), idle - moves.velocity
    by_end = stiffness * (held - idly_held)
    by_velocity = acts * gains - by_end
    by_selectivity = acts * gains * control - by_end * (held + idly_held) * moves.selectivity * per_square
    side = np.sign(moves.velocity[0] + moves.selectivity[0] * control[0])
    by_threshold = side * ~acts[0] * gains[0]
    by_threshold += stiffness[0] * (side * held[0] - np.sign(moves.velocity[0]) * idly_held[0])
    by_threshold += by_end[1] - acts[1] * gains[1] - by_end[2] + acts[2] * gains[2]
    for first, shares in ((0, moves.from_ahead), (3, moves.from_behind)):
        slopes[first] = (shares * by_velocity).sum(axis=0)
        slopes[first + 1] = (shares * by_selectivity).sum(axis=0)
    slopes[2] = gains[1] / moves.distances[0] - gains[2] / moves.distances[1]
    slopes[2] += 2 * by_threshold / moves.distances.max(axis=0)


def net_control(control: Array, ahead: Array, behind: Array, faces: Array) -> Array:
    """The one control that gives the same mean velocity. If the three moves are alike, it is their value."""
    moves = _Moves(ahead, behind, faces)
    beyond = (moves.clipped(control)[0] - moves.clipped(control[0])[0]) * moves.selectivity
    return control[0] + (beyond / (moves.selectivity**2 + _TINY)).sum(axis=0)
