"""Take one exponential step: choose the route and the substeps, and try again if an action fails."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from petsc4py import PETSc

from mfpetsc.arrays import Array
from mfpetsc.errors import BreakdownError, InputError
from mfpetsc.exponential.arnoldi import ActionError
from mfpetsc.exponential.decomposition import KrylovDecomposition
from mfpetsc.exponential.dense import LARGEST_GRID, Dense
from mfpetsc.exponential.functions import DenseExponential
from mfpetsc.exponential.generator import Generator
from mfpetsc.exponential.krylov import Krylov
from mfpetsc.exponential.pairing import Pairing, is_large, pair
from mfpetsc.exponential.route import Route
from mfpetsc.exponential.shift_invert import ShiftInvert
from mfpetsc.parallel.petsc import Owner

ROUTES: dict[str, type[Route]] = {route.name: route for route in (Krylov, ShiftInvert, Dense)}
_MOST_SUBSTEPS = 5000
_CACHED = 1e6
"""Up to so many bytes, a basis is not worth the time that compressing takes."""
_Result = TypeVar("_Result")


@dataclass(slots=True)
class Step:
    """`courant` is the most cells that this rank's velocities cross in the step.

    `repeats` promises that G and the length stay the same over many steps.
    """

    length: float
    courant: float = 0.0
    tolerance: float = 1e-9
    repeats: bool = False


@dataclass(slots=True)
class Keep:
    """A request for decompositions of this `accuracy`. They are compressed unless they fit into the bytes of `room`."""

    accuracy: float
    room: float = 0.0


@dataclass(slots=True)
class Transported:
    """exp(τGᵀ) m, with this rank's parts of ∫ source·m dt and of ∫ tallies·m dt."""

    masses: Array
    cost: float
    tallies: Array
    decompositions: list[KrylovDecomposition] | None


