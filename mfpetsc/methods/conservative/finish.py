"""What is left to do on the problem's own grid once its search has settled. Collective."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.driver.bars import ErrorBar, shortfall
from mfpetsc.equations.flow import Flow
from mfpetsc.equations.fokker_planck import TIGHT
from mfpetsc.equations.hjb import Response
from mfpetsc.errors import BreakdownError
from mfpetsc.formulations.responses import VACUUM, mix
from mfpetsc.formulations.search import Search

_WIDE_VACUUM = 1e-3
"""The share of the typical density below which the control becomes the best response, if J allows that."""
_LEFT_BY_HALVING = 1 / 3
"""The share of the substeps' error. It is a quarter at second order, and a jam has a lower one."""
_MOST_ROUNDS = 2
_MANY_MORE = 1.5
"""The factor of substeps from which another descent may end elsewhere."""
_GREAT_CHANGE = (10, 0.01)
"""A change of J calls for one if it exceeds both so many tolerances and this share of the effort."""


def last_step(search: Search) -> Array | None:
    """The control after one more step, if that is safe without a line search. A sweep is due anyway."""
    if search.is_spent or search.assess() > search.enough:
        return None
    assert search.state.plan
    control = search.state.stepped(search.state.plan.step, out=search.state.plan.step)
    search.move(search.flow)  # Its plan is written over.
    return control


def fill_vacuum(search: Search, response: Response, stepped: Array | None) -> None:
    """Where there is hardly any mass, J says little of the control. Take the best response there.

    The `stepped` control is tried first in place of the search's own.
    """
    own = search.flow.control
    search.move(search.flow)  # The sweeps below need the room of its plan.
    for control, vacuum in ((stepped, _WIDE_VACUUM), (own, _WIDE_VACUUM), (own, VACUUM)):
        if control is None:
            continue
        with suppress(BreakdownError):
            mixed = mix(search.scheme, replace(search.flow, control=control), response.control, None, 0.0, vacuum)
            filled = search.objective.evaluate_exactly(mixed)
            if _is_as_good(search, filled):
                search.gap += max(_loss(search, filled), 0) if search.goal.is_stationary else 0
                search.move(filled)
                return
            del filled, mixed


def inherit_adjoint(flow: Flow, settled: Flow, response: Response) -> None:
    """From the flow before the last step, less what agents gain by the best response. That spares a backward sweep."""
    assert settled.adjoint is not None
    flow.adjoint = settled.adjoint - response.gains.clip(0)
    flow.feedback, flow.effort, flow.haste = settled.feedback, settled.effort, settled.haste


def _loss(search: Search, other: Flow) -> float:
    objective = search.objective
    return objective.rise(search.flow, other) + objective.shortfall(other) - objective.shortfall(search.flow)


def _is_as_good(search: Search, other: Flow) -> bool:
    if not search.is_feasible(other):
        return False
    if search.goal.is_stationary:
        return _loss(search, other) <= max(search.gap, search.noise)
    return bool(np.abs(other.costs - search.flow.costs).sum() <= search.error / 4 + search.noise)


@dataclass(frozen=True)
class Mended:
    """`costs` are those with the search's own substeps, and `error` is what the substeps may add to them."""

    status: str
    costs: Array
    error: float = 0.0
    has_descended: bool = False


def mend_substeps(search: Search, reduction: float) -> Mended:
    """End a search with its control's own substeps, whatever earlier ones needed, so that J can be reproduced.

    If those are more, and change J much, it first descends again.
    """
    for rounds in range(_MOST_ROUNDS + 1):
        searched = search.flow
        flow = search.scheme.forward(searched.control, searched)
        change = abs(float(search.objective.costs(flow).sum() - search.costs.sum()))
        counts = np.maximum(flow.schedule.counts, searched.schedule.counts)
        is_great = _is_great(search, change)
        if is_great and search.is_unstable(flow):
            return _mend_by_leap(search, flow, reduction)
        if rounds == _MOST_ROUNDS or not is_great or counts.sum() < _MANY_MORE * len(searched.schedule):
            break
        search.move(searched, replace(search.objective, schedule=searched.schedule.with_counts(counts)))
        search.resolve()
        if (status := search.descend(reduction)) != "converged":
            return Mended(status, search.costs, has_descended=True)
    mended = Mended("converged", search.costs, max(flow.substep_error, change), rounds > 0)
    search.move(flow, replace(search.objective, schedule=flow.schedule))
    return mended


def halved_share(flow: Flow) -> float:
    """Of the error of its substeps, what `with_halved_substeps` can leave."""
    return _LEFT_BY_HALVING if flow.rival and len(flow.rival[0].schedule) > len(flow.schedule) else 1.0


def _narrowed(flow: Flow, bar: ErrorBar) -> ErrorBar:
    left = _LEFT_BY_HALVING * flow.substep_error
    return bar if halved_share(flow) == 1 else replace(bar, time=bar.time - bar.substeps + left, substeps=left)


def can_suffice(search: Search, bar: ErrorBar, may_halve: bool) -> bool:
    """Whether the bar meets `solver.accuracy`, as it is or after `with_halved_substeps`."""
    flow, accuracy = search.flow, search.scheme.problem.solver.accuracy
    return shortfall(accuracy, flow.cost, _narrowed(flow, bar) if may_halve else bar)[1] <= 1


def with_halved_substeps(search: Search, bar: ErrorBar) -> ErrorBar:
    """Move to the flow with twice the substeps, if that alone can meet `solver.accuracy`. Gives the bar of the end.

    What the control then loses counts in the bar, so the search goes on only until that is narrow enough.
    """
    flow, accuracy = search.flow, search.scheme.problem.solver.accuracy
    narrowed = _narrowed(flow, bar)
    if not flow.rival or not shortfall(accuracy, flow.cost, narrowed)[1] <= 1 < shortfall(accuracy, flow.cost, bar)[1]:
        return bar
    precision = replace(search.objective.precision, forward=TIGHT)
    objective, gap = replace(search.objective, schedule=flow.rival[0].schedule, precision=precision), search.gap
    flow.rival = None
    search.move(objective.evaluate(flow.control), objective)

    def present() -> ErrorBar:
        return replace(narrowed, search=bar.search + max(search.gap - gap, 0))

    search.descend(is_hopeless=lambda: shortfall(accuracy, search.flow.cost, present())[1] <= 1)
    return present()


def _is_great(search: Search, change: float) -> bool:
    return change > max(_GREAT_CHANGE[0] * search.gainful, _GREAT_CHANGE[1] * search.effort)


def _mend_by_leap(search: Search, flow: Flow, reduction: float) -> Mended:
    """A stiff or unstable flow moves far more with the substeps than the optimum does. So find that again."""
    before = search.costs
    search.change_substeps(replace(search.objective, schedule=flow.schedule), flow)
    if (status := search.descend(reduction)) != "converged":
        return Mended(status, search.costs, has_descended=True)
    error = float(np.abs(search.costs - before).sum())
    flow = search.scheme.forward(search.flow.control, search.flow)
    change = abs(float(search.objective.costs(flow).sum() - search.costs.sum()))
    if not _is_great(search, change):
        search.move(flow, replace(search.objective, schedule=flow.schedule))
        return Mended(status, before, max(error, change))
    if search.scheme is search.session.finest:
        search.session.warn(
            f"the flow is unstable: with other substeps the same control costs {flow.cost:.4g}. The error bar is that "
            "of the optimum, and a replay of the control may end elsewhere. Shorten time.horizon, or raise model.sigma"
        )
    return Mended(status, before, error)
