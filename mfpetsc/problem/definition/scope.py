"""Give terms their values at given positions, with the named fields worked out."""

from collections.abc import Callable, Collection, Sequence
from functools import cache

import numpy as np

from mfpetsc.arrays import AXES, Array, Values
from mfpetsc.errors import Error, InputError
from mfpetsc.problem.data.people import People
from mfpetsc.problem.data.samples import Indicator, Pixels
from mfpetsc.problem.definition.schema import Specification
from mfpetsc.problem.expressions.calculus import evaluate, may_jump
from mfpetsc.problem.expressions.terms import Term

Measure = Callable[[Callable[[Sequence[Array]], Array], Collection[str]], float]
"""Integrates a function of position, given the names that it depends on."""
Seating = Callable[[People], Callable[[Sequence[Array]], Array]]
"""Gives people's density as a function of position."""


class Scope:
    """Without a `measure` to normalise fields by, or a `seating`, the points of the problem's own mesh serve."""

    def __init__(self, problem: Specification, measure: Measure | None = None, seating: Seating | None = None) -> None:
        self.problem = problem
        self._measure = measure or self._sum_at_points
        self._seated = cache(seating or (lambda people: people.on(problem.mesh)))
        self._faults: dict[str, Error] = {}
        self._integrals: dict[str, float] = {}

    def variables(self, names: Collection[str], positions: Sequence[Array]) -> dict[str, Values]:
        """The coordinates, and those fields that are among `names`."""
        values: dict[str, Values] = dict(zip(AXES, positions, strict=False))
        for name in self._needed(names):
            values[name] = self._raw(name, values, positions) * self._scale(name)
        return values

    def sample(self, term: Term, positions: Sequence[Array], **others: Values) -> Array:
        """The value of a term, given those of t and rho if it has them. Any other unknown takes that of rho."""
        unknowns = term.names - {"t", *AXES, *self.problem.fields}
        others = dict.fromkeys(unknowns, others.get("rho", 0.0)) | others
        with np.errstate(all="ignore"):
            value = evaluate(term.node, self.variables(term.names, positions) | others)
        return np.broadcast_to(value, np.broadcast_shapes(*map(np.shape, (*positions, value))))

    def may_jump(self, term: Term) -> bool:
        return any(
            isinstance(source, Pixels | Indicator) or (isinstance(source, Term) and may_jump(source.node))
            for source in (term, *self._sources(term))
        )

    def people_in(self, term: Term) -> list[People]:
        return [source for source in self._sources(term) if isinstance(source, People)]

    def _sources(self, term: Term) -> list[object]:
        return [self.problem.fields[name].source for name in self._needed(term.names)]

    def _needed(self, names: Collection[str]) -> list[str]:
        needed = set(names)
        for name, field in reversed(list(self.problem.fields.items())):
            if name in needed and isinstance(field.source, Term):
                needed |= field.source.names
        return [name for name in self.problem.fields if name in needed]

    def _raw(self, name: str, values: dict[str, Values], positions: Sequence[Array]) -> Values:
        source = self.problem.fields[name].source
        if isinstance(source, People):
            return self._seated(source)(positions)
        with np.errstate(all="ignore"):
            return evaluate(source.node, values) if isinstance(source, Term) else source(positions)

    def _sum_at_points(self, function: Callable[[Sequence[Array]], Array], _: Collection[str]) -> float:
        mesh = self.problem.mesh
        return sum(float((function(mesh.positions(box)) * mesh.volumes(box)).sum()) for box in mesh.slabs())

    def integral(self, name: str) -> float:
        """Of a field, before it is normalised."""
        source = self.problem.fields[name].source

        def raw(positions: Sequence[Array]) -> Array:
            others = self.variables(source.names if isinstance(source, Term) else (), positions)
            return np.broadcast_to(self._raw(name, others, positions), np.broadcast_shapes(*map(np.shape, positions)))

        if name not in self._integrals:
            self._integrals[name] = self._measure(raw, [name])
        return self._integrals[name]

    def measure_normalised(self) -> None:
        """Now, and not when they are first needed. The fault of one that is never used is no error."""
        for name in (name for name, field in self.problem.fields.items() if field.normalize):
            try:
                self.integral(name)
            except Error as error:
                self._faults[name] = error

    def _scale(self, name: str) -> float:
        field = self.problem.fields[name]
        if name in self._faults:
            raise self._faults[name]
        if not 0 < (mass := self.integral(name) if field.normalize else 1.0) < np.inf:
            raise InputError(f"{field.label}: its integral is {mass:g}, so it cannot be normalized")
        return 1 / mass


def describe_point(positions: Sequence[Array], selected: Array) -> str:
    """The coordinates of the first selected point, for a message."""
    selected, *lines = np.broadcast_arrays(selected, *positions)
    index = np.unravel_index(np.argmax(selected), selected.shape)
    return ", ".join(f"{AXES[axis]} = {line[index]:.6g}" for axis, line in enumerate(lines))
