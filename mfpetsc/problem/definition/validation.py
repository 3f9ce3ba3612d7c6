"""Check the tables of a problem, key by key, and build its specification."""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from mfpetsc.arrays import AXES, Array
from mfpetsc.errors import InputError
from mfpetsc.problem import limits
from mfpetsc.problem.definition.arrival import arrival_times
from mfpetsc.problem.definition.building import Building
from mfpetsc.problem.definition.controls import declared_controls
from mfpetsc.problem.definition.entries import Entry, Tables
from mfpetsc.problem.definition.exchange import ensure_mass_is_kept, exchange
from mfpetsc.problem.definition.fields import field, named_fields
from mfpetsc.problem.definition.figures import COST, ensure_known, wanted_accuracy
from mfpetsc.problem.definition.integrals import Vocabulary
from mfpetsc.problem.definition.keys import SECTIONS, keys_of
from mfpetsc.problem.definition.names import in_order, named
from mfpetsc.problem.definition.placing import placed
from mfpetsc.problem.definition.populations import finished, population_tables, populations
from mfpetsc.problem.definition.rest import ensure_balanced, ensure_timeless, time_scale
from mfpetsc.problem.definition.rules import Rules
from mfpetsc.problem.definition.schema import PaperSettings, SolverSettings, Specification
from mfpetsc.problem.definition.shelf import Shelf
from mfpetsc.problem.expressions.parser import Node
from mfpetsc.problem.expressions.terms import Term, make_term

Method = TypeVar("Method", bound=Rules)
_MOST_DISCOUNT = 60
"""The discount times the horizon. The search keeps costs in single precision."""
_TOLERANCE, _OF_ACCURACY, _LOOSEST = 1e-4, 0.25, 1e-3
"""The effort is seldom above a third of J, so the search takes under a tenth of the bar. The loosest leaves the control
within about 3%."""


def specify(tables: Tables, origin: str, shelf: Shelf, methods: Sequence[Method]) -> tuple[Specification, Method]:
    """`origin` names the source in messages. Data goes on the `shelf`.

    The problem chooses among `methods`, of which the first is the default.
    """
    root = Entry(origin, "", tables, {}).table(SECTIONS)
    root = replace(root, parameters=_parameters(root.get("parameters", {}).table()))
    building = Building(root.get("domain"), shelf)
    own_tables = population_tables(root)

    time = root.get("time").table(keys_of("time"))
    discount, is_stationary = time.get("discount", 0).number(least=0), time.get("stationary", False).flag()
    solver = root.get("solver", {})
    settings, by_name = _solver(solver), {method.name: method for method in methods}
    method = by_name[solver.get("method", methods[0].name).choice(by_name)]

    mesh = building.mesh
    fields = named_fields(root.get("fields", {}).table(), mesh, shelf)
    place = (*AXES[: mesh.dimension], *fields)
    ways_out, ways_in = root.get("exits", []), root.get("entrances", [])
    obstacles, exits, entrances = building.furnish(ways_out, ways_in, place, own_tables)

    def density(entry: Entry) -> Term:
        """A table stands for a field, which is named by its key."""
        if not isinstance(entry.value, dict):
            return entry.term(place)
        fields[entry.key] = own = field(entry, entry.key, mesh, place, shelf)
        return Term(own.label, Node("name", value=entry.key))

    controls = {name: declared_controls(table, mesh.dimension, place) for name, table in own_tables.items()}
    vocabulary = Vocabulary(root, controls, mesh, place)
    outlets = list(zip(ways_out.items(), exits, strict=True))
    inlets = list(zip(ways_in.items(), entrances, strict=True))
    exchanges = partial(exchange, vocabulary, own_tables, outlets, inlets)
    crowds = populations(own_tables, controls, mesh.dimension, vocabulary, density, exchanges)
    specification = Specification(
        origin=origin,
        mesh=mesh,
        obstacles=tuple(obstacles),
        exits=tuple(exits),
        times=_nominal_step(time) if is_stationary else _times(time, method.grading(time, solver)),
        fields=fields,
        couplings=vocabulary.sources,
        states=vocabulary.states(),
        populations=crowds,
        game=root.get("cost", {}).get("game", False).flag(),
        solver=settings,
        entrances=tuple(entrances),
        prices=vocabulary.prices(),
        outputs=vocabulary.outputs(),
        discount=discount,
        is_stationary=is_stationary,
    )
    specification = finished(specification)
    if features := method.unsupported(specification):
        raise InputError(
            f'{origin}: solver.method = "{method.name}" cannot handle {", ".join(features)}. '
            f'Use solver.method = "{methods[0].name}"'
        )
    if is_stationary:
        ensure_timeless(specification)
        ensure_balanced(specification)
    elif discount * specification.horizon > _MOST_DISCOUNT:
        raise time.get("discount").error(
            f"times the horizon it exceeds {_MOST_DISCOUNT}. Shorten time.horizon, or set time.stationary"
        )
    ensure_mass_is_kept(specification)
    ensure_known(solver, specification)
    if "tolerance" not in solver:
        specification = replace(specification, solver=replace(settings, tolerance=_default_tolerance(specification)))
    method = method.suited_to(specification)
    fields = {name: placed(specification, own, shelf.doubts) for name, own in fields.items()}
    specification = replace(specification, fields=fields, doubts=tuple(shelf.doubts))
    if is_stationary:
        return replace(specification, times=specification.times * time_scale(specification)), method
    return specification if "nodes" in time else replace(specification, times=arrival_times(specification)), method


