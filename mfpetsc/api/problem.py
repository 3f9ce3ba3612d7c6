"""The public `Problem`."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from mfpetsc.api.display import as_html, as_text, keys_of
from mfpetsc.driver.method import Task
from mfpetsc.errors import InputError
from mfpetsc.methods import METHODS
from mfpetsc.problem.definition.entries import Tables
from mfpetsc.problem.definition.files import read_definition
from mfpetsc.problem.definition.source import define


class Problem:
    """A mean-field control problem. Each argument is the table of that name in a problem file.

    Wherever the file takes an expression, a NumPy callable may stand. It asks for variables by the
    names of its arguments, as in `lambda x, rho: x**2 * rho`. An array may stand for a field or a density.
    Raises `InputError` for bad input.
    """

    def __init__(
        self,
        *,
        domain: Tables,
        time: Tables,
        model: Tables | None = None,
        cost: Tables | None = None,
        exits: Sequence[Tables] = (),
        parameters: Tables | None = None,
        fields: Tables | None = None,
        control: Tables | None = None,
        solver: Tables | None = None,
        integrals: Tables | None = None,
        populations: Mapping[str, Tables] | None = None,
        states: Tables | None = None,
        entrances: Sequence[Tables] = (),
        prices: Tables | None = None,
        outputs: Tables | None = None,
        name: str = "problem",
    ) -> None:
        given = {"domain": domain, "time": time, "model": model, "cost": cost}
        tables = {key: table for key, table in given.items() if table is not None}
        optional = {"exits": exits, "parameters": parameters, "fields": fields, "control": control, "solver": solver}
        optional |= {"integrals": integrals, "populations": populations, "states": states}
        optional |= {"entrances": entrances, "prices": prices, "outputs": outputs}
        self.name = name
        self._task = define(tables | {k: v for k, v in optional.items() if v}, {}, name, name, Path.cwd(), METHODS)

    @property
    def _title(self) -> str:
        return f"Problem {self.name}: {self._task.specification.label}"

    def __repr__(self) -> str:
        return f"<{self._title}>"

    def __str__(self) -> str:
        return as_text(self._title, list(keys_of(self._task.tables)))

    def _repr_html_(self) -> str:
        return as_html(self._title, list(keys_of(self._task.tables)))


def load(source: str | os.PathLike[str] | Problem, overrides: Tables | None = None) -> Problem:
    """Load a built-in case by its name or a TOML file, or copy a problem. `overrides` sets dotted keys anew."""
    problem = Problem.__new__(Problem)
    if isinstance(source, Problem):
        problem._task = task_of(source).vary(overrides or {})
    elif isinstance(source, str | os.PathLike):
        problem._task = read_definition(source, overrides or {}, METHODS)
    else:
        raise InputError(f"load takes a case's name, a path or a Problem, not {type(source).__name__}")
    problem.name = problem._task.name
    return problem


def task_of(problem: Problem) -> Task:
    """What the solver works on, under the name that the user's object has now."""
    return replace(problem._task, name=problem.name)
