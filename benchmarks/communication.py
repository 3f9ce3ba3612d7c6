"""Count the products, messages and reductions of a forward step with -log_view.

python benchmarks/communication.py
"""

from timing import PROBLEMS, Command, execute, logged_events

STEPS = 5
GRIDS = (([257, 257], 4), ([513, 513], 2), ([513, 513], 4), ([1024, 1024], 2), ([65] * 3, 8), ([129] * 3, 2))

if __name__ == "__main__":
    print(
        "| grid | ranks | products | messages per rank | bytes each | reductions | ms | projected | MB per rank |\n|"
        + " --- |" * 9
    )
    for points, ranks in GRIDS:
        overrides = {
            "domain.points": points,
            "time.steps": STEPS,
            "time.horizon": 0.0375 * STEPS,
            "solver.distribute": "all",
        }
        problem = str(PROBLEMS / f"vortex-{len(points)}d.toml")
        run = execute(Command("simulate", problem, overrides, ranks, ("--no-plots", "-log_view")))
        events = logged_events(run.output, "forward")
        _, seconds, messages, length, reductions = events["MFNSolve"]
        counts = (
            events["MatMultTranspose"][0] / STEPS,
            messages / ranks / STEPS,
            length,
            reductions / STEPS,
            1000 * seconds / STEPS,
            1000 * events["FNEvaluate"][1] / STEPS,
            run.megabytes,
        )
        print(
            f"| {' × '.join(map(str, points))} | {ranks} | " + " | ".join(f"{count:.0f}" for count in counts) + " |",
            flush=True,
        )
