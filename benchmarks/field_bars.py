"""The true errors of the density, the control and an output, as multiples of their bars.

The truth is the same problem on a grid that is eight times finer, or four times in 2D.

python benchmarks/field_bars.py
"""

import warnings

import numpy as np
from scipy.integrate import trapezoid

import mfpetsc

GRIDS = {
    "sznajd": ([81], 20),
    "crowd": ([61], 16),
    "mass-transfer": ([81], 20),
    "hegselmann-krause": ([121], 20),
    "traffic": ([61], 12),
    "portfolio": ([81], 10),
    "trading": ([61], 12),
    "opinions-2d": ([25, 25], 8),
}


def solved(case: str, points: list[int], steps: int, factor: int) -> mfpetsc.Solution:
    points = [factor * n if case == "traffic" else factor * (n - 1) + 1 for n in points]  # Its axis is periodic.
    settings = {"domain.points": points, "time.steps": factor * steps, "outputs.spread": "x^2 * rho"}
    return mfpetsc.solve(mfpetsc.load(case, settings))


def multiples(case: str, points: list[int], steps: int) -> list[float]:
    factor = 8 if len(points) == 1 else 4
    own, truth = solved(case, points, steps, 1), solved(case, points, steps, factor)
    coarse, space = (slice(None, None, factor),) * (1 + len(points)), tuple(range(1, 1 + len(points)))
    density, found = truth.density[coarse], own.summary
    apart = np.abs(own.density - density).sum(axis=space).max() / density[0].sum()
    squares = ((own.control - truth.control[coarse]) ** 2).sum(axis=-1) * density
    spread = own.outputs["spread"][-1] - truth.outputs["spread"][-1]
    errors = (
        apart,
        np.sqrt(trapezoid(squares, own.t, axis=0).sum() / trapezoid(density, own.t, axis=0).sum()),
        abs(spread),
    )
    bars = found["density_error"], found["control_error"], found["outputs"]["spread"]["final_error"]
    return [error / bar for error, bar in zip(errors, bars, strict=True)]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("| case | density | control | ∫x²ρ at T |\n| --- | --- | --- | --- |")
    for name, grid in GRIDS.items():
        print(f"| `{name}` |", *(f"{own:.2f} |" for own in multiples(name, *grid)), flush=True)
