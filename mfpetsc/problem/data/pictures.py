"""Open pictures, within the limits."""

import io
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.errors import InputError
from mfpetsc.problem import limits
from mfpetsc.problem.data.content import Content
from mfpetsc.problem.mesh import Mesh

_BITS, _PHOTOMETRIC, _SAMPLE_FORMAT = 258, 262, 339
"""TIFF's tags."""
_STRETCH = 1.05
"""The most that a pixel's sides may differ without a warning, beyond one pixel's rounding."""


@dataclass(frozen=True)
class _Samples:
    bits: int = 16
    is_signed: bool = False
    white_is_zero: bool = False


def _samples(image: Any) -> _Samples:
    if image.format != "TIFF":
        return _Samples()
    bits, kind, photometric = (np.ravel(image.tag_v2.get(tag, 1))[0] for tag in (_BITS, _SAMPLE_FORMAT, _PHOTOMETRIC))
    return _Samples(int(bits), bool(kind == 2), bool(photometric == 0 and bits > 8))


def _scaled(values: Array, samples: _Samples) -> Array:
    """From 0 to 1. Signed samples start at zero unless some are negative, and 32 bits often hold only 8 or 16."""
    if values.dtype.kind != "f":
        bits = samples.bits
        values = values.astype(np.int64) % 2**bits
        if samples.is_signed and values.max() >= 2 ** (bits - 1):
            values ^= 2 ** (bits - 1)
        else:
            bits -= samples.is_signed
            bits = next(own for own in (8, 16, bits) if values.max() < 2**own) if samples.bits == 32 else bits
        values = values.astype(np.float32) / np.float32(2**bits - 1)
    return 1 - values if samples.white_is_zero else values


def stretch_of(shape: tuple[int, ...], mesh: Mesh) -> str | None:
    """What is wrong, if pixels of this shape are far from square on the domain. One for each cell or point is meant."""
    rows, columns = shape
    if mesh.dimension == 1 or (columns, rows) in (mesh.points[:2], mesh.intervals[:2]):
        return None
    width, height = mesh.lengths[:2]
    ratio = (width / columns) / (height / rows)
    if max(ratio, 1 / ratio) <= _STRETCH * (1 + 1 / min(shape)):
        return None
    return (
        f"its {columns} × {rows} pixels are stretched {max(ratio, 1 / ratio):.3g} times as much along "
        f"{'x' if ratio > 1 else 'y'}, to fill {width:g} × {height:g}. Check domain.bounds"
    )


def read_picture(content: Content) -> tuple[Array, Array | None]:
    """The brightness from 0 to 1, and the red, green, blue and alpha bytes unless it has more bits. Top row first."""
    from PIL import Image, ImageOps

    too_large = InputError(f"the image has more than {limits.IMAGE_PIXELS} pixels. Scale it down")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            image = Image.open(io.BytesIO(content.data), formats=["PNG", "JPEG", "GIF", "TIFF", "BMP", "PPM"])
            if image.width * image.height > limits.IMAGE_PIXELS:
                raise too_large
            samples = _samples(image)
            image.load()  # Pillow turns a TIFF here.
            image = image if image.format == "TIFF" else ImageOps.exif_transpose(image)
            if image.mode.startswith(("I", "F")) or samples.is_signed:  # Pillow would clip these and not scale them.
                return _scaled(np.asarray(image), samples), None
            image = image.convert("RGBA")
            return np.asarray(image.convert("L")) / np.float32(255), np.asarray(image)
    except (InputError, Image.DecompressionBombError):
        raise too_large from None
    except Exception:  # Pillow's decoders raise many kinds on damaged input.
        raise InputError("this is not a readable PNG, JPEG, GIF, TIFF, BMP or PGM image. Save it as PNG") from None


def chroma(colours: Array) -> Array:
    """How far pixels are from grey, from 0 to 255. A transparent one has none."""
    red, green, blue, alpha = np.moveaxis(colours, -1, 0)
    return (np.maximum(np.maximum(red, green), blue) - np.minimum(np.minimum(red, green), blue)) * (alpha >= 128)
