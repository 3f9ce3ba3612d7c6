"""The bytes of a data file, or of an array that stands for one. A result keeps them."""

import io
import re
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mfpetsc.arrays import AXES
from mfpetsc.errors import InputError
from mfpetsc.problem import limits
from mfpetsc.problem.data.foreign import foreign_format
from mfpetsc.problem.text import read_bytes

_SIGNATURES = {
    b"\x93NUMPY": ".npy",
    b"PK\x03\x04": ".npz",
    b"MATLAB 5.0 MAT": ".mat",
    b"MATLAB 7.3 MAT": ".mat",
    b"\x89PNG": ".png",
    b"\xff\xd8\xff": ".jpg",
    b"GIF87a": ".gif",
    b"GIF89a": ".gif",
    b"II*\0": ".tif",
    b"MM\0*": ".tif",
}
PICTURES = (".png", ".jpg", ".gif", ".tif", ".bmp", ".pgm", ".pbm", ".ppm", ".pnm")
_NETPBM = re.compile(rb"P[1-6](?:\r?\n|[ \t]*#)")
"""A table's first row could start with P1 and a space, so such a picture needs its suffix."""


@dataclass(frozen=True, eq=False)
class Content:
    """`suffix` tells its kind. `label` is for messages."""

    data: bytes
    suffix: str
    label: str

    def __str__(self) -> str:
        return self.label

    @contextmanager
    def reading(self, wanted: str) -> Iterator[None]:
        """If the block fails on a format that is not read, name that. `wanted` is "table" or "polygons"."""
        try:
            yield
        except InputError:
            if advice := foreign_format(self.data, wanted):
                raise InputError(advice) from None
            raise

    @classmethod
    def of_array(cls, values: Any) -> "Content":
        """The labels x, y, z of pandas and xarray are kept."""
        if any(str(name).lower().startswith("x") for name in getattr(values, "columns", ())):
            return cls(values.to_csv(index=False).encode(), ".csv", f"<table of {len(values)} rows>")
        axes = [axis for axis in AXES[::-1] if axis in getattr(values, "dims", ())]
        array, stream = np.asanyarray(values.transpose(..., *axes) if axes else values), io.BytesIO()
        lines = {axis: np.asarray(values[axis], float) for axis in axes if axis in values.coords}
        if array.dtype.kind not in "fiub":
            raise InputError(f"an array must hold real numbers, not {array.dtype}")
        array = np.ma.filled(array.astype(float), np.nan)
        if lines:
            stream.write(cls.of_arrays(lines | {"values": array}, "").data)
        else:
            np.save(stream, array, allow_pickle=False)
        if stream.tell() > limits.DATA_BYTES:
            raise InputError(f"an array of shape {array.shape} is beyond the limit of {limits.DATA_BYTES >> 20} MiB")
        return cls(stream.getvalue(), ".npz" if lines else ".npy", f"<array of shape {array.shape}>")

    @classmethod
    def of_arrays(cls, arrays: Mapping[str, Any], label: str) -> "Content":
        """A .npz file with a fixed date, since the bytes are fingerprinted."""
        with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
            for name, part in arrays.items():
                archive.writestr(zipfile.ZipInfo(f"{name}.npy"), cls.of_array(part).data)
        return cls(stream.getvalue(), ".npz", label)

    @classmethod
    def of_file(cls, path: Path, text_suffix: str, text_limit: int) -> "Content":
        """Its first bytes tell its kind. All else is text."""
        start = read_bytes(path, limits.DATA_BYTES, 16)
        suffix = next((suffix for signature, suffix in _SIGNATURES.items() if start.startswith(signature)), text_suffix)
        if path.suffix.lower() == ".npy" or (path.suffix.lower() == ".bmp" and start.startswith(b"BM")):
            suffix = path.suffix.lower()
        if _NETPBM.match(start) or (path.suffix.lower() in PICTURES[-4:] and re.match(rb"P[1-6]\s", start)):
            suffix = ".pnm"
        return cls(read_bytes(path, text_limit if suffix == text_suffix else limits.DATA_BYTES), suffix, path.name)
