"""The minimiser of any Hamiltonian, against a fine scan of the chain's own rates and cost."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from support import session

from mfpetsc.model.term import Frozen

EFFORTS = ("A^2", "abs(A - 0.3 * x)", "abs(A)^1.5", "(A^2 - 1)^2", "sin(3 * A + x)", "-sqrt(A + 2)", "max(A, -A / 2)")
PUSHES = ("A", "A * (1 + x)", "tanh(2 * A)", "A^2 - 1")
NOISES = ("0", "0.1", "0.6", "0.3 * A")


@st.composite
def models(draw):
    names = ["a", "b"][: draw(st.integers(1, 2))]

    def sum_of(choices):
        return " + ".join(
            f"{draw(st.floats(0.2, 2)):.3f} * ({draw(st.sampled_from(choices)).replace('A', name)})" for name in names
        )

    control = {"names": names, "bounds": [[draw(st.sampled_from([-2, -0.5, 0])), 1.5] for _ in names]}
    return {
        "domain": {"bounds": [-1, 1], "points": 24},
        "time": {"horizon": 1, "steps": 2},
        "control": control | draw(st.sampled_from([{}, {"limit": 1.2}])),
        "model": {"sigma": draw(st.sampled_from(NOISES)).replace("A", "a"), "drift": sum_of(PUSHES), "initial": 1},
        "cost": {"running": f"({sum_of(EFFORTS)} + 0.1 * a^4) * rho"},
    }


@settings(max_examples=30)
@given(models(), st.integers(0, 2**16))
def test_no_point_of_a_fine_scan_is_lower(tables, seed):
    with session(tables) as opened:
        scheme, random = opened.finest, np.random.default_rng(seed)
        (x,), (model,) = scheme.grid.positions, scheme.models
        rises = scheme.rises(sum(random.normal() * np.sin(k * x + random.uniform(0, 6)) / k for k in (1, 3, 7)))
        hamiltonian = model.hamiltonian(Frozen(0.0, 0.5, scheme.couplings(scheme.level.initial)[0]))
        rates, count = np.empty((2, 1, len(x))), len(tables["control"]["names"])

        def value(control):
            effort = hamiltonian.rates(control, *rates)[0]
            return effort + rates[0, 0] * rises[0, 0] - rates[1, 0] * rises[0, 1]

        found = value(hamiltonian.best(rises, np.zeros((count, len(x))), True))
        lines = [np.linspace(*ends, (1001, 41)[count - 1]) for ends in tables["control"]["bounds"]]
        points = np.reshape(np.meshgrid(*lines), (count, -1)).T
        scan = np.array([value(point[:, None] + 0 * x) for point in points])
    assert (found <= scan.min(axis=0) + 2e-3 * np.ptp(scan, axis=0)).all()
