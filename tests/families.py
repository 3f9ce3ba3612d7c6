"""Seeded families of problems with exact minima. Each takes a generator, and gives tables and a way to the minimum.

Jumps lie on multiples of 0.01, and walls on those of 0.025, so that the reference grids hold them. The solver's do not.
"""

import re
from functools import partial

import numpy as np
from exact import Linear, bridge, transport

HILLY = Linear(((-1, 1),), 1, 0.5, 1, "exp(-(x + 0.3)**2 / 0.1)", "1 + cos(4 * x)")
"""Smooth but not quadratic, so that it has an error of space."""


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
    horizon = _pick(random, 2, 3)
    return _line(random, (160, 320), reference=(1500, 3000), running=running, horizon=horizon, sigma=sigma, gamma=gamma)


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
        absorbs=True,
    )
    tables = problem.tables([int(n) for n in random.integers(36, 56, 2)], int(random.integers(20, 36)))
    return tables, partial(problem.minimum, (80, 80), 150, order=4 / 3)


def smooth(random):
    running = f"{_pick(random, 0.5, 3)} * (x - {_pick(random, -0.2, 0.6)})**2"
    drift = f"{_pick(random, -0.6, 0.6)} * sin({_pick(random, 1, 4)} * x + {_pick(random, 0, 2)} * t)"
    terminal = f"{_pick(random, 0, 1)} * (1 + cos(3 * x))"
    return _line(random, running=running, terminal=terminal, drift=drift, absorbs=random.random() < 0.4)


def coarse(random):
    running = f"1 + {_pick(random, 0.3, 1)} * cos({_pick(random, 2, 6)} * x + {_pick(random, 0, 6)})"
    return _line(random, (12, 45), (2, 14), running=running, terminal=f"{_pick(random, 0, 1)} * x**2")


def _box(random, low, high, widths):
    start = _pick(random, low, high)
    return f"(x > {start}) * (x < {start + _pick(random, *widths):.2f})"


def jumps(random):
    """In the costs, the drift and the initial density."""
    data = {
        "running": f"1 + {_pick(random, -1, 2)} * {_box(random, -0.3, 0.3, (0.1, 0.5))}",
        "terminal": f"{_pick(random, 0.1, 0.8)} * (x < {_pick(random, -0.2, 0.4)})",
        "drift": f"{_pick(random, -0.6, 0.6)} * (x > {_pick(random, -0.5, 0.2)})",
        "initial": _box(random, -0.8, -0.4, (0.1, 0.4)),
    }
    return _line(random, **{key: value for key, value in data.items() if key == "running" or random.random() < 0.6})


def narrow(random):
    """A well, a barrier or a gust that is narrower than a cell."""
    place, width, kind = _pick(random, -0.4, 0.1, 3), _pick(random, 0.002, 0.008, 4), random.integers(3)
    data = {"running": f"1 + {_pick(random, -0.12, 0.2) / width:.1f} * {_bump(place, width)}"}
    if kind == 1:
        data = {"running": "(x - 0.5)**2", "drift": f"{_pick(random, -0.1, 0.1) / width:.1f} * {_bump(place, width)}"}
    if kind == 2:  # The slope of a thin ridge, whose average over any cell around it is zero.
        slope = f"{_pick(random, 0.1, 0.4) / width**2:.0f} * (x - {place}) * {_bump(place, width)}"
        data = {"running": "(x - 0.5)**2", "drift": slope}
    return _line(random, (50, 130), reference=(4000, 1200), sigma=_pick(random, 0.35, 0.5), **data)


def pulses(random):
    """Shorter than a step, in the drift or in the cost."""
    start, length = _pick(random, 0.1, 0.8), 0.01 * int(random.integers(1, 3))
    pulse = f"(t > {start}) * (t < {start + length:.2f})"
    data = {"running": "x**2", "drift": f"{_pick(random, 0.1, 0.4) / length:.1f} * {pulse}"}
    if random.random() < 0.5:
        data = {"running": f"0.5 + {_pick(random, 0.3, 1) / length:.1f} * {pulse} * (x - 0.3)**2"}
    return _line(random, steps=(12, 40), reference=(1200, 1000), horizon=1, **data)


