"""Test the gradient: J(u + εd) − J(u) − ε⟨∂J/∂u, d⟩ must fall like ε²."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mfpetsc.driver.method import Task
from mfpetsc.driver.observer import Observer
from mfpetsc.driver.session import Session
from mfpetsc.optimize.objective import Objective
from mfpetsc.parallel.team import Team
from mfpetsc.schemes.base import Scheme
from mfpetsc.schemes.waves import smooth_control

THRESHOLD = 1e-5


@dataclass(frozen=True)
class TaylorTest:
    """`error` is the least relative difference between `slope` and a central difference."""

    slope: float
    error: float
    rows: list[tuple[object, ...]]


def taylor_test(problem: Task, team: Team, observer: Observer) -> TaylorTest:
    """At a control near `control.initial`, on the problem's own grid. Collective."""
    method = problem.method
    with Session(problem, method.scheme(), team, observer) as session, team.watching(observer.stop_reason):
        return examine(session.finest, method.objective(session.finest))


def examine(scheme: Scheme, objective: Objective[Any]) -> TaylorTest:
    team = scheme.team
    base = objective.forward(scheme.initial_control() + smooth_control(scheme, 0))
    derivative = objective.backward(base).derivative
    # A direction along which J happens to be level would test nothing.
    slopes = {seed: team.sum(float(np.vdot(derivative, smooth_control(scheme, seed)))) for seed in (1, 2, 3)}
    seed = max(slopes, key=lambda seed: abs(slopes[seed]))
    direction, slope = smooth_control(scheme, seed), slopes[seed]
    rows: list[tuple[object, ...]] = []
    errors, previous = [], 0.0
    for step in (1e-1, 1e-2, 1e-3, 1e-4):
        above, below = (objective.forward(base.control + sign * step * direction).cost for sign in (1, -1))
        remainder, central = abs(above - base.cost - step * slope), (above - below) / (2 * step)
        order = f"{math.log10(previous / remainder):.2f}" if previous and remainder else None
        errors.append(abs(central - slope) / (abs(slope) or 1))
        rows.append((step, f"{remainder:.3e}", order, f"{central:.9g}", f"{errors[-1]:.1e}"))
        previous = remainder
    return TaylorTest(slope, min(errors), rows)
