"""The Gauss–Newton model of J, for costs that are stiff in ρ, such as those that track a target.

With the changes of mass obeying M δm = G δu, the model's Hessian is H = γW + Gᵀ M⁻ᵀ F M⁻¹ G. Here W is the
density on the edges, F the curvature of the cost in m, and M takes implicit Euler steps. By Woodbury's identity,

    H⁻¹W = (I − W⁻¹Gᵀ S⁻¹ G/γ)/γ,   S = M F⁻¹Mᵀ + G W⁻¹Gᵀ/γ.

S is one sparse matrix over all of space and time, which PETSc factors. All is collective.
"""

import numpy as np
from petsc4py import PETSc

from mfpetsc.arrays import Array
from mfpetsc.loops.flux import flux_weights
from mfpetsc.parallel.petsc import Owner, stage
from mfpetsc.problem.expressions.calculus import is_affine
from mfpetsc.schemes.conservative.schedule import Path
from mfpetsc.schemes.conservative.scheme import Conservative
from mfpetsc.space.maps import LinearMap, shared_vector, sparse_map

_MOST_UNKNOWNS = (400_000, 50_000, 10_000)
"""By dimension. Beyond it, the factorisation costs more than the sweeps that it saves."""
_BYTES = (1700, 6000, 10_000)
"""Of the model and its factors, per unknown."""
_STIFF = 15.0


def curvatures(scheme: Conservative, path: Path) -> Array:
    """The derivative in `rho` of the price at the end of each step, and last of that of the terminal cost.

    It is zero where it would be negative.
    """
    system, found = scheme.system, np.zeros(path.density.shape)
    for k in range(len(found)):
        node = min(k + 1, len(found) - 1)
        time, weight = (scheme.times[node], scheme.time_weights[node]) if k < node else (None, 1)
        for p, coupling in enumerate(system.couplings(path.density[node].clip(0))):
            nudge = 1e-3 * (coupling.density + scheme.level.typical_density[p])
            rise = system.own_price(p, time, coupling.with_density(coupling.density + nudge)) - system.own_price(
                p, time, coupling
            )
            found[k, p] = weight * np.maximum(rise / nudge, 0)
    scheme.team.check()
    return found


def temperatures(scheme: Conservative, path: Path) -> Array:
    """By population, γσ²/s² where the mass ends: a price that is higher by this much thins it there by the factor e.

    The noise includes what upwinding adds, along the axes that the control acts on.
    """
    frozen = scheme.freeze(path.schedule, len(path.schedule) - 1, path.nodes, path.control)
    masses, sums = scheme.grid.on_edges(path.density[-1].clip(0)) * scheme.cells.edge_volume, np.zeros((2, len(frozen)))
    for p, (model, motion) in enumerate(zip(scheme.models, scheme.motions(frozen), strict=True)):
        for axis, selectivity in enumerate(model.steering.selectivity(frozen[p])):
            weights = flux_weights(motion.velocity[axis], scheme.steppers[p].conductance(motion, axis))
            noise = (weights[0] + weights[1]) * scheme.cells.lengths[axis] * (selectivity != 0)
            sums[:, p] += (
                model.steering.gamma * (noise * masses[p, axis]).sum(),
                (selectivity**2 * masses[p, axis]).sum(),
            )
    noise, response = scheme.team.sum(sums)
    return np.divide(noise, response, out=np.full(len(noise), np.inf), where=response > 0)


def stiff_costs(scheme: Conservative, path: Path) -> tuple[Array, Array]:
    """By population, whether the running cost, and the terminal one, curve J far more than the effort does."""
    path.stiff = path.stiff or _find_stiff(scheme, path)
    return path.stiff


def _find_stiff(scheme: Conservative, path: Path) -> tuple[Array, Array]:
    if scheme.system.is_linear and all(is_affine(own.terminal.node) for own in scheme.problem.populations):
        return np.zeros(len(scheme.models), bool), np.zeros(len(scheme.models), bool)
    found, squares, level = curvatures(scheme, path), path.density[1:] ** 2, scheme.level
    running, terminal = map(level.integrate_each, ((found[:-1] * squares).sum(axis=0), found[-1] * squares[-1]))
    limit = _STIFF * temperatures(scheme, path) * level.masses if running.any() or terminal.any() else 0.0
    return running > limit, terminal > limit


