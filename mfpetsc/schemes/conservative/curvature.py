"""The Gauss–Newton model of J, for costs that are stiff in ρ, such as those that track a target.

With the changes of mass obeying M δm = G δu, the model's Hessian is H = γW + Gᵀ M⁻ᵀ F M⁻¹ G. Here W is the
density on the edges, F the curvature of the cost in m, and M takes implicit Euler steps. By Woodbury's identity,

    H⁻¹W = (I − W⁻¹Gᵀ S⁻¹ G/γ)/γ,   S = M F⁻¹Mᵀ + G W⁻¹Gᵀ/γ.

S is one sparse matrix over all of space and time, which PETSc factors. All is collective.
"""

from functools import partial

import numpy as np
from petsc4py import PETSc

from mfpetsc.arrays import Array
from mfpetsc.parallel.petsc import Owner, stage
from mfpetsc.schemes.conservative.schedule import Path
from mfpetsc.schemes.conservative.scheme import Conservative
from mfpetsc.space.flux import flux_weights
from mfpetsc.space.maps import LinearMap, shared_vector, sparse_map

_MOST_UNKNOWNS = (400_000, 50_000, 10_000)
"""By dimension. Beyond it, the factorisation costs more than the sweeps that it saves."""
_STIFF = 15.0


def curvatures(scheme: Conservative, path: Path) -> Array:
    """The second derivative in ρ of what is paid at the end of each step, and last of the terminal cost.

    It is zero where it would be negative.
    """
    model, found = scheme.model, np.zeros(path.density.shape)
    for k in range(len(found)):
        node = min(k + 1, len(found) - 1)
        density = path.density[node].clip(0)
        nudge = 1e-3 * (density + scheme.level.typical_density)
        price = partial(model.price, scheme.times[node]) if k < node else model.final_price
        found[k] = np.maximum((price(density + nudge) - price(density)) / nudge, 0)
        found[k] *= scheme.time_weights[node] if k < node else 1
    scheme.team.check()
    return found


def temperature(scheme: Conservative, path: Path) -> float:
    """γσ²/s² where the mass ends: a price that is higher by this much thins the mass there by the factor e.

    The noise includes what upwinding adds.
    """
    frozen = scheme.freeze(path.schedule, len(path.schedule) - 1, path.nodes, path.control)
    motion, sums = scheme.model.motion(frozen), np.zeros(2)
    masses = scheme.grid.on_edges(path.density[-1].clip(0)) * scheme.cells.edge_volume
    for axis, selectivity in enumerate(scheme.model.steering.selectivity(frozen)):
        weights = flux_weights(motion.velocity[axis], scheme.stepper.conductance(motion, axis))
        noise = (weights[0] + weights[1]) * scheme.grid.mesh.spacing[axis]
        sums += (noise * masses[axis]).sum(), (selectivity**2 * masses[axis]).sum()
    noise, response = scheme.team.sum(sums)
    return float(scheme.model.steering.gamma * noise / response) if response > 0 else np.inf


def stiff_costs(scheme: Conservative, path: Path) -> tuple[bool, bool]:
    """Whether the running cost, and the terminal one, curve J far more than the effort does."""
    found, squares = curvatures(scheme, path), path.density[1:] ** 2
    running, terminal = map(scheme.level.integrate, ((found[:-1] * squares).sum(axis=0), found[-1] * squares[-1]))
    limit = _STIFF * temperature(scheme, path) * scheme.level.mass if running or terminal else 0.0
    return running > limit, terminal > limit


def is_affordable(scheme: Conservative) -> bool:
    mesh = scheme.grid.mesh
    return mesh.size * len(scheme.steps) <= _MOST_UNKNOWNS[mesh.dimension - 1]


