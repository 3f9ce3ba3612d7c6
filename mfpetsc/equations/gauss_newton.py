"""The Gauss–Newton model of J, for costs that are stiff in ρ, such as those that track a target.

Let B = ∂w/∂ψ be the derivative of the Hamiltonian's minimiser, and W the gradient's weight. The changes of mass obey
M δm = −BᵀW δa, where M takes implicit Euler steps. With F the curvature of the cost in m, the model's Hessian is
H = W + W B M⁻ᵀ F M⁻¹ BᵀW. By Woodbury's identity,

    H⁻¹W = I − B S⁻¹ BᵀW,   S = M F⁻¹Mᵀ + BᵀW B.

S is one sparse matrix over all of space and time, which PETSc factors. All is collective.
"""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from mfpetsc.arrays import Array
from mfpetsc.equations.chain import Chain
from mfpetsc.equations.flow import Flow
from mfpetsc.equations.stiffness import curvatures, stiff_costs
from mfpetsc.model.hamiltonian import MOVES
from mfpetsc.parallel.petsc import Owner, stage
from mfpetsc.solvers.objective import Gradient
from mfpetsc.space.maps import LinearMap, shared_vector, sparse_map

_MOST_UNKNOWNS = (400_000, 50_000, 10_000)
"""By dimension. Beyond it, the factorisation costs more than the sweeps that it saves."""
_BYTES = (1900, 6500, 11_000)
"""Of the model and its factors, per unknown."""
_SMALL_BYTES = 3e7
"""So much memory is taken to be there in any case."""
_MOVED = 0.05
"""A model is kept until this share of the weight has moved."""
_SOFTEST = 1e-6
"""The least curvature, as a share of the largest. It keeps F invertible."""


class GaussNewton(Owner):
    """Keeps the models of the populations whose costs are stiff."""

    def __init__(self, chain: Chain) -> None:
        super().__init__()
        self._chain = chain
        self._models: dict[int, _Model] = {}
        self._weight = np.zeros(0)

    def _is_affordable(self) -> bool:
        chain, mesh = self._chain, self._chain.grid.mesh
        unknowns = mesh.size * len(chain.steps)
        size = unknowns * _BYTES[mesh.dimension - 1] * len(chain.models)
        return unknowns <= _MOST_UNKNOWNS[mesh.dimension - 1] and size <= max(chain.level.setting.spare, _SMALL_BYTES)

    def inverse(self, flow: Flow, gradient: Gradient) -> Callable[[Array], Array] | None:
        """What applies H⁻¹W to a direction, if any cost is stiff."""
        chain = self._chain
        if not self._models or chain.team.sum(float(np.abs(gradient.weight - self._weight).sum())) > _MOVED:
            self.destroy()
            self._models = {}
            for p in np.flatnonzero(np.any(stiff_costs(chain, flow), axis=0)) if self._is_affordable() else ():
                weight = gradient.weight[:, p].astype(float) * gradient.scale
                self._models[p] = self.own(_Model(chain, flow, p, weight))
                self._weight = gradient.weight
        return self._apply if self._models else None

    def _apply(self, direction: Array) -> Array:
        step = direction.copy()
        for p, model in self._models.items():
            step[:, p] = model(direction[:, p])
        return step


