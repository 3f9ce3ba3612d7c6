"""Read a matrix from text, .npy, .npz, .mat or a grey picture. Nothing is unpickled, and no stated size is trusted."""

import io
import math
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from itertools import islice
from typing import IO, Any

import numpy as np

from mfpetsc.arrays import AXES, Array
from mfpetsc.errors import InputError, shorten, suggest
from mfpetsc.problem import limits
from mfpetsc.problem.data import matlab
from mfpetsc.problem.data.cells import COMMENT, is_blank, is_number, logical_lines, numbers, separator_of, split
from mfpetsc.problem.data.content import PICTURES, Content
from mfpetsc.problem.data.pictures import chroma, read_picture
from mfpetsc.problem.text import decode, plain

_NUMERIC = re.compile(rb"double|single|logical|u?int\d+")


def read_matrix(content: Content, variable: str | None = None) -> Array:
    """`variable` chooses among the arrays of a .npz or .mat file."""
    readers: dict[str, Callable[[bytes, str | None], Array]] = {".npy": _npy, ".npz": _npz, ".mat": _mat}
    if variable is not None and content.suffix not in (".npz", ".mat"):
        raise InputError("variable chooses an array of a .npz or .mat file, and this is neither. Remove the key")
    if content.suffix in readers:
        with _reading(content.suffix):
            array = readers[content.suffix](content.data, variable)
            if array.dtype.kind not in "fiub":
                raise ValueError(f"it holds {array.dtype}")
    else:
        array = _picture(content) if content.suffix in PICTURES else _text(content.data)
    if not (finite := np.isfinite(array)).all():
        raise InputError(
            f"the array holds NaN or infinite values, the first at index {np.argwhere(~finite)[0].tolist()}"
        )
    return array.astype(float)


@contextmanager
def _reading(suffix: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    except Exception as error:  # These readers raise many kinds on damaged input.
        writer = {".npy": "numpy.save", ".npz": "numpy.savez", ".mat": "save -v7"}[suffix]
        raise InputError(
            f"not a {suffix} file of real numbers ({shorten(str(error))}). Write it with {writer}"
        ) from None


def _header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, "np.dtype[Any]"]:
    npy = np.lib.format
    return (npy.read_array_header_1_0 if npy.read_magic(stream)[0] == 1 else npy.read_array_header_2_0)(stream)


def _body(stream: IO[bytes]) -> Array:
    shape, fortran, kind = _header(stream)
    if kind.kind not in "fiub":
        raise ValueError(f"it holds {kind}")
    flat = np.frombuffer(stream.read(min(math.prod(shape) * kind.itemsize, 2 * limits.DATA_BYTES)), kind)
    return flat.reshape(shape, order="F" if fortran else "C")


def _npy(data: bytes, _: str | None) -> Array:
    return _body(io.BytesIO(data))


def _as_coordinate(name: str) -> float:
    """How much an array's name counts against it. MATLAB's users often call the values over X and Y by the name Z."""
    axis = next((axis for axis in AXES if name in coordinate_names(axis)), None)
    return 0.0 if axis is None else (0.4 if axis == "z" else 0.5) - 0.05 * (name != axis)


def coordinate_names(axis: str) -> list[str]:
    return [axis, axis.upper(), 2 * axis, 2 * axis.upper()]


def _choose(shapes: Mapping[str, tuple[int, ...]], variable: str | None) -> str:
    """The array that is named, or else the only one of the most dimensions."""
    if variable is None:
        ranks = {name: sum(count > 1 for count in shape) - _as_coordinate(name) for name, shape in shapes.items()}
        if len(best := [name for name in ranks if ranks[name] == max(ranks.values())]) != 1:
            names = shorten(", ".join(best)) or "no array of numbers"
            raise InputError(f"it holds {names}" + '. Choose one, as in variable = "name"' * bool(best))
        (variable,) = best
    if variable not in shapes:
        raise InputError(f"it has no array '{shorten(variable)}' for the key variable. {suggest(variable, shapes)}")
    if math.prod(shapes[variable]) > limits.MATRIX_VALUES:
        raise InputError(f"the array has shape {shapes[variable]}; the limit is {limits.MATRIX_VALUES} values")
    return variable


