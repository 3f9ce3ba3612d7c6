"""The points or the edges of one rank, as places at which terms are evaluated."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import reduce
from operator import or_

import numpy as np

from mfpetsc.arrays import AXES, Array, Box
from mfpetsc.errors import ComputationError
from mfpetsc.geometry.quadrature import Function, Probes, lay_probes
from mfpetsc.geometry.roughness import Roughness, can_be_rough, find_roughness, is_quadratic
from mfpetsc.geometry.survey import Geometry
from mfpetsc.problem.definition.scope import Scope
from mfpetsc.problem.expressions.structure import parts_in
from mfpetsc.problem.expressions.terms import Term
from mfpetsc.problem.mesh import Mesh

_INSTANTS = np.array([0.031, 0.277, 0.519, 0.743, 0.987])
"""The shares of the horizon at which a term is searched, to see whether its rough cells move."""


@dataclass(frozen=True, eq=False)
class Sites:
    """A block's points or, with `across`, its edges across that axis. Values matter only where `counts` is true.

    With `averaged`, terms are averaged over their rough cells, which are sought at this `density`. In the narrow
    ones, `lean` times the standard deviation is added: that shows how much the loss of the detail can matter.
    """

    scope: Scope
    geometry: Geometry
    box: Box
    counts: Array
    averaged: bool
    across: int | None = None
    density: float = 1.0
    lean: float = 0.0
    found: dict[Term, tuple[Roughness, bool]] = field(default_factory=dict)
    """By term: its rough cells, and whether they move. Points and edges share it."""

    @property
    def positions(self) -> Sequence[Array]:
        mesh = self.geometry.mesh
        return (
            mesh.positions(self.box)
            if self.across is None
            else mesh.shifted(mesh.positions(self.box), self.across, 0.5)
        )

    def _function(self, term: Term, time: float) -> Function:
        def function(positions: Sequence[Array]) -> Array:
            density = np.broadcast_to(self.density, np.broadcast_shapes(*map(np.shape, positions)))
            return self.scope.sample(term, positions, t=time, rho=density)

        return function

    def _search(self, term: Term, time: float, effort: float = 1.0) -> Roughness:
        problem, mesh = self.scope.problem, self.geometry.mesh
        if can_be_rough(problem, term.names, mesh) and not is_quadratic(problem, term, mesh):
            with suppress(ComputationError):  # A callable may work at the grid's own points alone.
                return find_roughness(self._function(term, time), mesh, self.box, effort)
        return self._smooth

    def is_narrow_on(self, mesh: Mesh, term: Term) -> bool:
        """Whether a coarser mesh has a narrow cell in this block's share of it."""
        problem, counts = self.scope.problem, zip(self.geometry.mesh.points[::-1], mesh.points[::-1], strict=True)
        box = tuple(
            slice(part.start * few // many, -(-part.stop * few // many))
            for part, (many, few) in zip(self.box, counts, strict=True)
        )
        if can_be_rough(problem, term.names, mesh) and not is_quadratic(problem, term, mesh):
            with suppress(ComputationError):
                times = problem.horizon * _INSTANTS if "t" in term.names else [0.0]
                return any(find_roughness(self._function(term, t), mesh, box, 0.2).at(None)[1].any() for t in times)
        return False

    @property
    def _smooth(self) -> Roughness:
        return Roughness(*np.zeros((2, *(part.stop - part.start + 1 for part in self.box)), bool))

    def roughness(self, term: Term) -> tuple[Roughness, bool]:
        """Of a term of t, the cells that are rough at any of a few times, or in any part that is free of t."""
        if term not in self.found:
            problem = self.scope.problem
            if "t" not in term.names:
                self.found[term] = self._search(term, 0.0), False
            else:
                parts = [Term(term.label, node) for node in parts_in(term.node, (*AXES, *problem.fields))]
                fixed = reduce(or_, [self._search(part, 0.0) for part in parts], self._smooth)
                passing = [self._search(term, time, 0.2) for time in problem.horizon * _INSTANTS]
                self.found[term] = reduce(or_, passing, fixed), any((p.rough & ~fixed.rough).any() for p in passing)
        return self.found[term]

    def probes(self, term: Term, time: float | None) -> Iterator[tuple[Probes, Array]]:
        """In the cells that are rough at a time, or at any. Each batch comes with the mask of its narrow cells."""
        found = self.roughness(term)[0] if time is None else self._search(term, time, 0.2)
        rough, narrow = found.at(self.across)
        function = self._function(term, self.scope.problem.horizon * _INSTANTS[2] if time is None else time)
        for probes in lay_probes(function, self.geometry, self.box, rough, self.across):
            yield probes, narrow.flat[probes.cells]
