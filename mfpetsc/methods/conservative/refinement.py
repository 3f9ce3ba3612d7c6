"""Choose the grid on which the error should fall to a wanted size."""

import math
from dataclasses import replace

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.driver.session import Outcome
from mfpetsc.equations.conservative import Conservative
from mfpetsc.equations.scheme import Trajectory
from mfpetsc.problem.definition.schema import Specification

_MOST_GROWTH = (4.0, 2.5, 2.0)
"""By dimension, of one axis or of the steps in one round. The orders are guesses, so a round must not go far."""
_EVEN = 0.4
"""The share of the steps that is spread as before."""
_LEAST_GROWTH = 1.25
"""Less would not be worth another round."""
_AIM, _SEARCH_SHARE = 0.85, 0.1
"""The shares of the wanted error that go to the grid, and to the search."""
_ROUGH_ORDER = 1.4
_TIGHTEST = 1e-9
"""A search's tolerance, below which the actions' errors would stall it."""


def finer(scheme: Conservative, outcome: Outcome, wanted: float) -> Specification:
    """Collective."""
    problem, bar, mesh = scheme.problem, outcome.error, scheme.grid.mesh
    assert bar
    shares = np.array(bar.axes or [1 / mesh.dimension] * mesh.dimension)
    errors = np.append(shares * bar.space, bar.time)
    growth = (errors / _allowance(errors, _AIM * wanted)).clip(1) ** (1 / (2 if bar.is_smooth else _ROUGH_ORDER))
    growth = np.where(growth > 1, growth.clip(_LEAST_GROWTH, _MOST_GROWTH[mesh.dimension - 1]), 1)
    # Multiples of 4 can be halved twice.
    *intervals, steps = (
        4 * math.ceil(n * by / 4) if by > 1 else n
        for n, by in zip((*mesh.intervals, problem.steps), growth, strict=True)
    )
    times = _graded(scheme, outcome.trajectory, steps) if growth[-1] > 1 else problem.times
    tolerance = problem.solver.tolerance * min(1.0, _SEARCH_SHARE * wanted / (bar.search + 1e-300))
    solver = replace(problem.solver, tolerance=max(tolerance, min(problem.solver.tolerance, _TIGHTEST)))
    return replace(problem, mesh=mesh.with_intervals(intervals), times=times, solver=solver)


def _allowance(errors: Array, total: float) -> float:
    """The size down to which the largest errors must come, for all to sum to `total`. That takes the least work."""
    ordered = np.sort(errors)
    return float(((total - np.cumsum(ordered) + ordered) / np.arange(len(errors), 0, -1)).max())


def _graded(scheme: Conservative, trajectory: Trajectory, steps: int) -> Array:
    """Time nodes that lie close where the control changes fast, that follow fast terms, and that hold their jumps.

    A control that is constant over a step τ loses τ³ ∫ρ |∂u/∂t|², so the new steps share its cube root evenly.
    """
    control, nodes, losses = scheme.net_control(trajectory), scheme.pieces.nodes, np.zeros(len(scheme.steps) + 1)
    for k in range(1, len(scheme.steps)):
        masses = trajectory.density[k].clip(0) * scheme.cells.volume
        rates = (control[k] - control[k - 1]) / scheme.steps[k - 1 : k + 1].mean()
        losses[k] = np.vdot(masses, (rates**2).sum(axis=1))
    losses = scheme.team.sum(losses)
    losses[[0, -1]] = losses[[1, -2]]
    weights = np.cbrt(np.maximum(losses[1:], losses[:-1]))[scheme.uncut.owner] * np.diff(nodes)
    weights = _EVEN / len(weights) + (1 - _EVEN) * weights / (weights.sum() or 1)
    places, steps = np.append(0, np.cumsum(weights)), max(steps, 4 * math.ceil(len(weights) / 4))
    times = np.interp(np.linspace(0, places[-1], steps + 1), places, nodes)
    taken = {0, steps}
    for jump in scheme.schedule.jumps:
        if (nearest := int(np.abs(times - jump).argmin())) not in taken:
            times[nearest] = jump
            taken.add(nearest)
    return times
