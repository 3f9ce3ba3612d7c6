"""Take a field from a result, so that one run can start or end where another does."""

from pathlib import Path

import numpy as np

from mfpetsc.arrays import AXES, Array, along
from mfpetsc.errors import InputError, shorten, suggest
from mfpetsc.problem import limits
from mfpetsc.problem.data.content import Content

_KINDS = {"density": ("density", -1), "value": ("adjoint", 0)}
"""By the user's word: the dataset and its time."""


def result_file(path: Path) -> Path | None:
    """The solution.h5 that a path names, if it is a folder or such a file."""
    return path / "solution.h5" if path.is_dir() else path if path.name == "solution.h5" else None


def stored_field(path: Path, variable: str | None) -> Content:
    """The last density or the first value function, with its coordinates, as the `variable` of a .npz file."""
    import h5py

    if not path.is_file():
        raise InputError(f"{path.parent} is a folder, but no result: it has no solution.h5. Run that problem first")
    try:
        with h5py.File(path, "r") as file:
            groups = {"": ""} | {f"{name}.": f"populations/{name}/" for name in file.get("populations", ())}
            known = {
                f"{whose}{word}": (f"{group}{name}", time)
                for whose, group in groups.items()
                for word, (name, time) in _KINDS.items()
                if f"{group}{name}" in file
            }
            if variable not in known:
                raise InputError(f'choose its field, as in variable = "density". {suggest(variable or "", known)}')
            name, time = known[variable]
            if np.prod(file[name].shape[1:]) > limits.MATRIX_VALUES:
                raise InputError(f"its grid has more than {limits.MATRIX_VALUES} points, which is the limit")
            values, bounds = file[name][time], file.attrs["bounds"].reshape(-1, 2)
            lines = {axis: file[axis][:] for axis in AXES[: len(bounds)]}
            periodic = np.flatnonzero(file.attrs["periodic"])
            solid = file["solid"][:] > 0 if "solid" in file else None
    except InputError:
        raise
    except (OSError, KeyError, ValueError, RuntimeError) as error:
        raise InputError(f"{path} is damaged or unreadable ({shorten(str(error))})") from None
    if np.isnan(values).any():
        raise InputError("it is a simulation, which has no value function. Give the result of run")
    values = values if solid is None else _continued(values, solid)
    for axis in periodic:
        lines[AXES[axis]] = np.append(lines[AXES[axis]], bounds[axis, 1])
        values = np.concatenate([values, values[along(axis, [0])]], axis=-1 - axis)
    return Content.of_arrays(lines | {str(variable): values}, f"{variable} of {path.parent.name}")


def _continued(values: Array, solid: Array) -> Array:
    """Into the obstacles, whose zeros would spread between the points."""
    from scipy.ndimage import distance_transform_edt

    return values[tuple(distance_transform_edt(solid, return_distances=False, return_indices=True))]
