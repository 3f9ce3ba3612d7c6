"""The figures of a trajectory beside its cost: outputs, times of exit, flows, prices and constants. Collective."""

from collections.abc import Iterator

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.equations.scheme import Scheme, Trajectory
from mfpetsc.problem.definition.figures import PERCENTAGES, STATISTICS, constants_of, scalar_names
from mfpetsc.problem.definition.schema import POSITION
from mfpetsc.space.couplings import Given


def price_curves(scheme: Scheme, trajectory: Trajectory) -> dict[str, Array]:
    """At the times of a result. A price is linear between the middles of the steps, and beyond them."""
    middles, curves = scheme.times[:-1] + scheme.steps / 2, {}
    for price, values in zip(
        scheme.problem.prices, () if trajectory.prices is None else trajectory.prices.T, strict=True
    ):
        curves[price.name] = curve = np.interp(scheme.shown_times, middles, values)
        if len(values) > 1:
            curve[[0, -1]] = 2 * values[[0, -1]] - curve[[1, -2]]
    return curves


def state_curves(scheme: Scheme, trajectory: Trajectory) -> dict[str, Array]:
    states = () if trajectory.states is None else trajectory.states[: len(scheme.shown_times)].T
    return {state.name: values for state, values in zip(scheme.problem.states, states, strict=True)}


def _given(scheme: Scheme, trajectory: Trajectory) -> Iterator[Given]:
    """At each time of a result. The controls are there only if an output needs them."""
    problem, curves = scheme.problem, price_curves(scheme, trajectory) | state_curves(scheme, trajectory)
    controls = [(p, k, own) for p, each in enumerate(problem.populations) for k, own in enumerate(each.controls)]
    is_needed = any(own.name in output.term.names for *_, own in controls for output in problem.outputs)
    net = scheme.net_control(trajectory) if is_needed else None
    for node in range(len(scheme.shown_times)):
        control = None if net is None else scheme.control_at_node(trajectory, net, node)
        numbers = {name: float(values[node]) for name, values in curves.items()}
        if control is not None:
            numbers |= {own.name: float(control[p, k].flat[0]) for p, k, own in controls if own.depends_on != POSITION}
        yield Given(numbers, control)


def output_curves(scheme: Scheme, trajectory: Trajectory) -> dict[str, Array]:
    """At the times of a result."""
    level, outputs, times = scheme.level, scheme.problem.outputs, scheme.shown_times
    if not outputs:
        return {}
    terms = [
        (row, p, level.populations[p].at_points(own.term)) for row, own in enumerate(outputs) for p in own.populations
    ]
    sums = np.zeros((len(outputs), len(times)))
    for node, given in enumerate(_given(scheme, trajectory)):
        couplings = scheme.couplings(trajectory.density[node], given=given)
        for row, p, term in terms:
            own = {name: value for name, value in couplings[p].controls.items() if name in term.term.names}
            sums[row, node] += (term(times[node], couplings[p].seen_by(term) | own) * scheme.cells.volume).sum()
    scheme.team.check()
    return dict(zip((own.name for own in outputs), scheme.team.sum(sums), strict=True))


def exit_curves(scheme: Scheme, trajectory: Trajectory) -> Array:
    """By exit, what has left until each time node, if that is known."""
    if trajectory.departures is None:
        return np.zeros((0, len(scheme.times)))
    return np.array([np.interp(scheme.times, trajectory.departures[0], own) for own in trajectory.departures[1].T])


def _time_of(times: Array, left: Array, mass: float) -> float:
    """When so much has left, or NaN."""
    if not (mass > 0 and left.max() >= mass):
        return np.nan
    after = int(np.argmax(left >= mass))
    return float(np.interp(mass, left[max(after - 1, 0) : after + 1], times[max(after - 1, 0) : after + 1]))


def scalars(scheme: Scheme, trajectory: Trajectory, outputs: dict[str, Array] | None = None) -> dict[str, float]:
    """By their `scalar_names`, with NaN for one that has no value. The curves of the `outputs` may be at hand."""
    problem, found = scheme.problem, dict[str, float]()
    for name, curve in (outputs or output_curves(scheme, trajectory)).items():
        total = curve[0] if problem.is_stationary else scheme.time_weights @ curve
        statistics = zip(STATISTICS, (curve[-1], total, curve.max()), strict=True)
        found |= {f"outputs.{name}.{key}": own for key, own in statistics}
    flows = np.diff(exit_curves(scheme, trajectory)) / scheme.steps
    flows = trajectory.exited.sum(axis=0)[:, None] if problem.is_stationary else flows
    found |= {f"flow_max.{index}": own.max() for index, own in enumerate(flows)}
    if trajectory.departures:
        (times, left), mass = trajectory.departures, scheme.level.initial_masses.sum()
        found |= {f"time_exited.{n}": _time_of(times, left.sum(axis=1), mass * n / 100) for n in PERCENTAGES}
    for price, values in zip(problem.prices, () if trajectory.prices is None else trajectory.prices.T, strict=True):
        found[f"prices.{price.name}"] = scheme.steps @ values / scheme.horizon
    found |= {
        f"constants.{label}": trajectory.control[0][place].flat[0] for label, place in constants_of(problem).items()
    }
    return {name: float(found.get(name, np.nan)) for name in scalar_names(problem)}
