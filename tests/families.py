"""Seeded families of problems with exact minima. Each takes a generator, and gives tables and a way to the minimum.

Jumps lie on multiples of 0.01, and walls on those of 0.025, so that the reference grids hold them. The solver's do not.
"""

from functools import partial

import numpy as np
from exact import Linear


def _pick(random, low, high, digits=2):
    return round(float(random.uniform(low, high)), digits)


def _bump(centre, width, axis="x"):
    return f"exp(-(({axis} - {centre}) / {width})**2)"


def _line(random, points=(80, 260), steps=(24, 70), reference=(1200, 300), **data):
    """On [−1, 1], with the mass on the left."""
    usual = {
        "horizon": _pick(random, 0.8, 2),
        "sigma": _pick(random, 0.25, 0.5),
        "gamma": _pick(random, 0.3, 1.5),
        "initial": _bump(_pick(random, -0.6, -0.3), _pick(random, 0.12, 0.3)),
    }
    problem = Linear(((-1, 1),), **usual | data)
    tables = problem.tables([int(random.integers(*points))], int(random.integers(*steps)))
    return tables, partial(problem.minimum, reference[:1], reference[1])


def wells(random):
    """A shallow well at hand, and a deep one where no mass goes by itself."""
    near, far = _bump(_pick(random, -0.6, -0.3), 0.2), _bump(_pick(random, 0.5, 0.8), _pick(random, 0.1, 0.2))
    running = f"4 - {_pick(random, 0.3, 1)} * {near} - {_pick(random, 3, 4)} * {far}"
    sigma, gamma = _pick(random, 0.12, 0.25), _pick(random, 0.15, 0.4)
    return _line(random, (160, 320), running=running, horizon=_pick(random, 2, 3), sigma=sigma, gamma=gamma)


def ridge(random):
    """The goal lies behind a costly stretch."""
    running = f"{_pick(random, 2, 8)} * {_bump(_pick(random, -0.1, 0.2), _pick(random, 0.08, 0.15))}"
    terminal = f"{_pick(random, 3, 6)} * (1 - {_bump(_pick(random, 0.5, 0.8), 0.25)})"
    return _line(random, (160, 320), running=running, terminal=terminal, sigma=_pick(random, 0.15, 0.35))


def small_noise(random):
    running = f"2 - {_bump(_pick(random, 0.3, 0.7), 0.3)} + {_pick(random, 0.1, 0.4)} * sin({_pick(random, 3, 8)} * x)"
    sigma = _pick(random, 0.05, 0.1)
    return _line(random, (200, 500), reference=(4000, 1500), running=running, sigma=sigma, gamma=_pick(random, 0.4, 1))


def maze(random):
    """Two partitions, with their gaps at opposite sides, before an exit."""

    def place(low, high):
        return round(0.025 * int(random.integers(low, high)), 3)

    first, second = place(12, 16), place(25, 29)
    solid = (
        f"(x > {first}) * (x < {first + 0.05:.3f}) * (y < {place(22, 30)})"
        f" + (x > {second}) * (x < {second + 0.05:.3f}) * (y > {place(10, 18)})"
    )
    problem = Linear(
        ((0, 1), (0, 1)),
        horizon=_pick(random, 2, 3),
        sigma=_pick(random, 0.2, 0.3),
        gamma=_pick(random, 0.2, 0.4),
        initial=f"{_bump(0.12, 0.1)} * {_bump(_pick(random, 0.2, 0.5), 0.15, 'y')}",
        running="1",
        solid=solid,
        beta=float(random.choice([2, np.inf])),
    )
    tables = problem.tables([int(n) for n in random.integers(36, 56, 2)], int(random.integers(20, 36)))
    return tables, partial(problem.minimum, (80, 80), 150, order=4 / 3)


def draw(family, seed):
    return family(np.random.default_rng([seed, *family.__name__.encode()]))
