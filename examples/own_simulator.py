"""Use a control in a simulator of your own: 2000 opinions, by Euler–Maruyama.

    dxᵢ = ((xᵢ² − 1)(mean(x) − xᵢ) + u(t, xᵢ)) dt + σ dWᵢ

Takes about three seconds.
Prints:  the opinions end near -0.5
"""

import numpy as np

import mfpetsc

solution = mfpetsc.solve(mfpetsc.load("sznajd", {"domain.points": 401, "time.steps": 100}))

random = np.random.default_rng(0)
opinions = random.choice(solution.x, 2000, p=solution.density[0] / solution.density[0].sum())
step = 0.01
for t in np.arange(0, 7, step):
    velocity = (opinions**2 - 1) * (opinions.mean() - opinions) + solution.control_at(t, opinions)
    opinions = np.clip(opinions + step * velocity + np.sqrt(0.02 * step) * random.normal(size=2000), -1, 1)

print(f"the opinions end near {opinions.mean():.1f}, with a spread of {opinions.std():.2f}")
