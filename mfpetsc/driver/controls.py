"""Move a control between a scheme and a stored file."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from mfpetsc.arrays import Array, along, interpolate
from mfpetsc.errors import InputError
from mfpetsc.results.archive import Archive
from mfpetsc.results.record import STEP_CONTROL, Series
from mfpetsc.schemes.base import Scheme


def as_series(scheme: Scheme, control: Array) -> Series:
    """An array in the scheme's layout of a control."""
    slices = None if control is scheme.no_control else lambda k: np.moveaxis(control[k], 0, -1)
    return Series(len(control), slices, components=True)


def load_control(archive: Archive, scheme: Scheme, name: str = STEP_CONTROL) -> Array:
    """The stored control: exactly on the grid that it was found on, and interpolated on others. Collective."""
    mesh, stored, times = archive.mesh, archive.shape(name)[0], archive.times
    if (mesh, stored) == (scheme.grid.mesh, scheme.control_shape[0]) and np.array_equal(times, scheme.times):
        blocks = archive.blocks(name, box=scheme.grid.box, team=scheme.team)
        return np.ascontiguousarray(np.moveaxis(blocks, -1, 1))
    own = scheme.grid.mesh
    if (
        mesh.dimension != own.dimension
        or not np.allclose(mesh.bounds, own.bounds)
        or times[-1] < scheme.times[-1] * (1 - 1e-12)
    ):
        raise InputError(
            f"the control in {archive.path} is for the domain {mesh.bounds} up to t = {times[-1]:g}, "
            f"but the problem has {own.bounds} up to t = {scheme.times[-1]:g}"
        )
    staggered = stored == len(times) - 1
    instants = (times[1:] + times[:-1]) / 2 if staggered else times
    read = lru_cache(2)(lambda k: archive.slice(name, k))

    def component(axis: int, time: float, positions: Sequence[Array]) -> Array:
        place = float(np.interp(time, instants, np.arange(stored)))
        values = (1 - place % 1) * read(int(place))[..., axis] + place % 1 * read(min(int(place) + 1, stored - 1))[
            ..., axis
        ]
        lines = [mesh.line(a) + (staggered and a == axis) * mesh.spacing[a] / 2 for a in range(mesh.dimension)]
        if staggered and not mesh.periodic[axis]:  # The last point has no edge beyond it.
            lines[axis], values = lines[axis][:-1], values[along(axis, slice(-1))]
        return interpolate(lines[::-1], values, positions[::-1])

    control = np.zeros(0)
    with scheme.team.locally():
        control = scheme.sample_control(component)
    scheme.team.check()
    return control