class _Model(Owner):
    """Of population `index`."""

    def __init__(self, chain: Chain, flow: Flow, index: int, weight: Array) -> None:
        super().__init__()
        team, self._weight = chain.team, weight
        with self.building(), stage("curvature"), Owner() as scratch:
            stepping, self._minimiser = _matrices(chain, flow, index)
            scratch.own(stepping)
            self.own(self._minimiser)
            curvature = curvatures(chain, flow)[:, index]
            curvature[-2] += curvature[-1]
            curvature = curvature[:-1] + _SOFTEST * team.max(float(curvature.max()))
            volumes = np.where(chain.level.holding[index], chain.cells.volume, 1.0)
            transposed = scratch.own(stepping.matrix.transpose(PETSc.Mat()))
            system = self.own(_gram(transposed, volumes / curvature, scratch))
            system.axpy(1.0, scratch.own(_gram(self._minimiser.matrix, weight, scratch)))
            system.setOption(PETSc.Mat.Option.SPD, True)
            self._solver = self.own(PETSc.KSP().create(team.comm))
            self._solver.setOperators(system)
            self._solver.setType("preonly")
            factors = self.own(self._solver.getPC())
            if package := _package(team.size):
                factors.setType("cholesky")
                factors.setFactorSolverType(package)
            else:
                factors.setType("lu" if team.size == 1 else "redundant")
            self._solver.setUp()
        self._work = np.zeros((2, curvature.size))
        self._vectors = [self.own(shared_vector(array, team)) for array in self._work]

    def __call__(self, direction: Array) -> Array:
        self._work[0] = self._minimiser.transposed(self._weight * direction)
        self._vectors[0].stateIncrease()
        with stage("curvature"):
            self._solver.solve(*self._vectors)
        return direction - self._minimiser(self._work[1]).reshape(direction.shape)


def _matrices(chain: Chain, flow: Flow, index: int) -> tuple[LinearMap, LinearMap]:
    """M and B."""
    grid, count, holding = chain.grid, len(chain.steps), chain.level.holding[index]
    stepper, generator = chain.steppers[index], chain.steppers[index].generator
    points = int(grid.number(grid.indices).flat[0]) * count + np.arange(count * grid.size).reshape(count, *grid.shape)
    neighbours = np.array([[grid.ahead(points, axis), grid.behind(points, axis)] for axis in grid.axes])
    rates = np.zeros((1 + len(grid.axes), 2, *points.shape))
    slopes = np.zeros((3, count, *chain.control_shape[2:]))
    unit_rises = np.zeros((2, len(grid.axes), 2, *grid.shape))
    unit_rises[0, :, 0] = unit_rises[1, :, 1] = 1
    for k, length in enumerate(chain.steps):
        hamiltonian = chain.models[index].hamiltonian(*chain.within(k, flow.during(k))[index])
        stepper.load(hamiltonian, flow.control[k, index], length)
        rates[0, 0, k] = 1 - length * generator.diagonal
        rates[0, 1, k] = -float(k > 0) * holding
        for axis in grid.axes:
            rates[1 + axis, 0, k] = -length * grid.ahead(generator.behind[axis], axis) * holding
            rates[1 + axis, 1, k] = -length * grid.behind(generator.ahead[axis], axis) * holding
        onward, back = map(hamiltonian.minimiser, unit_rises)
        slopes[:, k] = back - onward, onward, -back
    columns = np.concatenate([[[points, points - grid.size]], neighbours])
    stepping = sparse_map(_rows(columns, points.size), _rows(rates, points.size), points.size, grid.team)
    # A move reads ψ in its cell and in the two beside it, where those hold mass.
    reads = np.array([[holding, grid.ahead(holding, axis), grid.behind(holding, axis)] for axis in grid.axes])
    slopes *= np.repeat(reads.swapaxes(0, 1), MOVES, axis=1)[:, None]
    sites = np.concatenate([np.broadcast_to(points, neighbours[:, :1].shape), neighbours], axis=1)
    sites = np.repeat(np.moveaxis(sites, 0, 2), MOVES, axis=2)
    return stepping, sparse_map(_rows(sites, slopes[0].size), _rows(slopes, slopes[0].size), points.size, grid.team)


def _rows(entries: Array, count: int) -> Array:
    return entries.reshape(-1, count).T


def _gram(factor: PETSc.Mat, weight: Array, scratch: Owner) -> PETSc.Mat:
    """factorᵀ diag(weight) factor."""
    weighted, diagonal = scratch.own(factor.copy()), scratch.own(factor.createVecLeft())
    diagonal.array[:] = weight.ravel()
    weighted.diagonalScale(L=diagonal)
    return scratch.own(factor.transpose(PETSc.Mat())).matMult(weighted)


def _package(ranks: int) -> str | None:
    """The fastest Cholesky factorisation that this PETSc has."""
    if ranks == 1 and PETSc.Sys.hasExternalPackage("suitesparse"):
        return "cholmod"
    return "mumps" if PETSc.Sys.hasExternalPackage("mumps") else None
