"""The curves of a result, and the entries of its summary that have their own error bars. Collective."""

import math
from typing import Any

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.driver.bars import ErrorBar
from mfpetsc.equations.measures import exit_curves, output_curves, price_curves, scalars, state_curves
from mfpetsc.equations.scheme import Scheme, Trajectory
from mfpetsc.problem.definition.figures import FIELDS
from mfpetsc.results.record import EXITED, OUTPUTS, PRICES, STATES


def figures_of(scheme: Scheme, best: Trajectory, bar: ErrorBar | None) -> tuple[dict[str, Any], dict[str, Array]]:
    """The entries by the summary's keys, and the curves by their paths."""
    outputs, exits = output_curves(scheme, best), scheme.problem.exits
    errors = {name: bar.of(name).total for name in bar.figures} if bar else {}
    entries: dict[str, Any] = {f"{name}_error": errors.get(name) for name in FIELDS}
    for name, value in scalars(scheme, best, outputs).items():
        _enter(entries, name, None if math.isnan(value) else value, errors.get(name))
    if exits:
        lengths = np.array([own.room.lengths for own in scheme.level.populations])
        entries["exit_lengths"] = scheme.team.sum(lengths).max(axis=0).tolist()
        entries["exit_names"] = [door.name or f"exit {index}" for index, door in enumerate(exits)]
    groups = {STATES: state_curves(scheme, best), PRICES: price_curves(scheme, best), OUTPUTS: outputs}
    groups[EXITED] = {str(index): own for index, own in enumerate(exit_curves(scheme, best))}
    return entries, {f"{group}/{name}": values for group, curves in groups.items() for name, values in curves.items()}


def _enter(entries: dict[str, Any], name: str, value: float | None, error: float | None) -> None:
    """A user's name could end in _error, so the bars of those have a table of their own."""
    group, *keys = name.split(".")
    if group in ("outputs", "time_exited"):
        table = entries.setdefault(group, {})
        table = table.setdefault(keys[0], {}) if len(keys) > 1 else table
        table |= {keys[-1]: value, f"{keys[-1]}_error": None if value is None else error}
        return
    for key, number in ((group, value), (f"{group}_error", error)):
        if number is not None and group == "flow_max":
            entries.setdefault(key, []).append(number)
        elif number is not None:
            entries.setdefault(key, {})[keys[0]] = number
