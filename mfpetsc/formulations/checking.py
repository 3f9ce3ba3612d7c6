"""The function whose derivative the adjoint sweep claims to give, for a Taylor test. Collective."""

from collections.abc import Callable
from functools import partial

from mfpetsc.arrays import Array
from mfpetsc.equations.conservative import Conservative
from mfpetsc.equations.fokker_planck import Precision, sweep
from mfpetsc.formulations.cost import ReducedCost
from mfpetsc.formulations.game import deviation_cost

_FULL = Precision(1e-11, 1e-11)


def linearise(scheme: Conservative, control: Array) -> tuple[Callable[[Array], float], Array]:
    """J and its derivative at a control. In a game, J is what agents pay while the flow stays that control's."""
    objective = ReducedCost(scheme, _FULL, scheme.schedule)
    flow = sweep(scheme, control, scheme.schedule, _FULL, is_damped=not scheme.system.is_game)
    derivative = scheme.derivative(flow, objective.final_value(flow), _FULL.backward)
    if scheme.system.is_game:
        return partial(deviation_cost, objective, flow), derivative
    return lambda other: objective.evaluate(other).cost, derivative
