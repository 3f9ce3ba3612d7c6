"""The order at which the minimum converges among walls that do not follow the grid.

Each error is the root mean square over three drawn problems.

python benchmarks/cut_cells.py
"""

import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import tomli_w

import mfpetsc
from mfpetsc.arrays import Array

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import families  # type: ignore[import-not-found]

POINTS, STEPS, SEEDS = (21, 41, 81, 161), (16, 32), range(3)
SHAPES = {
    "discs": (families.ring, {}),
    "slanted walls": (families.channel, {}),
    "walls off the grid": (families.channel, {"angle": 0}),
}


def minimum(path: Path, points: int) -> float:
    """Extrapolated in time, so that the error of space remains."""
    settings = {"domain.points": [points, points], "solver.levels": 2, "solver.tolerance": 1e-6}
    coarse, fine = (mfpetsc.solve(mfpetsc.load(path, settings | {"time.steps": steps})).cost for steps in STEPS)
    return fine + (fine - coarse) / 3


def relative_errors(tables: dict[str, object], reference: Callable[[], tuple[float, float]]) -> Array:
    with TemporaryDirectory() as folder:
        (path := Path(folder, "problem.toml")).write_text(tomli_w.dumps(tables))
        return np.array([minimum(path, n) for n in POINTS]) / reference()[0] - 1


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("| shape |", *(f"{n}² |" for n in POINTS), "order |\n|" + " --- |" * (len(POINTS) + 2))
    for name, (family, options) in SHAPES.items():
        errors = np.sqrt(
            np.mean([relative_errors(*family(np.random.default_rng(k), **options)) ** 2 for k in SEEDS], 0)
        )
        order = -np.polyfit(np.log(np.array(POINTS) - 1), np.log(errors), 1)[0]
        print(f"| {name} |", *(f"{error:.1e} |" for error in errors), f"{order:.1f} |", flush=True)
