"""Normalise fields as a scheme that averages sees them."""

import numpy as np

from mfpetsc.geometry.quadrature import Function, lay_probes
from mfpetsc.geometry.roughness import can_be_rough, find_roughness
from mfpetsc.geometry.survey import Geometry
from mfpetsc.problem.definition.schema import Specification
from mfpetsc.problem.definition.scope import Scope


def _integrate(function: Function, geometry: Geometry, searching: bool) -> float:
    """Over the free domain, as a scheme that averages sees it. Without `searching`, no cell counts as rough."""
    total, mesh = 0.0, geometry.mesh
    for box in mesh.slabs():
        values, volumes = np.array(function(mesh.positions(box))), geometry.volumes(box)
        rough = find_roughness(function, mesh, box).at(None)[0] if searching else np.zeros(values.shape, bool)
        for probes in lay_probes(function, geometry, box, rough, None):
            values.flat[probes.cells] = probes.mean(function(probes.positions))
        total += float(np.sum(values * volumes, where=volumes > 0))
    return total


def averaging_scope(problem: Specification, geometry: Geometry) -> Scope:
    """A scope whose normalised fields have the integral 1 on this geometry, once they are averaged."""
    return Scope(
        problem, lambda function, names: _integrate(function, geometry, can_be_rough(problem, names, geometry.mesh))
    )
