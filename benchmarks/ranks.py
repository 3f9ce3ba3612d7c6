"""Predict a step's action at 1024² on many ranks, from one rank's block with the same spacing, step and stiffness.

python benchmarks/ranks.py
"""

import math

from timing import PROBLEMS, Command, execute, logged_events

STEPS, POINTS, LATENCY, BANDWIDTH = 5, 1024, 2e-6, 1e10

if __name__ == "__main__":
    print("| ranks | products | arithmetic | projected | messages | reductions | step |\n|" + " --- |" * 7)
    for ranks in (16, 64, 256, 1024):
        side = POINTS // math.isqrt(ranks)
        overrides = {
            "domain.points": [side, side],
            "domain.bounds": [[0.3, 0.3 + 2 * side / POINTS]] * 2,
            "model.initial": "1 + sin(300 * x * y)",
            "time.steps": STEPS,
            "time.horizon": 0.0375 * STEPS,
        }
        run = execute(
            Command("simulate", str(PROBLEMS / "vortex-2d.toml"), overrides, None, ("--no-plots", "-log_view"))
        )
        events = logged_events(run.output, "forward")
        products, projected = events["MatMultTranspose"][0] / STEPS, events["FNEvaluate"][1] / STEPS
        messages, reductions = (
            4 * products * (LATENCY + 8 * side / BANDWIDTH),
            products * LATENCY * math.log2(ranks),
        )
        parts = [events["MFNSolve"][1] / STEPS - projected, projected, messages, reductions]
        print(
            f"| {ranks} | {products:.0f} | " + " | ".join(f"{1000 * part:.1f}" for part in [*parts, sum(parts)]) + " |"
        )
