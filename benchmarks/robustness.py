"""Thirty variations of the paper's cases, with the default solver settings.

python benchmarks/robustness.py [RUNS_AT_ONCE]
"""

import sys
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from timing import Command, execute

VARIATIONS: dict[str, list[dict[str, Any]]] = {
    "sznajd": [
        {"cost.gamma": 0.01},
        {"cost.gamma": 10},
        {"model.sigma": "sqrt(0.0004)"},
        {"model.sigma": "sqrt(0.2)"},
        {"time.horizon": 1},
        {"time.horizon": 20},
        {"model.interaction": "1 - x^2"},
        {"parameters.target": 0.9},
    ],
    "hegselmann-krause": [
        {"cost.gamma": 0.01},
        {"cost.gamma": 10},
        {"model.sigma": "sqrt(0.0002)"},
        {"model.sigma": "sqrt(0.02)"},
        {"parameters.confidence": 0.5},
        {"parameters.target": 0.7, "time.horizon": 3},
        {"model.normalize": False, "model.initial": "5 + x"},
    ],
    "crowd": [
        {"cost.gamma": 0.01},
        {"cost.gamma": 10},
        {"model.sigma": "sqrt(0.0004)"},
        {"model.sigma": "sqrt(0.4)"},
        {"time.horizon": 1},
        {"model.interaction": "-5 * exp(-r^2 / 0.01)"},
        {"model.initial": "0.8 * (abs(x + 0.1) < 0.5)"},
        {"exits.0.beta": "inf", "exits.1.beta": 0.1},
    ],
    "mass-transfer": [
        {"cost.gamma": 0.01},
        {"cost.gamma": 10},
        {"model.sigma": "sqrt(0.002)"},
        {"model.sigma": "sqrt(0.2)"},
        {"time.horizon": 0.5},
        {"fields.target.value": "exp(-20 * (x - 0.6)^2)"},
        {"model.interaction": "exp(-5 * r)", "model.normalize": False},
    ],
}


def run(case: str, overrides: dict[str, Any]) -> bool:
    summary = execute(Command("run", case, overrides)).summary
    change = ", ".join(f"{key} = {value}" for key, value in overrides.items())
    error = "?" if summary["cost_error"] is None else f"{summary['cost_error']:.1e}"
    said = "; ".join(text.split(". ")[0] for text in [summary["hint"] or "", *summary["warnings"]] if text)
    print(
        f"| {case} | {change} | {summary['status']} | {summary['cost']:.5g} ± {error} | {summary['sweeps']} | {said} |",
        flush=True,
    )
    return summary["status"] == "converged"


if __name__ == "__main__":
    print("| case | change | status | cost | sweeps | hints and warnings |\n|" + " --- |" * 6)
    with ThreadPoolExecutor(int(sys.argv[1]) if sys.argv[1:] else 2) as pool:
        runs = [pool.submit(run, case, change) for case, changes in VARIATIONS.items() for change in changes]
    converged = sum(run.result() for run in runs)
    print(f"\n{converged} of {len(runs)} converged")
    sys.exit(converged < len(runs))
