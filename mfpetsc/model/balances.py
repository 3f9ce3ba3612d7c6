"""The terms that are one number, and must vanish: what a price clears, and at rest a state's rate. Collective."""

from collections.abc import Sequence

import numpy as np

from mfpetsc.arrays import Array, Values
from mfpetsc.errors import BreakdownError
from mfpetsc.problem.expressions.calculus import differentiate, evaluate
from mfpetsc.problem.expressions.terms import Term
from mfpetsc.space.couplings import Coupling


def imbalances(terms: Sequence[Term], time: float, coupling: Coupling) -> tuple[Array, Array]:
    """Their values, and for each the size that it would have if neither its summands nor its integrals cancelled."""
    values, sizes = np.zeros((2, len(terms)))
    for row, term in enumerate(terms):
        names = sorted(term.names - {"t"})
        variables: dict[str, Values] = {"t": time} | {name: np.asarray(coupling[name], float) for name in names}
        values[row] = evaluate(term.node, variables)
        if not np.isfinite(values[row]):
            place = "".join(f", {name.split()[0]} = {float(variables[name]):.3g}" for name in names)
            raise BreakdownError(f"{term.label}: it is not finite at t = {time:.6g}{place}. Guard it with max or where")
        parts = [abs(float(differentiate(term.node, variables, name)[1])) * coupling.gross(name) for name in names]
        sizes[row] = max(np.nan_to_num(parts, posinf=0).sum(), abs(values[row]))
    return values, sizes
