"""The names of a result's figures that have error bars, and the accuracy that is asked of them."""

from mfpetsc.errors import suggest
from mfpetsc.problem.definition.entries import Entry
from mfpetsc.problem.definition.schema import NOTHING, POSITION, Specification

COST, FIELDS = "cost", ("density", "control")
"""The accuracy of a field is absolute. That of any other figure is a share of its size."""
STATISTICS, PERCENTAGES = ("final", "total", "max"), (50, 95, 99)


def constants_of(problem: Specification) -> dict[str, tuple[int, int]]:
    """By label, the population and the index of each control that is one number."""
    return {
        control.label: (p, index)
        for p, own in enumerate(problem.populations)
        for index, control in enumerate(own.controls)
        if control.depends_on == NOTHING or (control.depends_on != POSITION and problem.is_stationary)
    }


def scalar_names(problem: Specification) -> list[str]:
    """As dotted keys of the summary."""
    names = [f"outputs.{own.name}.{statistic}" for own in problem.outputs for statistic in STATISTICS]
    names += [f"time_exited.{share}" for share in PERCENTAGES if problem.exits and not problem.is_stationary]
    names += [f"flow_max.{index}" for index in range(len(problem.exits))]
    names += [f"prices.{own.name}" for own in problem.prices]
    return names + [f"constants.{label}" for label in constants_of(problem)]


def _flattened(entry: Entry, prefix: str = "") -> dict[str, Entry]:
    if not isinstance(entry.value, dict):
        return {prefix[1:] or COST: entry}
    return {name: own for key in entry.value for name, own in _flattened(entry.get(key), f"{prefix}.{key}").items()}


def wanted_accuracy(solver: Entry) -> dict[str, float]:
    return {name: entry.number(above=0) for name, entry in _flattened(solver.get("accuracy", {})).items()}


def ensure_known(solver: Entry, problem: Specification) -> None:
    known = [COST, *FIELDS, *scalar_names(problem)]
    for name, entry in _flattened(solver.get("accuracy", {})).items():
        if name not in known:
            raise entry.error(f"the result has no such figure. {suggest(name, known)}")