def seasons(random):
    """With a period of about one step."""
    steps = int(random.integers(10, 24))
    wave = f"sin({2 * steps * random.choice([0.5, 1, 1, 1.3, 2])} * pi * t + {_pick(random, 0, 6)})"
    data = {"running": "x**2", "drift": f"{_pick(random, 1, 5)} * {wave}"}
    if random.random() < 0.4:
        data = {"running": f"(x - {_pick(random, 0.2, 0.6)} * {wave})**2"}
    return _line(random, steps=(steps, steps + 1), reference=(600, 2000), horizon=1, **data)


def _plane(random, points=(28, 64), **data):
    usual = {
        "horizon": _pick(random, 0.6, 1.5),
        "sigma": _pick(random, 0.3, 0.45),
        "gamma": _pick(random, 0.5, 1.2),
        "initial": f"{_bump(_pick(random, 0.2, 0.3), 0.15)} * {_bump(_pick(random, 0.3, 0.7), 0.2, 'y')}",
    }
    problem = Linear(((0, 1), (0, 1)), **usual | data)
    return problem, problem.tables([int(n) for n in random.integers(*points, 2)], int(random.integers(12, 30)))


def plane(random):
    goal = f"{_bump(_pick(random, 0.5, 0.8), 0.25)} * {_bump(_pick(random, 0.2, 0.8), 0.3, 'y')}"
    terminal = f"{_pick(random, 0, 0.4)} * (y > {0.025 * int(random.integers(12, 28)):.3f})"
    problem, tables = _plane(random, running=f"2 - {_pick(random, 1, 2)} * {goal}", terminal=terminal)
    return tables, partial(problem.minimum, (80, 80), 60)


def slit(random):
    wall, middle = 0.025 * int(random.integers(18, 24)), 0.025 * int(random.integers(14, 26))
    thickness, half = 0.0125 * int(random.integers(1, 8)), 0.0125 * int(random.integers(2, 8))
    solid = f"(x > {wall:.4f}) * (x < {wall + thickness:.4f}) * (abs(y - {middle:.3f}) > {half:.4f})"
    problem, tables = _plane(random, running=f"x < {wall:.4f}", solid=solid)
    return tables, partial(problem.minimum, (80, 80), 60, order=4 / 3)


def _embedded(line, coordinate, obstacle, points, steps):
    """A problem of one coordinate, posed in the plane among obstacles."""
    tables = line.tables(points, steps)
    for table, key in (("model", "initial"), ("cost", "running"), ("cost", "terminal")):
        tables[table][key] = re.sub(r"\bx\b", f"({coordinate})", tables[table][key])
    tables["domain"] |= {"bounds": [[-1, 1], [-1, 1]], "obstacle": obstacle}
    return tables, partial(line.minimum, (600,), 200)


def _along(random, start, end, **data):
    width, sigma = end - start, _pick(random, 0.3, 0.45)
    initial, running = _bump(start + 0.3 * width, 0.3 * width), f"1 + cos(3 * (x - {start}) / {width})"
    return Linear(((start, end),), 1, sigma, _pick(random, 0.6, 1.5), initial, running, **data)


def ring(random, points=(30, 64)):
    """Between a disc and a round wall, off the grid's centre."""
    inner, outer = _pick(random, 0.15, 0.35), _pick(random, 0.8, 0.9)
    radius = f"sqrt((x - {_pick(random, -0.08, 0.08, 3)})**2 + (y - {_pick(random, -0.08, 0.08, 3)})**2)"
    line = _along(random, inner, outer, radial=True)
    return _embedded(line, radius, f"not {inner} < {radius} < {outer}", *_grid(random, points))


