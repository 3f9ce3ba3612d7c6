"""Linear-quadratic games, bridges and agents with inertia, with their costs. It shares no code with the solver."""

import numpy as np
from scipy.integrate import quad, solve_bvp, solve_ivp


def _integrate(slope, span, start):
    return solve_ivp(slope, span, start, rtol=1e-11, atol=1e-13, dense_output=True).sol


def gaussian(mean, variance, axis="x"):
    return f"exp(-({axis} - {mean})^2 / {2 * variance})"


def systemic_risk(points, steps, a=1.0, q=1.0, epsilon=10.0, c=0.0, sigma=1.0, horizon=1.0, variance=0.09):
    """R. Carmona, J.-P. Fouque and L.-H. Sun, Mean field games and systemic risk, arXiv:1308.2172.

    A bank's reserve has the drift a(m − x) + α, and it pays ½α² − qα(m − x) + ½ε(m − x)², and ½c(m − x)² at the end.
    With u = α − q(m − x), the equilibrium is u = η(t)(m − x). Gives the tables, the cost and η.
    """
    rate, weight = a + q, epsilon - q**2
    root = np.sqrt(rate**2 + weight)

    def eta(t):
        slope = np.tanh(root * (horizon - t))
        return (c * root + (weight - rate * c) * slope) / (root + (rate + c) * slope)

    tables = {
        "domain": {"bounds": [-2.5, 3.5], "points": points},
        "time": {"horizon": horizon, "steps": steps},
        "integrals": {"m": "xo"},
        "model": {"sigma": sigma, "drift": f"{rate} * (m - x)", "initial": gaussian(0.5, variance), "normalize": True},
        "cost": {
            "running": f"{weight} * (m - x)^2 * rho",
            "terminal": f"{c} * (m - x)^2 * rho",
            "gamma": 1,
            "game": True,
        },
    }
    return tables, (eta(0) * variance + sigma**2 * quad(eta, 0, horizon)[0]) / 2, eta


def chase(points, steps, game, targets=(0.8, -0.6), weights=(1.5, -0.3), drags=(0.4, -0.2), gammas=(1.0, 0.6)):
    """Two populations. Each pays (x − target)² + weight (x − m′)², and drifts by drag m′, for the other's mean m′.

    Gives the tables and each one's cost. The spread obeys a Riccati equation, and the means a boundary value problem.
    """
    names, starts, sigmas, variance, horizon = ("one", "two"), np.array([0.6, -0.1]), (0.6, 0.5), 0.09, 1.0
    target, weight, drag, gamma = (np.array(v, float)[:, None] for v in (targets, weights, drags, gammas))

    def slope(_, state):
        mean, price = state[:2], state[2:]
        push = mean - target + weight * (mean - mean[::-1])
        if not game:
            push = push + weight[::-1] * (mean - mean[::-1]) + (drag * price)[::-1]
        return np.vstack([drag * mean[::-1] - price / gamma, -push])

    times = np.linspace(0, horizon, 41)
    path = solve_bvp(slope, lambda a, b: np.r_[a[:2] - starts, b[2:]], times, np.zeros((4, 41)), tol=1e-9).sol

    def cost(p):
        def paid(t):
            mean, price = path(t).reshape(2, 2)
            return (mean[p] - targets[p]) ** 2 + weights[p] * (mean[p] - mean[1 - p]) ** 2 + price[p] ** 2 / gammas[p]

        riccati = _integrate(lambda _, y: [1 + weights[p] - y[0] ** 2 / gammas[p], y[0]], (0, horizon), [0, 0])
        return (riccati(horizon) @ [variance, sigmas[p] ** 2] + quad(paid, 0, horizon)[0]) / 2

    populations = {
        name: {
            "model": {
                "sigma": sigmas[p],
                "drift": f"{drags[p]} * m_{names[1 - p]}",
                "initial": gaussian(starts[p], variance),
                "normalize": True,
            },
            "cost": {
                "running": f"((x - {targets[p]})^2 + {weights[p]} * (x - m_{names[1 - p]})^2) * rho",
                "gamma": gammas[p],
            },
        }
        for p, name in enumerate(names)
    }
    tables = {
        "domain": {"bounds": [-3, 3.4], "points": points},
        "time": {"horizon": horizon, "steps": steps},
        "integrals": {f"m_{name}": {"kernel": "xo", "of": name} for name in names},
        "cost": {"game": game},
        "populations": populations,
    }
    return tables, np.array([cost(0), cost(1)])


