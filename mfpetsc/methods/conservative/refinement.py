"""Choose the grid on which the error should fall to a wanted size."""

import math
from dataclasses import replace
from itertools import product
from typing import cast

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.driver.bars import ErrorBar
from mfpetsc.driver.session import Outcome
from mfpetsc.equations.conservative import Conservative
from mfpetsc.equations.flow import Flow
from mfpetsc.equations.scheme import Trajectory
from mfpetsc.methods.conservative.finish import halved_share
from mfpetsc.methods.conservative.inheritance import MOST_GROWTH
from mfpetsc.methods.conservative.levels import resampled
from mfpetsc.problem.definition.figures import COST
from mfpetsc.problem.definition.schema import Specification

_MOST_GROWTH = (4.0, 2.5, 2.0)
"""By dimension, of one axis or of the steps in one round. The orders are guesses, so a round must not go far."""
_EVEN = 0.4
"""The share of the steps that is spread as before."""
_LEAST_GROWTH = 1.25
"""Less would not be worth another round."""
_AIM, _SEARCH_SHARE = 0.85, 0.1
"""The shares of the wanted error that go to the grid, and to the search."""
_NEAR_AIM, _NEAR_GROWTHS = 0.92, (1, 1.15, 1.25, 1.35, 1.45, 1.55, 1.65)
"""The same share for a bar that is handed on, and so is foreseen well; and the factors that are tried."""
_WORTH_GRADING, _TRUST = 2.0, 0.5
"""The factor from which a new grading is counted on, and the power of it that is. Not all error is the control's."""
_ROUGH_ORDER = 1.4
_TIGHTEST = 1e-9
"""A search's tolerance, below which the actions' errors would stall it."""


def finer(scheme: Conservative, outcome: Outcome, wanted: float) -> Specification:
    """A little finer and graded as before, if the bar can then be handed on. Collective."""
    problem, bar, mesh = scheme.problem, outcome.error, scheme.grid.mesh
    assert bar
    counts = (*mesh.intervals, problem.steps)
    flow = cast(Flow, outcome.trajectory)
    # Substeps follow their own error, so a few more steps do not lower that.
    substeps = bar.substeps * (halved_share(flow) if problem.is_plain and set(problem.solver.accuracy) == {COST} else 1)
    allowed = _NEAR_AIM * wanted - min(bar.search, _SEARCH_SHARE * wanted) - substeps
    near = _near(replace(bar, time=bar.time - bar.substeps), counts, allowed)
    if near and outcome.status == "converged" and not problem.is_stationary:
        *intervals, steps = near
        times = resampled(problem.times, steps)
    else:
        intervals, times = _far(scheme, flow, bar, _AIM * wanted)
    tolerance = problem.solver.tolerance * min(1.0, _SEARCH_SHARE * wanted / (bar.search + 1e-300))
    solver = replace(problem.solver, tolerance=max(tolerance, min(problem.solver.tolerance, _TIGHTEST)))
    return replace(problem, mesh=mesh.with_intervals(intervals), times=times, solver=solver)


def _near(bar: ErrorBar, counts: tuple[int, ...], allowed: float) -> list[int] | None:
    """The intervals and the steps that take the least work, among those to which the bar can be handed on."""
    found = list[list[int]]()
    if not bar.orders:
        return None
    for in_space, in_time in product(_NEAR_GROWTHS, repeat=2):
        growths = [in_space] * (len(counts) - 1) + [in_time]
        grown = [2 * math.ceil(n * by / 2) if by > 1 else n for n, by in zip(counts, growths, strict=True)]
        left = bar.space * in_space ** -bar.orders[0] + bar.time * in_time ** -bar.orders[1]
        if left <= allowed and max(np.divide(grown, counts)) <= MOST_GROWTH:
            found.append(grown)
    return min(found, key=math.prod, default=None)


def _far(scheme: Conservative, trajectory: Trajectory, bar: ErrorBar, allowed: float) -> tuple[list[int], Array]:
    """The intervals, and the times. Those are graded anew if the steps make too much of the error."""
    problem, mesh = scheme.problem, scheme.grid.mesh
    shares = np.array(bar.axes or [1 / mesh.dimension] * mesh.dimension)
    errors = np.append(shares * bar.space, bar.time)
    excess = (errors / _allowance(errors, allowed)).clip(1)
    growth = excess ** (1 / (2 if bar.is_smooth else _ROUGH_ORDER))
    if excess[-1] > 1:
        weights, gain = _grading(scheme, trajectory)
        if gain > _WORTH_GRADING:  # Steps that follow a layer are of second order again.
            growth[-1] = max((excess[-1] / gain**_TRUST) ** 0.5, _LEAST_GROWTH)
    growth = np.where(growth > 1, growth.clip(_LEAST_GROWTH, _MOST_GROWTH[mesh.dimension - 1]), 1)
    # Multiples of 4 can be halved twice.
    *intervals, steps = (
        4 * math.ceil(n * by / 4) if by > 1 else n
        for n, by in zip((*mesh.intervals, problem.steps), growth, strict=True)
    )
    return intervals, _graded(scheme, weights, steps) if excess[-1] > 1 else problem.times


def _allowance(errors: Array, total: float) -> float:
    """The size down to which the largest errors must come, for all to sum to `total`. That takes the least work."""
    ordered = np.sort(errors)
    return float(((total - np.cumsum(ordered) + ordered) / np.arange(len(errors), 0, -1)).max())


def _grading(scheme: Conservative, trajectory: Trajectory) -> tuple[Array, float]:
    """By piece, its share of steps that lie close where the control changes fast; and by what factor they lose less.

    A control that is constant over a step τ loses τ³ ∫ρ |∂u/∂t|², so the new steps share its cube root evenly.
    """
    control, nodes, losses = scheme.net_control(trajectory), scheme.pieces.nodes, np.zeros(len(scheme.steps) + 1)
    for k in range(1, len(scheme.steps)):
        masses = trajectory.density[k].clip(0) * scheme.cells.volume
        rates = (control[k] - control[k - 1]) / scheme.steps[k - 1 : k + 1].mean()
        losses[k] = np.vdot(masses, (rates**2).sum(axis=1))
    losses = scheme.team.sum(losses)
    losses[[0, -1]] = losses[[1, -2]]
    roots = np.cbrt(np.maximum(losses[1:], losses[:-1]))[scheme.uncut.owner] * np.diff(nodes)
    weights = _EVEN / len(roots) + (1 - _EVEN) * roots / (roots.sum() or 1)
    return weights, float((roots**3).sum() / ((roots**3 / (len(roots) * weights) ** 2).sum() + 1e-300))


def _graded(scheme: Conservative, weights: Array, steps: int) -> Array:
    """Time nodes with these shares, that follow fast terms, and that hold their jumps."""
    nodes = scheme.pieces.nodes
    places, steps = np.append(0, np.cumsum(weights)), max(steps, 4 * math.ceil(len(weights) / 4))
    times = np.interp(np.linspace(0, places[-1], steps + 1), places, nodes)
    taken = {0, steps}
    for jump in scheme.schedule.jumps:
        if (nearest := int(np.abs(times - jump).argmin())) not in taken:
            times[nearest] = jump
            taken.add(nearest)
    return times
