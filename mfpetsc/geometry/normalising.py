"""Fields as a scheme that averages sees them on one geometry: normalised, and with people seated."""

import math
from collections.abc import Sequence

import numpy as np

from mfpetsc.arrays import Array, Box
from mfpetsc.geometry.boundary import points_of
from mfpetsc.geometry.quadrature import Function, lay_probes
from mfpetsc.geometry.roughness import can_be_rough, find_roughness
from mfpetsc.geometry.survey import Geometry
from mfpetsc.problem.data.people import People
from mfpetsc.problem.data.samples import Samples
from mfpetsc.problem.definition.schema import Specification
from mfpetsc.problem.definition.scope import Scope


def _integrate(function: Function, geometry: Geometry, searching: bool) -> float:
    """Over the free domain, as a scheme that averages sees it. Without `searching`, no cell counts as rough."""
    mesh = geometry.mesh

    def over(box: Box) -> float:
        values, volumes = np.array(function(mesh.positions(box))), geometry.volumes(box)
        rough = find_roughness(function, mesh, box).at(None)[0] if searching else np.zeros(values.shape, bool)
        for probes in lay_probes(function, geometry, box, rough, None):
            values.flat[probes.cells] = probes.mean(function(probes.positions))
        return float(np.sum(values * volumes, where=volumes > 0))

    return math.fsum(geometry.share(over, mesh.slabs()))


def _seated(people: People, geometry: Geometry) -> Function:
    """It is constant within a cut cell, so that its average there is the cell's own."""
    mesh, cuts = geometry.mesh, geometry.cuts
    if cuts is None:
        return people.on(mesh)
    homes = cuts.owners(list(people.positions))
    if (homeless := homes < 0).any():  # In a nook that no cell of this mesh holds.
        from scipy.spatial import cKDTree

        near = np.unique(mesh.around(cuts.cells))
        free = near[cuts.fill.at(near) > 0]
        homes[homeless] = free[cKDTree(points_of(mesh, free).T).query(people.positions.T[homeless])[1]]
    density = people.masses(mesh, cuts.fill.at, [own.at for own in cuts.apertures], homes.tolist())
    for box in mesh.slabs():
        density[box] /= geometry.volumes(box) + 1e-300
    smooth = Samples.on(mesh, density)

    def function(positions: Sequence[Array]) -> Array:
        owners = cuts.owners(positions)
        return np.where((owners >= 0) & cuts.is_cut(owners), density.flat[owners], smooth(positions))

    return function


def averaging_scope(problem: Specification, geometry: Geometry) -> Scope:
    """A scope whose normalised fields have the integral 1 on this geometry, once they are averaged.

    The geometry's ranks share the work of an integral, so this and `Scope.integral` are collective.
    """
    scope = Scope(
        problem,
        lambda function, names: _integrate(function, geometry, can_be_rough(problem, names, geometry.mesh)),
        lambda people: _seated(people, geometry),
    )
    scope.measure_normalised()
    return scope
