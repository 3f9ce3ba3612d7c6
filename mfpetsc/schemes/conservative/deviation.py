"""What agents pay who follow one control while all others make the flow of another. Collective."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.errors import BreakdownError
from mfpetsc.parallel.petsc import stage
from mfpetsc.schemes.conservative.reduced import ReducedCost
from mfpetsc.schemes.conservative.response import Response, best_response
from mfpetsc.schemes.conservative.schedule import Path


def deviation_cost(objective: ReducedCost, flow: Path, control: Array) -> float:
    """It is in the units of J, and equals the flow's own cost for its own control."""
    scheme, schedule, level = objective.scheme, flow.schedule, objective.scheme.level
    density, cost = flow.nodes[0].copy(), 0.0

    def at_node(j: int) -> float:
        price = scheme.node_price(schedule, j, flow.nodes[j])
        return float((price * density * level.cells.volume).sum())

    with stage("forward"):
        for j, length in enumerate(schedule.lengths):
            cost += at_node(j)
            for p, motion in enumerate(scheme.motions(scheme.freeze(schedule, j, flow.nodes, control))):
                scheme.steppers[p].load(motion, length)
                moved = scheme.steppers[p].transport(density[p] * level.cells.volume, objective.precision.forward)
                density[p], cost = moved.masses * level.per_volume[p], cost + moved.cost
            scheme.on_step("forward", j + 1, len(schedule))
    cost += at_node(len(schedule))
    scheme.team.check()
    cost = scheme.team.sum(cost)
    if objective.final_price is not None:
        price = objective.final_price + objective.targets.slope(flow.nodes[-1])
        cost += level.integrate(price * (density - flow.nodes[-1]))
    return cost


def exploitability(objective: ReducedCost, flow: Path, response: Response | None, residual: float) -> float:
    """What agents gain by the best response, or by a small deviation if that is more."""
    with suppress(BreakdownError):
        control = (response or best_response(objective.scheme, flow)).control
        return max(residual, flow.cost - deviation_cost(objective, flow, control))
    return residual


class Deviation(ReducedCost):
    """That cost as a function of the control, in the flow of the first control that it is given."""

    _flow: Path | None = None

    def forward(self, control: Array, exact: bool = False) -> Path:
        self._flow = self._flow or super().forward(control)
        return replace(self._flow, control=control, costs=np.array([deviation_cost(self, self._flow, control)]))
