"""The loops of the Hamiltonian along one axis, in NumPy. `model/hamiltonian.py` gives the formulas.

Every array is contiguous and in double precision, with a few planes of a block's shape:

    control, best   the centred, the forward and the backward move
    ahead           the velocity b and the selectivity s on the face ahead, and the cell's diffusion D
    behind          b and s on the face behind
    congestion      for each of the two faces: what the upwind moves have beyond its b and s, and the share by which
                    θ narrows, of which the larger counts. One plane of zeros stands for none
    faces           area/volume of the faces ahead and behind, and the distances to the points beyond them
    rises           ψ ahead less ψ here, and ψ here less ψ behind

`blend` is δ/θ, the half-width of the zone in which an upwind move takes over from the centred one.
"""

import numpy as np

from mfpetsc.arrays import Array

_TINY = 1e-100
"""Keeps a quotient finite where its numerator is zero too."""
_LEAST_SELECTIVITY = 1e-40
"""It stands for zero, so that the effort is its limit there."""


class _Beyond:
    """The part of a push s·a that lies beyond a threshold, which is `distance` away from b."""

    def __init__(self, push: Array, distance: Array, width: Array) -> None:
        start, end = distance - width, distance + width
        self._distance, self._width = distance, width
        self._per_width = 1 / (2 * width + _TINY)
        first, last = np.clip(0, start, end), np.clip(push, start, end)
        self._middle, self._span = (first + last) / 2, last - first
        self.share = self._share(push)
        """φ."""
        self.velocity = (last - start) ** 2 * self._per_width / 2 + np.maximum(push - end, 0)
        """The integral of φ up to b + s·a."""
        self.work = (np.maximum(push, end) ** 2 - np.maximum(end, 0) ** 2) / 2
        """The integral of xφ from 0 to the push."""
        self.work += self._span * self._per_width * (self._middle * (self._middle - start) + self._span**2 / 12)

    def _share(self, push: Array | float) -> Array:
        return np.clip(0.5 + (push - self._distance) * self._per_width, 0, 1)

    def slopes(self, gain: Array, stiffness: Array) -> tuple[Array, Array, Array]:
        """Of gain·velocity + stiffness·work in the distance and in the width; and ∫ x² dφ."""
        rise = np.where(self._width > 0, self._span * self._per_width, self.share - self._share(0.0))
        spread = self._span**2 / 12
        by_distance = -gain * self.share - stiffness * rise * self._middle
        by_width = gain * self.share * (1 - self.share)
        by_width -= stiffness * rise * 2 * self._per_width * (self._middle * (self._middle - self._distance) + spread)
        return by_distance, by_width * (self._width > 0), rise * (self._middle**2 + spread)


class Moves:
    """What the three moves of each cell see. A move towards a closed face sees the other face."""

    def __init__(self, ahead: Array, behind: Array, congestion: Array, faces: Array, blend: float) -> None:
        self.openings, self.distances = faces[:2], faces[2:]
        front, back = self.openings * self.distances
        has_front, has_back = self.openings > 0
        both = front + back
        self.from_ahead = np.array([front / (both + _TINY), has_front, has_front & ~has_back])
        self.from_behind = np.array([back / (both + _TINY), has_back & ~has_front, has_back])
        self.weight = np.array([both / 2, front, back])
        self.weight[self.weight == 0] = 1
        self.velocity = self.from_ahead * ahead[0] + self.from_behind * behind[0]
        selectivity = self.from_ahead * ahead[1] + self.from_behind * behind[1]
        self.kept = np.ones(front.shape)
        if congestion.size > front.size:
            added = self.from_ahead[1:] * congestion[0, :2, None] + self.from_behind[1:] * congestion[1, :2, None]
            self.velocity[1:] += added[0]
            selectivity[1:] += added[1]
            self.kept = np.maximum(1 - congestion[:, 2].max(axis=0), 0)
        self.selectivity = np.where(np.abs(selectivity) > _LEAST_SELECTIVITY, selectivity, _LEAST_SELECTIVITY)
        self.conductances = ahead[2] / self.distances
        self.widest = 2 * self.conductances.min(axis=0)
        self.threshold = self.kept * self.widest
        self._blend = blend

    def beyond(self, control: Array, move: int, side: int) -> _Beyond:
        """A move's part beyond θ or, with a `side` of −1, beyond −θ."""
        push, threshold = side * self.selectivity[move] * control[move], self.threshold
        return _Beyond(push, threshold - side * self.velocity[move], self._blend * threshold)

    def parts(self, control: Array) -> list[_Beyond]:
        """The two that the centred move lacks, and those that are the forward and the backward move."""
        return [self.beyond(control, move, side) for move, side in PARTS]

    def gains(self, rises: Array) -> Array:
        """What a unit of each move's velocity adds to the rate at which ψ rises."""
        forward, backward = self.openings * rises
        return np.array([(forward + backward) / 2, forward, backward])


