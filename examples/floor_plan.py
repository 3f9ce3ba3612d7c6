"""Draw a floor plan, and guide a crowd through its doorway to the exit.

    ∂ρ/∂t + ∇·((1 − ρ) u ρ) = (σ²/2) Δρ,    J = ½ ∫∫ (1 + γ|u|²) ρ dx dt

Writes plan.png and results/floor-plan. Takes about six seconds, and runs under mpiexec unchanged.
Prints:  converged
"""

from mpi4py import MPI
from PIL import Image, ImageDraw

import mfpetsc

if MPI.COMM_WORLD.rank == 0:
    plan = Image.new("L", (400, 200), "white")
    ImageDraw.Draw(plan).line([(200, 0), (200, 130)], fill="black", width=10)  # From the top edge down.
    plan.save("plan.png")
MPI.COMM_WORLD.barrier()

problem = mfpetsc.Problem(
    domain={"bounds": [[0, 2], [0, 1]], "points": [61, 31], "obstacle": {"file": "plan.png"}},
    exits=[{"where": "x == 2 and y > 0.6", "beta": 5}],
    time={"horizon": 3, "steps": 40},
    model={"sigma": 0.3, "selectivity": "1 - rho", "initial": "0.6 * (x < 0.6 and y > 0.4)"},
    cost={"running": "rho", "gamma": 1},
    name="floor plan",
)
solution = mfpetsc.solve(problem)
solution.save("results/floor-plan", force=True)

if MPI.COMM_WORLD.rank == 0:
    left = solution.summary["mass_exited"][0] / solution.summary["mass_initial"]
    print(f"{solution.status}: {left:.0%} get out, at a cost of {solution.cost:.3f}")
