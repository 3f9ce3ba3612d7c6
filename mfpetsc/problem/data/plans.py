"""Floor plans from PNG files."""

import io
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.errors import InputError
from mfpetsc.problem import limits
from mfpetsc.problem.mesh import Mesh
from mfpetsc.problem.text import read_bytes


@dataclass(frozen=True, eq=False)
class FloorPlan:
    """An image stretched over x and y, top row at the largest y. `solid` is shaped (y, x)."""

    content: bytes
    mesh: Mesh
    solid: Array
    suffix: str = ".png"

    def __call__(self, positions: Sequence[Array]) -> Array:
        pixel = []
        for axis in (1, 0):
            count = self.solid.shape[1 - axis]
            fraction = (positions[axis] - self.mesh.bounds[axis][0]) / self.mesh.lengths[axis]
            pixel.append(np.clip((fraction * count).astype(int), 0, count - 1))
        return self.solid[pixel[0], pixel[1]]


def read_floor_plan(path: Path, mesh: Mesh) -> FloorPlan:
    """Dark pixels are solid; transparent ones are open."""
    from PIL import Image

    if mesh.dimension == 1:
        raise InputError("a floor plan needs two or three dimensions. Use an expression")
    content = read_bytes(path, limits.DATA_BYTES)
    too_large = InputError(f"the image has more than {limits.IMAGE_PIXELS} pixels. Scale it down")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", Image.DecompressionBombWarning)
            image = Image.open(io.BytesIO(content), formats=["PNG"])
        if image.width * image.height > limits.IMAGE_PIXELS:
            raise too_large
        if image.mode.startswith("I"):  # 16-bit grey, which Pillow would clip and not scale.
            solid = np.asarray(image) < 2**15
        else:
            grey_alpha = np.asarray(image.convert("RGBA").convert("LA"))
            solid = (grey_alpha[..., 0] < 128) & (grey_alpha[..., 1] >= 128)
    except (InputError, Image.DecompressionBombError):
        raise too_large from None
    except (OSError, SyntaxError, ValueError):
        raise InputError("this is not a readable PNG image. Save it as PNG") from None
    return FloorPlan(content, mesh, solid[::-1])
