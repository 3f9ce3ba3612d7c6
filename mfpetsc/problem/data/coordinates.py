"""Place an array by the coordinates that its file holds beside it: vectors, or matrices as meshgrid makes them."""

from collections.abc import Callable
from contextlib import suppress
from itertools import permutations

import numpy as np

from mfpetsc.arrays import AXES, Array
from mfpetsc.errors import InputError
from mfpetsc.problem.data.content import Content
from mfpetsc.problem.data.matrices import coordinate_names, read_matrix
from mfpetsc.problem.data.samples import Samples
from mfpetsc.problem.mesh import Mesh


def in_order(array: Array, axes: str) -> Array:
    """As (z, y, x), from one whose indices run along these axes."""
    if array.squeeze().ndim != len(axes):
        raise InputError(f"the array has shape {array.shape}, but the key axes names {len(axes)}")
    return array.squeeze().transpose([axes.index(axis) for axis in AXES[: len(axes)][::-1]])


def _coordinates(content: Content, dimension: int) -> dict[str, Array] | None:
    """By their names in the file."""
    found = {}
    for axis in AXES[:dimension]:
        for name in coordinate_names(axis):
            with suppress(InputError):
                found[name] = read_matrix(content, name).squeeze()
                break
        else:
            return None
    return found


def _of_matrices(matrices: list[Array]) -> tuple[list[Array], str] | None:
    """The vectors and the order of the axes, if each matrix varies along one index of its own."""
    lines, order = [], {}
    for axis, matrix in zip(AXES, matrices, strict=False):
        varying = [k for k in range(matrix.ndim) if np.ptp(matrix, axis=k).max() > 1e-9 * np.ptp(matrix)]
        if len(varying) != 1 or varying[0] in order:
            return None
        order[varying[0]] = axis
        lines.append(np.moveaxis(matrix, varying[0], 0).reshape(matrix.shape[varying[0]], -1)[:, 0])
    return lines, "".join(order[k] for k in sorted(order))


def _order_by_sizes(lines: list[Array], shape: tuple[int, ...], doubt: Callable[[str], None]) -> str | None:
    """(z, y, x) if that fits, and else ndgrid's, meshgrid's or any other."""
    sizes, own = dict(zip(AXES, map(len, lines), strict=False)), "".join(AXES[: len(lines)])
    orders = dict.fromkeys([own[::-1], own[1::-1] + own[2:], own, *map("".join, permutations(own))])
    fitting = [order for order in orders if tuple(sizes[axis] for axis in order) == shape]
    if len(fitting) > 1 and len(lines) == 3:
        doubt(fitting[0])
    return fitting[0] if fitting else None


def on_own_axes(
    content: Content, array: Array, mesh: Mesh, axes: str | None, key: str, warn: Callable[[str], None]
) -> Samples | None:
    """If the file has coordinates that fit the array. `axes` is the order of its indices, if the user has said that."""
    named, values = _coordinates(content, mesh.dimension), array.squeeze()
    if named is None or values.ndim != mesh.dimension or not values.size:
        return None
    lines, ignored = list(named.values()), f"To ignore its coordinates, set {key}.layout"
    is_plain = set(named) <= set(AXES) and all(line.ndim == 1 for line in lines)
    if all(line.shape == values.shape for line in lines) and mesh.dimension > 1:
        if (found := _of_matrices(lines)) is None:
            warn(f"its {', '.join(named)} are no rectangular grid, so the array is spread evenly. {ignored}")
            return None
        lines, order = found
    elif all(line.ndim == 1 for line in lines):
        doubt = (lambda own: warn(unsure_order(own, key))) if content.suffix == ".mat" and not axes else lambda _: None
        order = _order_by_sizes(lines, values.shape, doubt) or ""
        order = axes if order and axes else order
    else:
        return None
    if not order or any(len(np.unique(line)) < len(line) for line in lines):
        return None
    if (values := in_order(values, order)).shape != tuple(map(len, lines[::-1])):
        raise InputError(f"its coordinates do not fit {key}.axes. Remove that key")
    try:
        return Samples.covering(list(map(np.sort, lines)), values[np.ix_(*map(np.argsort, lines[::-1]))], mesh)
    except InputError as error:
        if is_plain and order in ("x", "xy", "yx", "xyz", "zyx"):
            raise InputError(f"{error}. {ignored}") from None
        warn(f"{error}. Meanwhile the array is spread evenly over the domain. {ignored}")
        return None


def unsure_order(taken: str, key: str) -> str:
    return f'it is read as ({", ".join(taken)}). Say which it is: {key}.axes = "yxz" for meshgrid, or "xyz" for ndgrid'
