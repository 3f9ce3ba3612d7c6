"""Lay a table or a matrix over the domain, and say how."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from mfpetsc.arrays import AXES, Array, along
from mfpetsc.errors import InputError
from mfpetsc.problem.data.content import PICTURES, Content
from mfpetsc.problem.data.coordinates import in_order, on_own_axes, unsure_order
from mfpetsc.problem.data.matrices import read_matrix
from mfpetsc.problem.data.pictures import stretch_of
from mfpetsc.problem.data.samples import Pixels, Samples
from mfpetsc.problem.data.tables import read_rows
from mfpetsc.problem.data.units import METRES
from mfpetsc.problem.mesh import Mesh

LAYOUTS = ("image", "array")
_EXPLAINED = '"image" for one value per cell with the top row first, or "array" for points with the lowest y first'


@dataclass(frozen=True)
class Arrangement:
    """What the user has said of a file. `key` is that of the table which says it. `endpoint` goes by axis."""

    key: str
    layout: str | None = None
    endpoint: tuple[bool, ...] | None = None
    variable: str | None = None
    axes: str | None = None
    """Those along which an array's indices run."""
    unit: str | None = None


def read_grid(
    content: Content, mesh: Mesh, said: Arrangement, warn: Callable[[str], None]
) -> tuple[Samples | Pixels, str]:
    """The function, and how it was read."""
    if content.suffix == ".csv" and not said.layout:
        return _table(content, mesh, said, warn)
    array = read_matrix(content, said.variable)
    for name, lines in (
        (("row", array), ("column", array.T)) if content.suffix == ".csv" and min(array.shape) > 2 else ()
    ):
        if _is_numbering(lines[0]) and not _is_numbering(lines[1]):
            warn(f"its first {name} counts up like labels, but is read as values. If it is labels, remove it")
    may_have_axes = not said.layout and content.suffix in (".npz", ".mat")
    if may_have_axes and (own := on_own_axes(content, array, mesh, said.axes, said.key, warn)):
        return own, f"{_size(own.values.shape)} points, at its own {', '.join(AXES[: mesh.dimension])}"
    if said.axes:
        array = in_order(array, said.axes)
    elif content.suffix == ".mat" and array.ndim == mesh.dimension == 3 and not said.layout:
        is_plain = array.shape == mesh.shape and len(set(array.shape)) == 3
        if not is_plain:
            warn(unsure_order("zyx", said.key))
    if content.suffix in PICTURES and not said.layout and (stretch := stretch_of(array.shape, mesh)):
        warn(f'{stretch}, or set {said.key}.layout = "image"')
    if mesh.dimension == 1 and array.ndim == 2 and array.shape[1] == 2 and len(array) and not said.layout:
        return Samples.of_rows(array, mesh), f"{len(array)} rows of x and value"
    if mesh.dimension == 1 and array.ndim == 2 and 1 in array.shape:
        array = array.ravel()
    if (said.layout or ("image" if content.suffix in PICTURES else "array")) == "image":
        return _cells(array, mesh, content.suffix in PICTURES)
    return _points(array, mesh, said, warn)


def _is_numbering(row: Array) -> bool:
    return row[0] in (0, 1) and bool((np.diff(row) == 1).all())


def _size(shape: tuple[int, ...]) -> str:
    return " × ".join(map(str, shape[::-1]))


def _table(content: Content, mesh: Mesh, said: Arrangement, warn: Callable[[str], None]) -> tuple[Samples, str]:
    skipped: list[str] = []
    try:
        rows, skipped, unit = read_rows(content.data, mesh.dimension)
        rows[:, :-1] *= METRES[said.unit or "m"]
        samples = Samples.of_rows(rows, mesh)
    except InputError as error:
        if skipped:
            raise InputError(f"{skipped[0]}. Mend the line, or start it with #") from None
        others = "" if "not a finite" in str(error) else _other_readings(content, mesh, said.key)
        raise InputError(f"{error}{others}") from None
    for fault in skipped[:3]:
        warn(f"{fault}, so the line is skipped. Mend it, or start it with #")
    with suppress(InputError):
        if unit and not said.unit and Samples.of_rows(rows * [*[METRES[unit]] * mesh.dimension, 1], mesh):
            warn(
                f'its header says {unit}, but the numbers are taken as they are. Set {said.key}.unit to "{unit}" or "m"'
            )
    columns = ", ".join(AXES[: mesh.dimension])
    return samples, f"{len(rows)} rows of {columns} and value"


def _other_readings(content: Content, mesh: Mesh, key: str) -> str:
    width = None
    with suppress(InputError):
        width = read_matrix(content).shape[1]
    if mesh.dimension == 1 and width == 2:
        return ""
    matrix = f". If it is a matrix, set {key}.layout to {_EXPLAINED}" if width else ""
    return f"{matrix}. If its rows are people, give it as {key}.points" if width or mesh.dimension > 1 else ""


def _cells(array: Array, mesh: Mesh, is_picture: bool) -> tuple[Pixels, str]:
    if array.ndim not in (mesh.dimension, min(mesh.dimension, 2)) or not array.size:
        raise InputError(f"the array has shape {array.shape}, but the domain has {mesh.dimension} dimension(s)")
    reading = (
        f"{_size(array.shape)} cells" + ", top row first" * (array.ndim > 1) + ", black 0 and white 1" * is_picture
    )
    return Pixels(mesh, np.flip(array, -2) if array.ndim > 1 else array), reading


def _points(array: Array, mesh: Mesh, said: Arrangement, warn: Callable[[str], None]) -> tuple[Samples, str]:
    key, dimension, order = said.key, mesh.dimension, ", ".join(AXES[: mesh.dimension][::-1])
    are_pairs = dimension > 1 and array.ndim == 2 and dimension in array.shape and max(array.shape) > dimension
    advice = f"If these are positions, give them as {key}.points"
    if array.ndim != dimension or min(array.shape) < 2:
        remedy = f". {advice}" * are_pairs
        raise InputError(f"the array has shape {array.shape}; give two or more samples on each of ({order}){remedy}")
    if not (said.layout or said.axes) and array.shape != mesh.shape:
        silence = f'; if not, set {key}.layout = "array"'
        if are_pairs:
            warn(f"the array has shape {array.shape}, and is read as a grid of values. {advice}{silence}")
        elif array.shape == mesh.points:
            warn(f"the array's shape {array.shape} is read as ({order}). If x comes first, transpose it{silence}")
        elif array.shape == mesh.intervals[::-1]:
            warn(f"the array has one value per cell, but is read as points. Set {key}.layout to {_EXPLAINED}")
    for axis in (axis for axis in range(dimension) if mesh.periodic[axis] and said.endpoint is None):
        change = np.ptp(array, axis=-1 - axis).max()
        if np.abs(array[along(axis, 0)] - array[along(axis, -1)]).max() < 1e-6 * change:
            warn(
                f"its first and last values agree along the periodic axis {AXES[axis]}, but it is read without the "
                f"upper end. Set {key}.endpoint = true if it includes that end, and false if not"
            )
    wraps = tuple(a and not b for a, b in zip(mesh.periodic, said.endpoint or [False] * dimension, strict=True))
    own = Mesh(mesh.bounds, array.shape[::-1], wraps)
    reading = f"{_size(array.shape)} points" + ", lowest y first" * (dimension > 1)
    return Samples.on(own, array), reading + ", without the periodic upper end" * any(wraps)