def is_affordable(scheme: Conservative) -> bool:
    mesh = scheme.grid.mesh
    unknowns, index = mesh.size * len(scheme.steps), mesh.dimension - 1
    size = unknowns * _BYTES[index] * len(scheme.models)
    return unknowns <= _MOST_UNKNOWNS[index] and size <= max(scheme.level.setting.spare, 3e7)


class GaussNewton(Owner):
    """Of population `index`. `weight` is W, in the units of ∂J/∂u per unit of γu."""

    def __init__(self, scheme: Conservative, path: Path, index: int, weight: Array) -> None:
        super().__init__()
        self._team, self._gamma, self._weight = scheme.team, scheme.models[index].steering.gamma, weight + 1e-300
        with self.building(), stage("curvature"), Owner() as scratch:
            stepping, pushing = self._matrices(scheme, path, index)
            scratch.own(stepping)
            self._pushing = self.own(pushing)
            curvature = curvatures(scheme, path)[:, index]
            curvature[-2] += curvature[-1]
            curvature = curvature[:-1]
            curvature += 1e-6 * scheme.team.max(float(curvature.max()))
            volumes = np.where(scheme.level.holding[index], scheme.cells.volume, 1.0)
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

    def _matrices(self, scheme: Conservative, path: Path, index: int) -> tuple[LinearMap, LinearMap]:
        """M and G."""
        grid, cells, count = scheme.grid, scheme.cells, len(scheme.steps)
        model, stepper, generator = scheme.models[index], scheme.steppers[index], scheme.steppers[index].generator
        start, dimension = int(grid.number(grid.indices).flat[0]) * count, len(grid.axes)
        points = start + np.arange(count * grid.size).reshape(count, *grid.shape)
        edges = start * dimension + np.arange(points.size * dimension).reshape(self._weight.shape)
        rates, pushes = np.zeros((2 + 2 * dimension, *points.shape)), np.zeros((2 * dimension, *points.shape))
        for k, length in enumerate(scheme.steps):
            pieces = scheme.within(k, path.during(k), path.control[k])[index]
            frozen = pieces[len(pieces) // 2]
            stepper.load(model.mean_motion(pieces), length)
            rates[0, k], rates[1, k] = 1 - length * generator.diagonal, -float(k > 0)
            for axis, selectivity in enumerate(model.steering.selectivity(frozen)):
                rates[2 + 2 * axis, k] = -length * grid.ahead(generator.behind[axis], axis)
                rates[3 + 2 * axis, k] = -length * grid.behind(generator.ahead[axis], axis)
                push = self._weight[k, axis] * selectivity * cells.open[axis] / cells.lengths[axis]
                pushes[2 * axis, k], pushes[2 * axis + 1, k] = -push, grid.behind(push, axis)
        rates[1:] *= scheme.level.holding[index]
        pushes *= scheme.level.holding[index]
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
        """γH⁻¹W times a direction."""
        root = np.sqrt(self._weight)
        scaled = root * direction
        self._work[0] = self._pushing(scaled)
        self._vectors[0].stateIncrease()
        with stage("curvature"):
            self._solver.solve(*self._vectors)
        scaled -= self._pushing.transposed(self._work[1]).reshape(root.shape)
        return (scaled / root).astype(np.float32)


def _package(ranks: int) -> str | None:
    """The fastest Cholesky factorisation that this PETSc has."""
    if ranks == 1 and PETSc.Sys.hasExternalPackage("suitesparse"):
        return "cholmod"
    return "mumps" if PETSc.Sys.hasExternalPackage("mumps") else None


def _times_transpose(factor: LinearMap, scratch: Owner) -> PETSc.Mat:
    return factor.matrix.matMult(scratch.own(factor.matrix.transpose(PETSc.Mat())))
