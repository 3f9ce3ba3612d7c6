"""Move a control between a scheme and a stored file."""

from collections.abc import Iterable, Sequence
from functools import lru_cache

import numpy as np

from mfpetsc.arrays import AXES, Array, Box, along, interpolate
from mfpetsc.equations.scheme import Component, Scheme
from mfpetsc.errors import InputError
from mfpetsc.model.hamiltonian import MOVES
from mfpetsc.results.archive import Archive
from mfpetsc.results.record import DENSITY, MOVES_NAME, NET_CONTROL, STEP_CONTROL, VALUE, Series, stored_name

_MARGIN = 3
"""In points of a stored mesh, what a rank reads beyond its own block."""


def as_series(scheme: Scheme, name: str, control: Array) -> dict[str, Series]:
    """An array in the layout of a control, by the names under which it is stored."""
    dtype = np.float32 if name in (MOVES_NAME, NET_CONTROL) else np.float64
    is_zero = isinstance(control, np.ndarray) and not any(control.strides)

    def of(p: int) -> Series:
        count = len(scheme.problem.populations[p].controls) if name == NET_CONTROL else control.shape[2]
        slices = None if is_zero else lambda k: np.moveaxis(control[k, p][:count], 0, -1)
        return Series(len(control), slices, count, dtype=dtype)

    return {stored_name(name, group): of(p) for p, group in enumerate(scheme.problem.groups)}


def _names(archive: Archive, scheme: Scheme, choices: Sequence[str]) -> tuple[str, list[str]]:
    """The first of the choices that the archive holds, and the datasets of its populations."""
    groups = scheme.problem.groups
    name = next((name for name in choices if stored_name(name, groups[0]) in archive), choices[0])
    if missing := [group for group in groups if stored_name(name, group) not in archive]:
        wanted = f"the population {missing[0]}" if missing[0] else "a single population"
        raise InputError(f"{archive.path} holds no control for {wanted}. Give a result with the same populations")
    return name, [stored_name(name, group) for group in groups]


def load_control(archive: Archive, scheme: Scheme, name: str | None = None) -> Array:
    """The stored control: exactly on the grid that it was found on, and interpolated on others. Collective."""
    own = [NET_CONTROL] if scheme.control_name == NET_CONTROL else [MOVES_NAME, STEP_CONTROL]
    found, names = _names(archive, scheme, [name] if name else [*own, NET_CONTROL, MOVES_NAME, STEP_CONTROL])
    _ensure_same_controls(archive, scheme)
    count = archive.shape(names[0])[0]
    is_own_grid = archive.mesh == scheme.grid.mesh and np.array_equal(archive.times, scheme.shown_times)
    if is_own_grid and count == scheme.control_shape[0] and (name or found in own):
        control = scheme.level.allocate(scheme.control_shape)
        for k in range(count):
            blocks = [archive.blocks(each, range(k, k + 1), scheme.grid.box, scheme.team)[0] for each in names]
            values = np.zeros((len(blocks), max(block.shape[-1] for block in blocks), *scheme.grid.shape))
            for entries, block in zip(values, blocks, strict=True):
                entries[: block.shape[-1]] = np.moveaxis(block, -1, 0)
            control[k] = scheme.from_edges(values) if found == STEP_CONTROL else values
        return control
    _ensure_covered(archive, scheme)
    component = _interpolant(archive, scheme, *_names(archive, scheme, [name] if name else [NET_CONTROL, found]))
    control = np.zeros(0)
    with scheme.team.locally():
        control = scheme.sample_control(component)
    scheme.team.check()
    for k, values in enumerate(control):
        control[k] = values * scheme.movable  # Or mass that rests against a wall would pay for pushing into it.
    return control


