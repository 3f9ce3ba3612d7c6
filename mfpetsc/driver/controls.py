"""Move a control between a scheme and a stored file."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from mfpetsc.arrays import Array, along, interpolate
from mfpetsc.errors import InputError
from mfpetsc.results.archive import Archive
from mfpetsc.results.record import STEP_CONTROL, Series, stored_name
from mfpetsc.schemes.base import Scheme


def as_series(scheme: Scheme, name: str, control: Array) -> dict[str, Series]:
    """An array in the scheme's layout of a control, by the names under which it is stored."""

    def of(p: int) -> Series:
        is_zero = control is scheme.no_control
        return Series(len(control), None if is_zero else lambda k: np.moveaxis(control[k, p], 0, -1), True)

    return {stored_name(name, group): of(p) for p, group in enumerate(scheme.problem.groups)}


def load_control(archive: Archive, scheme: Scheme, name: str = STEP_CONTROL) -> Array:
    """The stored control: exactly on the grid that it was found on, and interpolated on others. Collective."""
    names = [stored_name(name, group) for group in scheme.problem.groups]
    if missing := [group for group, stored in zip(scheme.problem.groups, names, strict=True) if stored not in archive]:
        wanted = f"the population {missing[0]}" if missing[0] else "a single population"
        raise InputError(f"{archive.path} holds no control for {wanted}. Give a result with the same populations")
    mesh, stored, times = archive.mesh, archive.shape(names[0])[0], archive.times
    if (mesh, stored) == (scheme.grid.mesh, scheme.control_shape[0]) and np.array_equal(times, scheme.times):
        control = scheme.level.allocate(scheme.control_shape)
        for k in range(stored):
            blocks = [archive.blocks(each, range(k, k + 1), scheme.grid.box, scheme.team)[0] for each in names]
            control[k] = np.moveaxis(np.array(blocks), -1, 1)
        return control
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
    read = lru_cache(2 * len(names))(lambda p, k: archive.slice(names[p], k))

    def component(p: int, axis: int, time: float, positions: Sequence[Array]) -> Array:
        place = float(np.interp(time, instants, np.arange(stored)))
        before, after = (read(p, min(int(place) + step, stored - 1))[..., axis] for step in (0, 1))
        values = (1 - place % 1) * before + place % 1 * after
        lines = [mesh.line(a) + (staggered and a == axis) * mesh.spacing[a] / 2 for a in range(mesh.dimension)]
        if staggered and not mesh.periodic[axis]:  # The last point has no edge beyond it.
            lines[axis], values = lines[axis][:-1], values[along(axis, slice(-1))]
        return interpolate(lines[::-1], values, positions[::-1])

    control = np.zeros(0)
    with scheme.team.locally():
        control = scheme.sample_control(component)
    scheme.team.check()
    return control