def channel(random, points=(30, 64), angle=None):
    """A closed rectangle at an angle to the grid."""
    angle = _pick(random, 0.1, 1.4) if angle is None else angle
    length, width = _pick(random, 0.6, 0.8, 3), _pick(random, 0.15, 0.4, 3)
    along, across = f"x * cos({angle}) + y * sin({angle})", f"y * cos({angle}) - x * sin({angle})"
    line = _along(random, -length, length)
    return _embedded(line, along, f"abs({along}) > {length} or abs({across}) > {width}", *_grid(random, points))


def _leaving(random, bounds, **data):
    horizon, sigma, gamma = _pick(random, 2, 10, 0), _pick(random, 0.2, 0.45), _pick(random, 0.5, 1.2)
    return Linear((bounds,), horizon, sigma, gamma, running="1", absorbs=True, beta=_pick(random, 0.5, 5), **data)


def door(random):
    """An exit with a finite β over a long horizon, at the end of the line or as a region within it."""
    end = _pick(random, 0.7, 1)
    line = _leaving(random, (-1, end), initial=_bump(_pick(random, -0.5, 0.2), 0.2))
    tables = line.tables([int(random.integers(50, 200))], int(random.integers(24, 70)))
    if random.random() < 0.6:
        tables["domain"]["bounds"], tables["exits"] = [[-1, 1.1]], [{"region": f"x > {end}", "beta": line.beta}]
    return tables, partial(line.minimum, (400,), 1000)


def rim(random):
    """The same all round a disc, or at a small one in its middle."""
    inner, outer = _pick(random, 0.1, 0.3) * (random.random() < 0.5), _pick(random, 0.75, 0.9)
    radius = f"sqrt((x - {_pick(random, -0.08, 0.08, 3)})**2 + (y - {_pick(random, -0.08, 0.08, 3)})**2)"
    bounds, centre = ((-outer, -inner), -0.6) if inner else ((0, outer), 0)
    line = _leaving(random, bounds, initial=_bump(centre, _pick(random, 0.15, 0.3)), radial=True)
    tables, _ = _embedded(line, "-" * bool(inner) + radius, f"{radius} > {outer}", *_grid(random, (30, 64)))
    region = f"{radius} < {inner}" if inner else tables["domain"].pop("obstacle")
    tables["exits"] = [{"region": region, "beta": line.beta}]
    return tables, partial(line.minimum, (300,), 1000)


def _between(random, sigma, initial, final):
    return {
        "domain": {"bounds": [-1, 1], "points": int(random.integers(60, 200))},
        "time": {"horizon": 1, "steps": int(random.integers(16, 50))},
        "model": {"sigma": sigma, "initial": initial, "normalize": True, "final": final},
        "cost": {"gamma": 1},
    }


def _humps(random):
    left, right = (_bump(side * _pick(random, 0.2, 0.5), _pick(random, 0.16, 0.3)) for side in (-1, 1))
    return _bump(_pick(random, -0.35, 0.35), _pick(random, 0.18, 0.35)), f"{left} + {_pick(random, 0.5, 1.5)} * {right}"


def faint_bridge(random):
    ends, sigma = _humps(random), _pick(random, 0.04, 0.1, 3)
    return _between(random, sigma, *ends), partial(bridge, *ends, (-1, 1), sigma)


def noiseless(random):
    """Optimal transport, of smooth densities or of boxes."""
    ends = _humps(random)
    if random.random() < 0.5:
        ends = _box(random, -0.8, -0.2, (0.2, 0.5)), _box(random, -0.4, 0.3, (0.2, 0.6))
    return _between(random, 0, *ends), partial(transport, *ends, (-1, 1))


def _grid(random, points):
    return [int(n) for n in random.integers(*points, 2)], int(random.integers(12, 30))


CORPUS = {smooth: 18, wells: 8, ridge: 8, small_noise: 8, coarse: 12, jumps: 16, narrow: 12, pulses: 8, seasons: 8}
CORPUS |= {plane: 8, slit: 6, maze: 4, ring: 6, channel: 6, door: 10, rim: 6, faint_bridge: 16, noiseless: 12}
"""How many of each make up the corpus of the error bar."""


def draw(family, seed):
    return family(np.random.default_rng([seed, *family.__name__.encode()]))