def load_fields(archive: Archive, scheme: Scheme) -> tuple[Array, Array]:
    """ρ and ψ of a stationary checkpoint or result, by population, on any grid. Collective."""
    groups, mesh, found = scheme.problem.groups, archive.mesh, []
    for in_checkpoint, in_result in ((DENSITY, "density"), (VALUE, "adjoint")):
        places = [(stored_name(in_result, group), 0) for group in groups]
        places = [(in_checkpoint, p) for p in range(len(groups))] if in_checkpoint in archive else places
        if mesh == scheme.grid.mesh:
            found.append([archive.blocks(name, range(k, k + 1), scheme.grid.box, scheme.team)[0] for name, k in places])
        else:
            box, lines = _window(archive, scheme, {name for name, _ in places})
            blocks = (archive.window(*place, box) for place in places)
            found.append([interpolate(lines[::-1], block, scheme.grid.positions[::-1]) for block in blocks])
    density, value = np.nan_to_num(found)
    return density, value


def _window(archive: Archive, scheme: Scheme, names: Iterable[str]) -> tuple[Box, list[Array]]:
    """The block of the stored mesh around this rank's own, with its coordinates. Collective."""
    for name in sorted(names):
        archive.verify(name, scheme.team)
    parts, lines = [], []
    for axis, own in enumerate(scheme.grid.positions):
        line = archive.mesh.line(axis)
        first, last = np.searchsorted(line, [own.min(), own.max()]).tolist()
        parts.append(slice(max(first - _MARGIN, 0), min(last + _MARGIN + 1, len(line))))
        lines.append(line[parts[-1]])
    return tuple(parts[::-1]), lines


def _ensure_same_controls(archive: Archive, scheme: Scheme) -> None:
    """A checkpoint has been held against the problem already. Names may differ, as long as none changes its place."""
    for own, group in zip(scheme.problem.populations, scheme.problem.groups, strict=True):
        if summary := archive.notes.summary:
            stored = list(summary.controls_of(group) or AXES[: archive.mesh.dimension])
            wanted = own.controls.names if own.controls.is_named else list(AXES[: len(own.controls)])
            is_moved = stored != wanted and set(stored) == set(wanted)
            if archive.mesh.dimension == scheme.grid.mesh.dimension and (len(stored) != len(wanted) or is_moved):
                raise InputError(
                    f"the control in {archive.path} has the components {', '.join(stored)}, but "
                    f"{own.key('control.names')} needs {', '.join(wanted)}"
                )


def _ensure_covered(archive: Archive, scheme: Scheme) -> None:
    mesh, own, horizon = archive.mesh, scheme.grid.mesh, archive.times[-1]
    is_same_box = mesh.dimension == own.dimension and np.allclose(mesh.bounds, own.bounds)
    if scheme.problem.is_stationary and horizon:
        raise InputError(f"the control in {archive.path} depends on time, and time.stationary is set")
    if not is_same_box or 0 < horizon < scheme.horizon * (1 - 1e-12):
        raise InputError(
            f"the control in {archive.path} is for the domain {mesh.bounds} up to t = {horizon:g}, "
            f"but the problem has {own.bounds} up to t = {scheme.horizon:g}"
        )


def _interpolant(archive: Archive, scheme: Scheme, name: str, names: list[str]) -> Component:
    """For this rank's points. Of moves, it takes the centred ones. Collective."""
    mesh, times = archive.mesh, archive.times
    count, stride = archive.shape(names[0])[0], MOVES if name == MOVES_NAME else 1
    is_by_step = count == len(times) - 1
    instants = (times[1:] + times[:-1]) / 2 if is_by_step else times
    box, coordinates = _window(archive, scheme, names)
    read = lru_cache(2 * len(names))(lambda p, k: archive.window(names[p], k, box)[..., ::stride])

    def component(p: int, index: int, time: float, positions: Sequence[Array]) -> Array:
        axis = scheme.problem.populations[p].axes[index] if name == MOVES_NAME else index
        place = float(np.interp(time, instants, np.arange(count)))
        before, after = (read(p, min(int(place) + step, count - 1))[..., axis] for step in (0, 1))
        values = (1 - place % 1) * before.astype(float) + place % 1 * after
        lines = list(coordinates)
        if is_by_step and name == STEP_CONTROL:  # It lies on the edges.
            lines[axis] = lines[axis] + mesh.spacing[axis] / 2
            if not mesh.periodic[axis]:  # The last point has no edge beyond it, or is a spare one.
                lines[axis], values = lines[axis][:-1], values[along(axis, slice(-1))]
        return interpolate(lines[::-1], values, positions[::-1])

    return component
