"""Test the gradient: J(u + εd) − J(u) − ε⟨∂J/∂u, d⟩ must fall like ε²."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mfpetsc.driver.method import Method, Task
from mfpetsc.driver.observer import Observer
from mfpetsc.driver.session import Session
from mfpetsc.equations.scheme import Scheme
from mfpetsc.equations.waves import smooth_control
from mfpetsc.parallel.team import Team

THRESHOLD = 1e-5
_STEPS = (1e-1, 1e-2, 1e-3, 1e-4)
_SHORT_STEPS = (1e-5, 1e-6)
"""Without noise, J has a kink wherever a velocity changes its sign. These are tried if the others step over some."""


@dataclass(frozen=True)
class TaylorTest:
    """`error` is the least relative difference between `slope` and a central difference."""

    slope: float
    error: float
    rows: list[tuple[object, ...]]


def taylor_test(problem: Task, team: Team, observer: Observer) -> TaylorTest:
    """At a control near `control.initial`, on the problem's own grid. J has a kink at `keep_inside`, so that is off."""
    method, own = problem.method, problem.specification
    free = [replace(each, controls=replace(each.controls, keep_inside=False)) for each in own.populations]
    problem = replace(problem, specification=replace(own, populations=tuple(free)))
    with Session(problem, method.scheme(), team, observer) as session, team.watching(observer.stop_reason):
        return examine(method, session.finest)


def examine(method: Method[Any], scheme: Scheme) -> TaylorTest:
    team, control = scheme.team, scheme.inside(scheme.initial_control() + smooth_control(scheme, 0))
    cost, derivative = method.linearise(scheme, control)
    base = cost(control)
    # A direction along which J happens to be level would test nothing.
    slopes = {seed: team.sum(float(np.vdot(derivative, smooth_control(scheme, seed)))) for seed in (1, 2, 3)}
    seed = max(slopes, key=lambda seed: abs(slopes[seed]))
    direction, slope = smooth_control(scheme, seed), slopes[seed]
    rows: list[tuple[object, ...]] = []
    errors, previous = list[float](), 0.0
    for step in (*_STEPS, *_SHORT_STEPS):
        if step in _SHORT_STEPS and min(errors) < THRESHOLD / 10:
            break
        above, below = (cost(control + sign * step * direction) for sign in (1, -1))
        remainder, central = abs(above - base - step * slope), (above - below) / (2 * step)
        order = f"{math.log10(previous / remainder):.2f}" if previous and remainder else None
        errors.append(abs(central - slope) / (abs(slope) or 1))
        rows.append((step, f"{remainder:.3e}", order, f"{central:.9g}", f"{errors[-1]:.1e}"))
        previous = remainder
    return TaylorTest(slope, min(errors), rows)