def _default_tolerance(problem: Specification) -> float:
    """A search need not go far below the accuracy that is asked of J, if J is at its minimum and all that is wanted."""
    accuracy = problem.solver.accuracy
    if set(accuracy) != {COST} or not problem.is_plain or problem.outputs or problem.is_stationary:
        return _TOLERANCE
    return min(max(_OF_ACCURACY * accuracy[COST], _TOLERANCE), _LOOSEST)


def _parameters(table: Entry) -> dict[str, float]:
    entries = named(table)
    needs: dict[str, Collection[str]] = {}
    for name, entry in entries.items():
        with entry.blamed():
            needs[name] = make_term(entry.label, entry.value, entries, {}).names
    values: dict[str, float] = {}
    for name in in_order(needs, entries):
        values[name] = replace(entries[name], parameters=values).number(finite=False)
    return values


def _nominal_step(time: Entry) -> Array:
    for key in (key for key in ("horizon", "steps", "grading", "nodes") if key in time):
        raise time.get(key).error("time.stationary stands in place of it. Keep one or the other")
    return np.array([0.0, 1.0])


def _times(time: Entry, grading: Entry) -> Array:
    if "nodes" not in time:
        steps = time.get("steps").integer(1, limits.STEPS)
        times = time.get("horizon").number(above=0) * (np.arange(steps + 1) / steps) ** grading.number(above=0)
        if not (np.diff(times) > 0).all():
            raise grading.error("some steps would have length zero. Take a grading nearer to 1")
        return times
    entry = time.get("nodes")
    for key in ("steps", "grading"):
        if key in time:
            raise time.get(key).error("time.nodes stands in place of steps and grading. Keep one or the other")
    times = np.array([node.number() for node in entry.items()])
    if len(times) < 2 or times[0] != 0:
        raise entry.error("give at least two times, starting with 0")
    if (wrong := np.flatnonzero(np.diff(times) <= 0)).size:
        raise entry.error(f"the times must increase, but {times[wrong[0] + 1]:g} follows {times[wrong[0]]:g}")
    if "horizon" in time and not math.isclose(horizon := time.get("horizon").number(), times[-1]):
        raise entry.error(f"the last time must equal time.horizon = {horizon:g}")
    return times


def _solver(solver: Entry) -> SolverSettings:
    solver.table(keys_of("solver"))
    paper = solver.get("paper", {}).table(keys_of("solver.paper"))
    steps = paper.get("step_range", [0.01, 1])
    step_range = steps.interval(may_be_point=True)
    if step_range[0] <= 0:
        raise steps.error("the steps must be greater than 0")
    levels = solver.get("levels", "auto")
    if "accuracy" in solver and levels.value != "auto" and levels.integer(1, 30) == 1:
        raise solver.get("accuracy").error(
            "it needs the error bar, which solver.levels = 1 turns off. Drop one of them"
        )
    return SolverSettings(
        tolerance=solver.get("tolerance", _TOLERANCE).number(above=0),
        max_iterations=solver.get("max_iterations", 500).integer(1, 10**9),
        distribute=solver.get("distribute", "auto").choice(("auto", "all")),
        exponential=solver.get("exponential", "auto").choice(("auto", "krylov", "shift-invert", "dense")),
        levels=None if levels.value == "auto" else levels.integer(1, 30),
        accuracy=wanted_accuracy(solver),
        paper=PaperSettings(
            first_step=paper.get("first_step", 0.01).number(above=0),
            step_range=step_range,
            tolerance=paper.get("tolerance", 2e-3).number(least=0),
        ),
    )