class GaussNewton(Owner):
    """`weight` is W, in the units of ∂J/∂u per unit of γu."""

    def __init__(self, scheme: Conservative, path: Path, weight: Array) -> None:
        super().__init__()
        self._team, self._gamma, self._weight = scheme.team, scheme.model.steering.gamma, weight + 1e-300
        with self.building(), stage("curvature"), Owner() as scratch:
            stepping, pushing = self._matrices(scheme, path)
            scratch.own(stepping)
            self._pushing = self.own(pushing)
            curvature = curvatures(scheme, path)
            curvature[-2] += curvature[-1]
            curvature = curvature[:-1]
            curvature += 1e-6 * scheme.team.max(float(curvature.max()))
            volumes = np.where(scheme.cells.holding, scheme.cells.volume, 1.0)
            stepping.matrix.diagonalScale(R=scratch.own(shared_vector(np.sqrt(volumes / curvature), scheme.team)))
            pushing.matrix.diagonalScale(
                R=scratch.own(shared_vector(1 / np.sqrt(self._gamma * self._weight), scheme.team))
            )
            self._system = system = self.own(_times_transpose(stepping, scratch))
            system.axpy(1.0, scratch.own(_times_transpose(pushing, scratch)))
            system.setOption(PETSc.Mat.Option.SPD, True)
            self._solver = self.own(PETSc.KSP().create(scheme.team.comm))
            self._solver.setOperators(system)
            self._solver.setType("preonly")
            factors = self.own(self._solver.getPC())
            package = _package(scheme.team.size)
            factors.setType("cholesky" if package else "lu" if scheme.team.size == 1 else "redundant")

            if package:
                factors.setFactorSolverType(package)
            self._solver.setUp()
        self._work = np.zeros((2, curvature.size))
        self._vectors = [self.own(shared_vector(array, scheme.team)) for array in self._work]

    def _matrices(self, scheme: Conservative, path: Path) -> tuple[LinearMap, LinearMap]:
        """M and G."""
        grid, cells, generator, count = scheme.grid, scheme.cells, scheme.generator, len(scheme.steps)
        start, dimension = int(grid.number(grid.indices).flat[0]) * count, len(grid.axes)
        points = start + np.arange(count * grid.size).reshape(count, *grid.shape)
        edges = start * dimension + np.arange(points.size * dimension).reshape(scheme.control_shape)
        rates, pushes = np.zeros((2 + 2 * dimension, *points.shape)), np.zeros((2 * dimension, *points.shape))
        for k, length in enumerate(scheme.steps):
            pieces = scheme.within(k, path.during(k), path.control[k])
            frozen = pieces[len(pieces) // 2]
            scheme.stepper.load(scheme.model.mean_motion(pieces), length)
            rates[0, k], rates[1, k] = 1 - length * generator.diagonal, -float(k > 0)
            for axis, selectivity in enumerate(scheme.model.steering.selectivity(frozen)):
                rates[2 + 2 * axis, k] = -length * grid.ahead(generator.behind[axis], axis)
                rates[3 + 2 * axis, k] = -length * grid.behind(generator.ahead[axis], axis)
                push = self._weight[k, axis] * selectivity * cells.open[axis] / grid.mesh.spacing[axis]
                pushes[2 * axis, k], pushes[2 * axis + 1, k] = -push, grid.behind(push, axis)
        rates[1:] *= cells.holding
        pushes *= cells.holding
        neighbours = [shift(points, axis) for axis in grid.axes for shift in (grid.ahead, grid.behind)]
        sides = [side for a in grid.axes for side in (edges[:, a], grid.behind(edges[:, a].copy(), a))]

        def assemble(columns: list[Array], values: Array, width: int) -> LinearMap:
            return sparse_map(
                np.reshape(columns, (-1, points.size)).T, values.reshape(-1, points.size).T, width, grid.team
            )

        return assemble([points, points - grid.size, *neighbours], rates, points.size), assemble(
            sides, pushes, edges.size
        )

    def __call__(self, direction: Array) -> Array:
        """H⁻¹W times a direction."""
        root = np.sqrt(self._weight)
        scaled = root * direction
        self._work[0] = self._pushing(scaled)
        self._vectors[0].stateIncrease()
        with stage("curvature"):
            self._solver.solve(*self._vectors)
        scaled -= self._pushing.transposed(self._work[1]).reshape(root.shape)
        return (scaled / (root * self._gamma)).astype(np.float32)


def _package(ranks: int) -> str | None:
    """The fastest Cholesky factorisation that this PETSc has."""
    if ranks == 1 and PETSc.Sys.hasExternalPackage("suitesparse"):
        return "cholmod"
    return "mumps" if PETSc.Sys.hasExternalPackage("mumps") else None


def _times_transpose(factor: LinearMap, scratch: Owner) -> PETSc.Mat:
    return factor.matrix.matMult(scratch.own(factor.matrix.transpose(PETSc.Mat())))
