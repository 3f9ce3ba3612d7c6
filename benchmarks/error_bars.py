"""Hold the error bar against exact minima, over a seeded corpus of problems.

python benchmarks/error_bars.py [FIRST_SEED [FAMILY ...]]
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import tomli_w

import mfpetsc

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import families  # type: ignore[import-not-found]


class Trial(NamedTuple):
    family: str
    bars: float
    """How many error bars lie between the result and the minimum."""
    width: float
    """The bar, as a share of the minimum."""


def trial(family: str, seed: int) -> Trial:
    tables, reference = families.draw(getattr(families, family), seed)
    with TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        (path := Path(folder, "problem.toml")).write_text(tomli_w.dumps(tables))
        solution = mfpetsc.solve(mfpetsc.load(path))
    (minimum, uncertainty), bar = reference(), solution.cost_error or np.nan
    # A bar that is narrower than the reference's own uncertainty can be held only to that.
    bars = abs(solution.cost - minimum) / np.maximum(bar, uncertainty) if solution.status == "converged" else np.inf
    print(
        f"{family} {seed}: {solution.status}, {solution.cost:.6g} ± {bar:.1e} against {minimum:.6g} "
        f"± {uncertainty:.0e}: {bars:.2f} bars, {len(solution.summary['warnings'])} warnings",
        file=sys.stderr,
    )
    return Trial(family, float(np.nan_to_num(bars, nan=np.inf)), bar / abs(minimum))


def row(name: str, trials: list[Trial]) -> str:
    bars, width = np.array([t.bars for t in trials]), np.median([t.width for t in trials])
    return f"| {name} | {len(bars)} | {np.sum(bars <= 1)} | {np.sum(bars <= 3)} | {bars.max():.1f} | {width:.2%} |"


if __name__ == "__main__":
    first = int(sys.argv[1]) if sys.argv[1:] else 0
    counts = {f.__name__: n for f, n in families.CORPUS.items() if f.__name__ in sys.argv[2:] or not sys.argv[2:]}
    draws = [(name, first + seed) for name, count in counts.items() for seed in range(count)]
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        trials = list(pool.map(trial, *zip(*draws, strict=True)))
    print("| family | problems | within 1 bar | within 3 | worst, in bars | median bar |\n|" + " --- |" * 6)
    print(*(row(name, [t for t in trials if t.family == name]) for name in counts), row("all", trials), sep="\n")
    found = np.array([t.bars for t in trials])
    sys.exit(not (np.mean(found <= 3) >= 0.98 and found.max() <= 5 and np.median([t.width for t in trials]) < 0.005))
