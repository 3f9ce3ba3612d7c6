"""Follow Huggett's economy after incomes become riskier for good.

The old steady state is the start. The new one's value function is the terminal cost, so the horizon need not be long.

Run:     python examples/shock.py
Prints:  the interest rate falls
"""

import mfpetsc

grid = {"domain.bounds": [-0.15, 1.35], "domain.points": 101}
grid |= {f"populations.{who}.model.initial": 1 / 3 for who in ("poor", "rich")}
riskier = grid | {"parameters.low": 0.09, "parameters.high": 0.21}
for name, keys in (("before", grid), ("after", riskier)):
    mfpetsc.solve(mfpetsc.load("huggett", keys)).save(f"results/{name}", force=True, plots=False)
before, after = (mfpetsc.read(f"results/{name}").summary["prices"]["interest"] for name in ("before", "after"))

path = riskier | {"time.horizon": 4, "time.steps": 16, "solver.levels": 2, "prices.interest.initial": after}
for who in ("poor", "rich"):
    path[f"populations.{who}.model.initial"] = {"file": "results/before", "variable": f"{who}.density"}
    path[f"fields.value_{who}"] = {"file": "results/after", "variable": f"{who}.value"}
    path[f"populations.{who}.cost.terminal"] = f"2 * value_{who} * rho"  # J counts half of it.
transition = mfpetsc.solve(mfpetsc.load("huggett", path))
transition.save("results/shock", force=True)

first = transition.prices["interest"][0]
change = "falls" if first < before else "rises"
print(f"{transition.status}: the interest rate {change} from {before:.4f} to {first:.4f}, on its way to {after:.4f}")