def _count(names: int) -> None:
    if names > limits.ARRAYS:
        raise InputError(f"it holds more than {limits.ARRAYS} arrays, which is the limit")


def _npz(data: bytes, variable: str | None) -> Array:
    _count(data.count(b"PK\x01\x02"))
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if not (names := [name for name in archive.namelist() if name.endswith(".npy")]):
            raise InputError("it is an archive without arrays, such as a spreadsheet. Save the sheet as CSV")
        shapes = {name[:-4]: _header(io.BytesIO(archive.open(name).read(1 << 14)))[0] for name in names}
        return _body(archive.open(f"{_choose(shapes, variable)}.npy"))


def _mat(data: bytes, variable: str | None) -> Array:
    if data.startswith(b"MATLAB 7.3"):
        return _hdf5_mat(data, variable)
    _count(len(listed := list(islice(matlab.variables(data), limits.ARRAYS + 1))))
    readers = {name: read for name, _, read in listed if name and read}
    return readers[_choose({name: shape for name, shape, _ in listed if name in readers}, variable)]()


def _hdf5_mat(data: bytes, variable: str | None) -> Array:
    """Links and external storage would read other files, so they do not count. Nor do text and objects."""
    import h5py

    with h5py.File(io.BytesIO(data), "r") as file:
        _count(len(file))
        own = {name: file[name] for name in file if isinstance(file.get(name, getlink=True), h5py.HardLink)}
        shapes = {
            name: item.shape
            for name, item in own.items()
            if isinstance(item, h5py.Dataset) and item.dtype.kind in "fiub" and not (item.external or item.is_virtual)
            if _NUMERIC.fullmatch(np.bytes_(item.attrs.get("MATLAB_class", "double")))
            and not item.attrs.get("MATLAB_empty")
        }
        return own[_choose(shapes, variable)][()].T


def _picture(content: Content) -> Array:
    brightness, colours = read_picture(content)
    if colours is None:
        return brightness
    if np.mean(chroma(colours) > 24) > 1e-3:
        raise InputError("the picture has colours, which stand for no known numbers. Give it in grey, or as a matrix")
    return brightness * (colours[..., 3] / 255)


def _text(data: bytes) -> Array:
    text = plain(decode(data))
    lines = [(n, line) for n, line in logical_lines(text) if not (is_blank(line) or COMMENT.match(line))]
    separator, rows, count = separator_of([line[:2000] for _, line in lines[-200:]], 2), [], 0
    for number, line in lines:
        rows.append((number, split(line, separator)))
        if (count := count + len(rows[-1][1])) > limits.TEXT_VALUES:
            raise InputError(f"it has more than {limits.TEXT_VALUES} values, the limit for text. Save it as .npy")
    width = Counter(len(cells) for _, cells in rows[::-1]).most_common(1)[0][0] if rows else 0
    start = next((k for k, (_, cells) in enumerate(rows) if not _is_title(cells, width)), None)
    if start is None:
        raise InputError("it has no rows of numbers")
    for number, cells in rows[start:]:
        if len(cells) != width:
            raise InputError(f"line {number} has {len(cells)} column(s), where {width} are expected. Complete it")
        if not cells[0]:
            raise InputError(
                f"line {number} starts with an empty cell. Fill it, or remove the labels of rows and columns"
            )
    return np.array(list(numbers([(n, cell) for n, cells in rows[start:] for cell in cells]))).reshape(-1, width)


def _is_title(cells: list[str], width: int) -> bool:
    """It starts with a word. If it is as wide as the matrix, it has no number either, nor a mark for a missing one."""
    if not cells or not cells[0][:1].isalpha() or cells[0].lower() in ("na", "n/a", "nan", "null", "none", "inf"):
        return not cells
    return len(cells) != width or not any(map(is_number, cells))