PARTS = ((0, 1), (0, -1), (1, 1), (2, -1))
"""The move and the side of each of those."""


def jump_rates(
    forward: Array,
    backward: Array,
    squares: Array,
    control: Array,
    ahead: Array,
    behind: Array,
    congestion: Array,
    faces: Array,
    blend: float,
) -> float:
    """Write the rates to both neighbours, and add the squares that the effort counts. Gives the largest speed."""
    moves = Moves(ahead, behind, congestion, faces, blend)
    above, below, onward, back = moves.parts(control)
    centred = moves.velocity[0] + moves.selectivity[0] * control[0] - above.velocity + below.velocity
    centred = np.clip(centred, -moves.threshold, moves.threshold)
    forward[...] = moves.openings[0] * (moves.conductances[0] + centred / 2 + onward.velocity)
    backward[...] = moves.openings[1] * (moves.conductances[1] - centred / 2 + back.velocity)
    works = np.array([-above.work - below.work, onward.work, back.work])
    squares += moves.weight[0] * control[0] ** 2 + (2 * moves.weight * works / moves.selectivity**2).sum(axis=0)
    return float((np.abs(centred) + onward.velocity + back.velocity).max())


def best_moves(
    best: Array,
    rises: Array,
    gamma: float,
    fastest: float,
    ahead: Array,
    behind: Array,
    congestion: Array,
    faces: Array,
    blend: float,
) -> None:
    """The moves that minimise H, at speeds |s·a| up to `fastest`."""
    moves = Moves(ahead, behind, congestion, faces, blend)
    limit = fastest / np.abs(moves.selectivity)
    np.clip(-moves.selectivity * moves.gains(rises) / (gamma * moves.weight), -limit, limit, out=best)
    best[moves.selectivity == _LEAST_SELECTIVITY] = 0


def move_weights(
    weights: Array,
    control: Array,
    paying: Array,
    ahead: Array,
    behind: Array,
    congestion: Array,
    faces: Array,
    blend: float,
) -> None:
    """κφ of each move, times `paying`."""
    moves = Moves(ahead, behind, congestion, faces, blend)
    above, below, onward, back = moves.parts(control)
    np.multiply(paying * moves.weight, [1 - above.share - below.share, onward.share, back.share], out=weights)


def coefficient_slopes(
    slopes: Array,
    by_congestion: Array | None,
    control: Array,
    rises: Array,
    paying: Array,
    ahead: Array,
    behind: Array,
    congestion: Array,
    faces: Array,
    blend: float,
) -> None:
    """The derivatives of mH in the planes of `ahead` and then of `behind`, and in those of `congestion` if wanted.

    `paying` is γm, and `rises` include m.
    """
    moves = Moves(ahead, behind, congestion, faces, blend)
    gains, stiffness = moves.gains(rises), paying * moves.weight / moves.selectivity**2
    by_velocity, by_selectivity = np.zeros((2, *control.shape))
    by_threshold = np.zeros(paying.shape)
    by_velocity[0], by_selectivity[0] = gains[0], gains[0] * control[0]
    for (move, side), part in zip(PARTS, moves.parts(control), strict=True):
        sign = 1 if move else -1
        by_distance, by_width, moment = part.slopes(side * gains[move], stiffness[move])
        by_velocity[move] -= sign * side * by_distance
        by_selectivity[move] += sign * gains[move] * part.share * control[move]
        by_selectivity[move] += sign * stiffness[move] * moment / moves.selectivity[move]
        by_threshold += sign * (by_distance + blend * by_width)
    for first, shares in ((0, moves.from_ahead), (3, moves.from_behind)):
        slopes[first] = (shares * by_velocity).sum(axis=0)
        slopes[first + 1] = (shares * by_selectivity).sum(axis=0)
    slopes[2] = gains[1] / moves.distances[0] - gains[2] / moves.distances[1]
    slopes[2] += 2 * moves.kept * by_threshold / moves.distances.max(axis=0)
    if by_congestion is not None:
        is_ahead = congestion[0, 2] >= congestion[1, 2]
        for face, shares, counts in zip(
            by_congestion, (moves.from_ahead, moves.from_behind), (is_ahead, ~is_ahead), strict=True
        ):
            face[:2] = (shares * [by_velocity, by_selectivity])[:, 1:].sum(axis=1)
            face[2] = -moves.widest * by_threshold * (counts & (moves.kept > 0))