def bridge(points, steps, sigma=0.5, shift=1.5, variances=(0.09, 0.16), gamma=1.0):
    """Between two Gaussians in unit time, along each axis. The cost is γσ² times the least relative entropy."""
    a, b = variances
    axes, noise = "xyz"[: len(points)], sigma**2
    covariance = (np.sqrt(4 * a * b + noise**2) - noise) / 2
    entropy = -noise * (1 + np.log(covariance / a)) if noise else 0.0
    tables = {
        "domain": {"bounds": [[-2.4, 2.8]] * len(axes), "points": list(points)},
        "time": {"horizon": 1, "steps": steps},
        "model": {
            "sigma": sigma,
            "initial": " * ".join(gaussian(-shift / 2, a, axis) for axis in axes),
            "normalize": True,
            "final": " * ".join(gaussian(shift / 2, b, axis) for axis in axes),
        },
        "cost": {"gamma": gamma},
    }
    return tables, gamma * len(axes) * (shift**2 + a + b - 2 * covariance + entropy) / 2


def inertia(points, steps, sigma=0.6, gamma=0.25, horizon=1.0, variance=0.04):
    """x is a position and y its velocity. Agents start near (1, 0) and pay x²."""
    drift = np.array([[0.0, 1.0], [0.0, 0.0]])

    def riccati(_, y):
        k = y[:4].reshape(2, 2)
        return [*(np.diag([1.0, 0.0]) + drift.T @ k + k @ drift - np.outer(k[1], k[1]) / gamma).ravel(), k[1, 1]]

    *k, noise = _integrate(riccati, (0, horizon), np.zeros(5))(horizon)
    tables = {
        "domain": {"bounds": [[-1, 2.5], [-3, 2]], "points": list(points)},
        "time": {"horizon": horizon, "steps": steps},
        "model": {
            "sigma": [0, sigma],
            "selectivity": [0, 1],
            "drift": ["y", "0"],
            "initial": f"{gaussian(1, variance)} * {gaussian(0, variance, 'y')}",
            "normalize": True,
        },
        "cost": {"running": "x^2 * rho", "gamma": gamma},
    }
    return tables, (k[0] + variance * (k[0] + k[3]) + sigma**2 * noise) / 2


def torus_game(nu, points=96):
    """The stationary state of the built-in case: its cost per unit of time, λ.

    With ρ = φ², it is the ground state of −ν²Δφ + (V + φ⁴)φ = λφ. A spectral gradient flow finds that.
    """
    x, y = np.meshgrid(*[2 * np.pi * np.arange(points) / points] * 2)
    waves = (2 * np.pi * nu * np.fft.fftfreq(points, 1 / points)) ** 2
    kinetic, landscape, phi = np.add.outer(waves, waves), -(np.sin(x) + np.cos(2 * x) + np.sin(y)), np.ones(x.shape)
    for _ in range(3000):
        pushed = np.fft.ifft2(kinetic * np.fft.fft2(phi)).real + (landscape + phi**4) * phi
        value = np.mean(pushed * phi)
        phi -= np.fft.ifft2(np.fft.fft2(pushed - value * phi) / (20 + kinetic)).real
        phi /= np.sqrt(np.mean(phi**2))
    return value


def parabola(points, steps, game=True, crowding=1.0, horizon=1.5, width=0.5):
    """Agents without noise gather at 0 and dislike crowding. The density stays a parabola in each coordinate.

    Its mean m and its half-width w obey the Euler–Lagrange equations of one agent. Gives the tables and J.
    """
    dimension = len(points)
    peak, spread, square = ((3 / 4, 1 / 5, 3 / 5), (2 / np.pi, 1 / 3, 4 / (3 * np.pi)))[dimension - 1]
    felt = crowding * (1 if game else 2)

    def slope(_, y):
        return [y[2], y[3], y[0], y[1] - 2 * felt * peak / y[1] ** (dimension + 1)]

    times = np.linspace(0, horizon, 801)
    ends = lambda start, end: [start[0] + 0.6, start[1] - width, *end[2:]]  # noqa: E731
    mean, half, *speeds = solve_bvp(
        slope, ends, times, np.outer([0, 1, 0, 0], 1 + 0 * times), tol=1e-8, max_nodes=10**5
    ).sol(times)
    paid = (mean**2 + speeds[0] ** 2 + spread * (half**2 + speeds[1] ** 2)) / 2 + crowding * square / half**dimension
    across = " + y^2" * (dimension - 1)
    tables = {
        "domain": {"bounds": [[-1.8, 1.5], [-1.4, 1.4]][:dimension], "points": list(points)},
        "time": {"horizon": horizon, "steps": steps},
        "model": {"sigma": 0, "initial": f"max({width**2} - ((x + 0.6)^2{across}), 0)", "normalize": True},
        "cost": {"running": f"(x^2{across} + {2 * crowding} * rho) * rho", "gamma": 1, "game": game},
    }
    return tables, np.trapz(paid, times)
