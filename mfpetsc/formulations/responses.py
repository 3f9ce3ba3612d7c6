"""Steps towards the best response, which leave a valley that the gradient cannot see out of. Collective.

They follow the straight line in density and flux, as in the conditional gradient method of Frank and Wolfe (1956).
"""

from contextlib import suppress

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.equations.conservative import Conservative
from mfpetsc.equations.flow import Flow
from mfpetsc.equations.hjb import Response, best_response
from mfpetsc.errors import BreakdownError
from mfpetsc.formulations.search import Search
from mfpetsc.solvers.line_search import Armijo, Trial
from mfpetsc.solvers.state import StallError

VACUUM = 1e-6
"""Below this share of the typical density, a mixed control is the response's."""
_LINE_SEARCH = Armijo(sufficient=0.3, trials=4, shrink=(1 / 30, 0.7))
"""It asks for nearly the best share, since a response is dear and is not soon repeated."""
_MOST_AT_FIRST, _GREAT = 5, 0.3
"""A fresh search follows up to so many responses, while each gains this share of what all have."""


def mix(scheme: Conservative, flow: Flow, control: Array, other: Flow | None, share: float, vacuum: float) -> Array:
    """The control whose density and flux lie `share` of the way from a flow to `other`, the flow of `control`.

    Where that density is below `vacuum` times the typical one, it is `control`.
    """
    mixed = np.empty(scheme.control_shape, np.float32)
    for k, (own, theirs) in enumerate(zip(flow.control, control, strict=True)):
        staying = (1 - share) * np.maximum(flow.during(k), 0)
        going = vacuum * scheme.level.typical_density + (share * np.maximum(other.during(k), 0) if other else 0)
        weight = (going / (staying + going)).astype(np.float32)
        mixed[k] = scheme.within_bounds(own + weight[:, None] * (theirs - own))
    return mixed


def respond(search: Search) -> tuple[float, Response | None]:
    """Move towards the best response if that gains more than the tolerance. Gives that gain or 0, and the response."""
    search.assess()
    if not search.scheme.system.has_responses:
        return 0.0, None
    try:
        response = best_response(search.scheme, search.flow)
        best, gain = _best_mix(search, response)
        if gain <= search.gainful:
            return 0.0, response
        objective, best = search.objective.resolved(best)
        if objective is not search.objective:
            search.move(objective.evaluate(search.flow.control), objective)
            search.assess()
            if (gain := -objective.rise(search.flow, best)) <= search.gainful:
                return 0.0, response
    except BreakdownError:  # The response may be wilder than any optimum.
        return 0.0, None
    search.refute(gain)
    if not search.is_spent:
        search.move(best, counts=True)
    return gain, response


def _best_mix(search: Search, response: Response) -> tuple[Flow, float]:
    """With its gain."""
    flow, objective = search.flow, search.objective
    best, gain = flow, 0.0
    if response.promise <= search.gainful:
        return best, gain
    whole = objective.evaluate(response.control)

    def attempt(share: float) -> Trial[None] | None:
        nonlocal best, gain
        trial = whole
        if share < 1:
            if share * response.promise / 2 <= search.gainful:
                return None
            trial = objective.evaluate(mix(search.scheme, flow, response.control, whole, share, VACUUM))
        if -(rise := objective.rise(flow, trial)) > gain:
            best, gain = trial, -rise
        return Trial(None, rise, -share * response.promise)

    with suppress(StallError):
        _LINE_SEARCH(attempt)
    return best, gain


def follow_responses(search: Search) -> None:
    """For as long as each gains much."""
    total = 0.0
    for _ in range(_MOST_AT_FIRST):
        gain = 0.0 if search.is_spent else respond(search)[0]
        total += gain
        if gain <= _GREAT * total:
            return


def settle(search: Search, reduction: float = 1.0) -> tuple[str, Response | None]:
    """Descend to where no best response gains."""
    stalls = 0
    while True:
        status = search.descend(reduction)
        stalls += status == "stalled"
        # Unless every step lowers one and the same J, best responses can gain for ever, in a circle.
        if status == "max_iterations" or (stalls > 1 and search.objective.correction):
            return status, None
        was_spent = search.is_spent
        gain, response = respond(search)
        if not gain:
            return status, response
        if was_spent:
            return "max_iterations", None
