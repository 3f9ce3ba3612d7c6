"""A problem built in code, checked against its closed form.

    ∂ρ/∂t + ∂(uρ)/∂x = (σ²/2) ∂²ρ/∂x²,    J = ½ ∫∫ (x² + u²) ρ dx dt

The optimal control is u = −tanh(T − t) x. Takes about two seconds.
Prints:  exact 0.1075
"""

import numpy as np

import mfpetsc

sigma, horizon, variance = 0.5, 1.0, 0.14

problem = mfpetsc.Problem(
    domain={"bounds": [-3, 3], "points": 301},
    time={"horizon": horizon, "steps": 40},
    model={"sigma": sigma, "initial": lambda x: np.exp(-(x**2) / (2 * variance)), "normalize": True},
    cost={"running": lambda x, rho: x**2 * rho, "gamma": 1},
)
solution = mfpetsc.solve(problem)

exact = (variance * np.tanh(horizon) + sigma**2 * np.log(np.cosh(horizon))) / 2
print(f"cost {solution.cost:.4f} ± {solution.cost_error:.0e}, exact {exact:.4f}")
print(f"u(0, 0.5) = {solution.control_at(0, 0.5):.3f}, exact {-0.5 * np.tanh(horizon):.3f}")