class Propagator(Owner):
    """Acts with the present values of `generator`. All methods are collective."""

    def __init__(self, generator: Generator, choice: str = "auto") -> None:
        super().__init__()
        if choice == "dense" and generator.grid.mesh.size > LARGEST_GRID:
            raise InputError(
                f'solver.exponential = "dense" is for at most {LARGEST_GRID} points, '
                f'and the grid has {generator.grid.mesh.size}. Use "auto"'
            )
        if PETSc.Options().getString("mfn_type", "krylov") != "krylov" and choice != "dense":
            choice = "krylov"  # The other MFN type knows only the plain exponential.
        self.generator, self._choice = generator, choice
        self._routes: dict[str, Route] = {}
        self._solvers = self.own(Owner())
        self._expm = self.own(DenseExponential())

    def release(self) -> None:
        """Free the solvers and their bases. They are made again when they are needed."""
        self._solvers.destroy()
        self._routes = {}

    def advance(self, values: Array, step: Step) -> Array:
        """exp(τG) y + τ φ₁(τG) source."""

        def work(route: Route, substeps: int) -> Array:
            vector = self._extended(values, self.generator.source_scale)
            for _ in range(substeps):
                vector = route.act(vector, False, step.tolerance / substeps, False)[0]
            return self._field(vector)

        return self._attempt(work, step, decomposed=False)

    def transport(self, masses: Array, step: Step, keep: Keep | None = None) -> Transported:
        """Move masses by the transposed generator.

        Its Krylov decompositions spare `pull_back` from doing it again.
        """
        decomposed = keep is not None and self._choice != "dense"

        def work(route: Route, substeps: int) -> Transported:
            vector, decompositions = self._fed(masses), []
            for _ in range(substeps):
                vector, decomposition = route.act(vector, True, step.tolerance / substeps, decomposed)
                decompositions += [self._keep(decomposition, keep, substeps)] if keep and decomposition else []
            points, scale = self.generator.points, self.generator.source_scale
            return Transported(
                self._field(vector),
                vector[points] * scale,
                vector[points + 1 :][: len(self.generator.tallies)],
                decompositions if decomposed else None,
            )

        return self._attempt(work, step, decomposed)

    def _keep(self, decomposition: KrylovDecomposition, keep: Keep, substeps: int = 1) -> KrylovDecomposition:
        grid = self.generator.grid
        size = 8 * len(decomposition.basis) * grid.mesh.size / grid.team.size
        if is_large(grid, len(decomposition.basis)) and size > min(keep.room / substeps, _CACHED):
            return decomposition.compressed(keep.accuracy, self._expm)
        return decomposition.copy()

    def pull_back(
        self,
        adjoint: Array,
        masses: Callable[[], Array],
        decompositions: list[KrylovDecomposition] | None,
        step: Step,
        contract: Callable[[Pairing], Array],
    ) -> tuple[Array, Array]:
        """`advance` the adjoint, and sum `contract` over the substeps' pairings with the moving masses."""

        def work(route: Route, substeps: int) -> tuple[Array, Array]:
            known = decompositions if decompositions and len(decompositions) == substeps else None
            starts = [] if known else [self._fed(masses())]
            while not known and len(starts) < substeps:
                starts.append(route.act(starts[-1], True, step.tolerance, False)[0])
            vector, shares = self._extended(adjoint, self.generator.source_scale), list[Array]()
            grid, length = self.generator.grid, step.length / substeps
            for part in reversed(range(substeps)):
                forward = known[part] if known else route.act(starts[part], True, step.tolerance, True)[1]
                assert forward
                forward = forward if known else self._keep(forward, Keep(step.tolerance, _CACHED))
                vector, backward = route.act(vector, False, step.tolerance, True)
                assert backward
                is_fed = self.generator.inflow is not None
                share = contract(pair(backward, forward, length, grid, step.tolerance, self._expm, is_fed))
                shares = [shares[0] + share if shares else share]
            return self._field(vector), shares[0]

        return self._attempt(work, step, decomposed=True)

    def _extended(self, values: Array, source_entry: float = 0.0) -> Array:
        points, vector = self.generator.points, np.empty(self.generator.rows)
        vector[:points], vector[points:] = values.ravel(), 0.0
        vector[points] = source_entry
        return vector

    def _fed(self, masses: Array) -> Array:
        vector = self._extended(masses)
        vector[-1] += self.generator.inflow_scale
        return vector

    def _field(self, vector: Array) -> Array:
        return vector[: self.generator.points].reshape(self.generator.grid.shape)

    def _pick(self, stiffness: float, step: Step, decomposed: bool) -> str:
        if self._choice != "auto" and not (decomposed and self._choice == "dense"):
            return self._choice
        mesh, coupling = self.generator.grid.mesh, self.generator.coupling
        if step.repeats and not decomposed and mesh.size <= 400:
            return "dense"
        if mesh.dimension > 1:  # An LU costs as much as a thousand products, and is not distributed.
            return (
                "shift-invert"
                if stiffness > 20_000 and mesh.size <= (300_000, 20_000)[mesh.dimension - 2]
                else "krylov"
            )
        iterates = coupling is not None and coupling.factors is None
        return "shift-invert" if stiffness > (3000 if iterates else 60) else "krylov"

    def _route(self, name: str) -> Route:
        if name not in self._routes:
            self._routes[name] = self._solvers.own(ROUTES[name](self.generator))
        return self._routes[name]

    def _attempt(self, work: Callable[[Route, int], _Result], step: Step, decomposed: bool) -> _Result:
        generator = self.generator
        sizes = [2 * step.length * float(np.abs(generator.diagonal).max()), step.courant, float(generator.source.sum())]
        sizes = [size if math.isfinite(size) else math.inf for size in sizes]
        stiffness, courant, source = generator.grid.team.max(np.array(sizes)).tolist()
        name, reason = self._pick(stiffness, step, decomposed), "its matrix is not finite, or far too stiff"
        if stiffness + courant < 1e15 and source < np.inf:
            for route_name, factor in ((name, 1), (name, 3), ("krylov", 1 if name != "krylov" else 9)):
                route = self._route(route_name)
                if (substeps := factor * route.substeps(stiffness, courant)) <= _MOST_SUBSTEPS:
                    try:
                        route.prepare(step.length / substeps, stiffness / substeps)
                        return work(route, substeps)
                    except ActionError as error:
                        reason = str(error)
        raise BreakdownError(
            f"an exponential action (SLEPc MFN, {name} route) did not converge: {reason}. "
            "Use more time steps, another solver.exponential, or looser -mfn_ options"
        )