def net_control(
    net: Array, control: Array, ahead: Array, behind: Array, congestion: Array, faces: Array, blend: float
) -> None:
    """The one control that gives the same mean velocity. If the three moves are alike, it is their value."""
    moves, alike = Moves(ahead, behind, congestion, faces, blend), np.broadcast_to(control[0], control.shape)
    net[...] = control[0]
    for move, side in PARTS[2:]:
        change = moves.beyond(control, move, side).velocity - moves.beyond(alike, move, side).velocity
        net += side * change / moves.selectivity[move] * (moves.selectivity[move] != _LEAST_SELECTIVITY)


def ramps(out: Array, rows: Array, push: Array, diffusion: Array, blend: float) -> None:
    """What equal moves with this push u and added diffusion D add to H. `model/landscape.py` explains the `rows`.

    `out` gets the value and, if it has six planes, the derivatives in u, D, uu, uD and DD. Points may have axes before
    that of the cells.
    """
    velocity, selectivity, gains, (linear, threshold, widening, bend) = rows.reshape(4, 4, -1)
    threshold = (threshold + widening * diffusion)[..., None, :] + _TINY
    velocity = velocity + selectivity * push[..., None, :]
    width = blend * threshold
    share = np.clip(0.5 + (velocity - threshold) * (0.5 / width), 0, 1)
    heights = width * share**2 + np.maximum(velocity - threshold - width, 0)
    out[0] = linear * push + bend * diffusion + (gains * heights).sum(axis=-2)
    if len(out) > 1:
        is_within = (share > 0) & (share < 1)
        bends = gains * is_within * (0.5 / width)
        across = -velocity * is_within / threshold * widening  # Φ₊ is homogeneous in v and θ.
        out[1] = linear + (gains * share * selectivity).sum(axis=-2)
        out[2] = bend + widening * (gains * share * (blend * (1 - share) - 1)).sum(axis=-2)
        out[3:] = [(bends * pair).sum(axis=-2) for pair in (selectivity**2, selectivity * across, across**2)]


def jams(
    planes: Array,
    velocities: Array,
    densities: Array,
    peak: Array,
    critical: Array,
    steepness: Array,
    is_fixed: bool,
    is_directed: bool,
    room: float,
    least: float,
) -> None:
    """`Diagram.add_jams`, whose module gives the formulas. The `peak` v(c) is zero on the edges that have none."""
    speeds, waves = np.abs(velocities) + _TINY, densities * steepness * np.abs(peak)
    is_above = (densities > critical) | (not is_fixed)
    is_congested = (peak != 0) & (is_above | (speeds < waves)).any(axis=0)
    fullness = np.maximum(densities / critical, 1) if is_fixed else 1.0
    demand = np.where(is_above, peak / fullness, velocities)
    supply = np.where(is_above, np.maximum(fullness * velocities / np.where(peak != 0, peak, 1), least), 1)
    is_reversed = (velocities * peak < 0) & (not is_directed)
    acts = np.array([peak > 0, peak < 0]) | (not is_directed)
    planes[:, 0] += (is_congested & acts) * (demand * supply[::-1] - velocities * ~is_reversed)
    factor = speeds / np.maximum(waves, speeds)
    planes[:, 1] = is_congested * np.maximum(1 - factor - room * factor[::-1], 0)
