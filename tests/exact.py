"""Exact minima by the Hopf–Cole transform. It shares no code with the solver.

With s = 1, a constant σ, no interaction, e = f ρ and c = g ρ, the function φ = exp(−ψ/(γσ²)) obeys the linear equation
−∂φ/∂t = DΔφ + b·∇φ − fφ/(2γσ²). Implicit Euler keeps its tiny values accurate, and is extrapolated.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import solve_banded
from scipy.sparse.linalg import splu

NAMES = {name: getattr(np, name) for name in ("exp", "sin", "cos", "sqrt", "tanh", "abs", "pi", "where")}


def values(expression, t=0.0, **coordinates):
    shape = np.broadcast_shapes(*(line.shape for line in coordinates.values()))
    return np.broadcast_to(eval(str(expression), NAMES | coordinates | {"t": t}) * 1.0, shape)


@dataclass(frozen=True)
class Linear:
    """The density has mass 1. `solid` is 2D's, and `drift`, `radial` and data that depend on t are 1D's.

    With `radial`, x is the distance from the centre of a plane. With `absorbs`, the side at the largest x is an exit.
    A finite `beta` is 1D's.
    """

    bounds: tuple
    horizon: float
    sigma: float
    gamma: float
    initial: str
    running: str = "0"
    terminal: str = "0"
    drift: str = "0"
    solid: str = "0"
    absorbs: bool = False
    radial: bool = False
    beta: float = np.inf

    def minimum(self, cells, steps, order=2):
        """Extrapolated from `cells` and twice as many, whose faces must hold every jump; and its uncertainty."""
        coarse, fine = (self._extrapolated([n * times for n in cells], steps) for times in (1, 2))
        correction = (fine[0] - coarse[0]) / (2**order - 1)
        return fine[0] + correction, abs(correction) / 4 + fine[1]

    def _extrapolated(self, cells, steps):
        one, two, four = (self._cost(cells, steps * times) for times in (1, 2, 4))
        cubic = (8 * four - 6 * two + one) / 3
        return cubic, abs(cubic - (2 * four - two)) / 4

    def _cost(self, cells, steps):
        widths = [(upper - lower) / n for (lower, upper), n in zip(self.bounds, cells, strict=True)]
        lines = [lower + (np.arange(n) + 0.5) * h for (lower, _), n, h in zip(self.bounds, cells, widths, strict=True)]
        at = dict(zip("xy", np.meshgrid(*lines, indexing="ij"), strict=False))
        heat, tau = self.gamma * self.sigma**2, self.horizon / steps
        step = (self._line_step if len(cells) == 1 else self._plane_step)(at, widths, tau)
        phi = np.exp(-values(self.terminal, **at) / (2 * heat))
        shared = 0.0
        for k in reversed(range(steps)):
            phi = step(phi, (k + 0.5) * tau)
            if not self.absorbs:  # With little noise, all of φ would underflow.
                shared -= heat * np.log(phi.max())
                phi /= phi.max()
        mass = values(self.initial, **at) * (values(self.solid, **at) == 0) * (at["x"] if self.radial else 1)
        return shared - heat * np.average(np.log(phi.clip(1e-300)), weights=mass)

    def _door(self, h):
        """The rate at which φ in the last cell is drawn to 1."""
        return self.absorbs * self.sigma**2 / (h * h)

    def _open(self, h, phi):
        """The share of that which a finite β leaves, by D ∂φ/∂n = −β φ log φ on the rim."""
        share, conductance = 0.0, self.sigma**2 / h
        for _ in range(4 if self.beta < np.inf else 0):
            rim = min(phi + share * (1 - phi), 1 - 1e-9)
            share = 1 / (1 + conductance * (rim - 1) / (self.beta * rim * np.log(rim)))
        return share or 1.0

    def _line_step(self, at, widths, tau):
        (h,), x, heat = widths, at["x"], self.gamma * self.sigma**2
        spread, varies = (
            self.sigma**2 / (2 * h * h),
            "t" in compile(f"{self.running}, {self.drift}", "", "eval").co_names,
        )

        def system(t):
            carry = (values(self.drift, t, **at) + (self.sigma**2 / (2 * x) if self.radial else 0)) / (2 * h)
            up, down = tau * (spread + carry), tau * (spread - carry)
            up[-1] = down[0] = 0
            diagonal = 1 + up + down
            decay = np.exp(-tau * values(self.running, t, **at) / (4 * heat))
            return np.array([np.roll(-up, 1), diagonal, np.roll(-down, -1)]), decay

        fixed = system(0.0)

        def step(phi, t):
            bands, decay = system(t) if varies else fixed
            bands, phi, door = bands.copy(), phi * decay, tau * self._door(h) * self._open(h, phi[-1])
            bands[1, -1] += door
            phi[-1] += door
            return solve_banded((1, 1), bands, phi, check_finite=False) * decay

        return step

    def _plane_step(self, at, widths, tau):
        free = values(self.solid, **at) == 0
        numbers, links = np.arange(free.size).reshape(free.shape), 0
        for h, ours, next_ in zip(widths, (np.s_[:-1], np.s_[:, :-1]), (np.s_[1:], np.s_[:, 1:]), strict=True):
            rates = (free[ours] & free[next_]).ravel() * self.sigma**2 / (2 * h * h)
            links += sparse.coo_matrix((rates, (numbers[ours].ravel(), numbers[next_].ravel())), (free.size,) * 2)
        links, door = links + links.T, np.zeros(free.shape)
        door[-1] = tau * self._door(widths[0])
        matrix = sparse.diags(1 + tau * np.ravel(links.sum(axis=1)) + door.ravel()) - tau * links
        factors = splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        decay = np.exp(-tau * values(self.running, **at) / (4 * self.gamma * self.sigma**2))
        return lambda phi, _: factors.solve((phi * decay + door).ravel()).reshape(free.shape) * decay

    def tables(self, points, steps):
        """The same problem, for the solver."""
        tables = {
            "domain": {"bounds": [list(pair) for pair in self.bounds], "points": list(points)},
            "time": {"horizon": self.horizon, "steps": steps},
            "model": {"sigma": self.sigma, "initial": self.initial, "normalize": True},
            "cost": {"running": f"({self.running}) * rho", "terminal": f"({self.terminal}) * rho", "gamma": self.gamma},
        }
        if self.drift != "0":
            tables["model"]["drift"] = self.drift
        if self.solid != "0":
            tables["domain"]["obstacle"] = self.solid
        if self.absorbs:
            tables["exits"] = [
                {"where": f"x == {self.bounds[0][1]}", "beta": self.beta if self.beta < np.inf else "inf"}
            ]
        return tables


def transport(initial, final, bounds):
    """½ W₂² between two densities on a line, from their quantiles."""
    x = np.linspace(*bounds, 200_001)
    shares = (np.arange(100_000) + 0.5) / 100_000
    masses = (np.cumsum(values(density, x=x)) for density in (initial, final))
    start, end = (x[np.searchsorted(mass, shares * mass[-1])] for mass in masses)
    return np.mean((end - start) ** 2) / 2, 1e-6


def bridge(initial, final, bounds, sigma):
    """Schrödinger's bridge between walls, for γ = T = 1, by Sinkhorn's iteration on the heat kernel's images."""
    (lower, upper), count = bounds, 500
    x = lower + (np.arange(count) + 0.5) * (upper - lower) / count
    images = np.array([-((x[:, None] - other) ** 2) / (2 * sigma**2) for other in (x, 2 * lower - x, 2 * upper - x)])
    logarithm = np.logaddexp.reduce(images)
    logarithm -= np.logaddexp.reduce(logarithm, axis=1)[:, None]
    start, end = (np.maximum(mass := values(density, x=x), 1e-30) / mass.sum() for density in (initial, final))
    plan = np.zeros(logarithm.shape)
    for _ in range(300):  # Each round absorbs its scalings, which would overflow.
        kernel, columns = np.exp(logarithm + plan), np.ones(count)
        for _ in range(100):
            rows = start / (kernel @ columns + 1e-100)
            columns = end / (rows @ kernel + 1e-100)
            if max(rows.max(), columns.max()) > 1e30:
                break
        plan += np.log(rows)[:, None] + np.log(columns)
        if np.abs((kernel @ columns) * rows - start).sum() < 1e-9:
            return sigma**2 * np.sum(np.exp(logarithm + plan) * (plan - np.log(start)[:, None])), 1e-7
    raise AssertionError("Sinkhorn's iteration has not converged")
