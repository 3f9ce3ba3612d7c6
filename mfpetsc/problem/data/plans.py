"""Floor plans from pictures: what is solid, and which pixels are painted as which door."""

from collections.abc import Callable, Sequence

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.errors import InputError
from mfpetsc.problem.data.content import Content
from mfpetsc.problem.data.pictures import chroma, read_picture
from mfpetsc.problem.mesh import Mesh

Colour = tuple[int, ...]
_STRONG, _TINTED = 90, 40
"""The chroma from which a pixel is paint and not paper, and from which it may be paint's smoothed edge."""
_GREY, _MUCH = (0.25, 0.9), 0.03
"""The brightness of what could be either wall or floor, and the share of a picture from which that is asked about."""
_SOME = 1e-3
_SAME_HUE = np.cos(np.radians(28))
_LUMA = np.array([0.299, 0.587, 0.114])


def colour_named(text: str) -> Colour:
    from PIL import ImageColor

    try:
        colour = ImageColor.getrgb(text.strip())[:3]
    except ValueError:
        raise InputError('unknown colour. Give a name such as "red", or a code such as "#ed1c24"') from None
    if max(colour) - min(colour) < _TINTED:
        raise InputError("grey cannot be told from the smoothed edges of walls. Paint the exit in a strong colour")
    return colour


def _hues(colours: Array) -> Array:
    """Unit vectors that mixing with black, white or grey does not change."""
    tints = colours - colours.mean(axis=-1, keepdims=True, dtype=np.float32)
    return tints / np.maximum(np.linalg.norm(tints, axis=-1, keepdims=True), 1e-6)


class Plan:
    """Stretched over x and y. Arrays are shaped (y, x), with the lowest y first."""

    def __init__(self, content: Content, mesh: Mesh, threshold: float = 0.5) -> None:
        """Pixels below that brightness are solid."""
        if mesh.dimension == 1:
            raise InputError("a floor plan needs two or three dimensions. Use an expression")
        brightness, colours = read_picture(content)
        self._mesh, self._brightness, self._threshold = mesh, brightness[::-1], threshold
        self._colours = np.broadcast_to(np.uint8(255), (*brightness.shape, 4)) if colours is None else colours[::-1]
        self._chroma = chroma(self._colours)
        self.solid: Array = (self._brightness < threshold) & (self._colours[..., 3] >= 128)
        self._unclaimed = self._chroma >= _STRONG

    def grey(self) -> tuple[float, float] | None:
        """The share that is neither black, white nor paint, and its median brightness, if that is much."""
        is_grey = (self._brightness > _GREY[0]) & (self._brightness < _GREY[1])
        is_grey &= (self._chroma < _TINTED // 2) & (self._colours[..., 3] >= 128)
        patches = is_grey[1:, 1:] & is_grey[1:, :-1] & is_grey[:-1, 1:] & is_grey[:-1, :-1]  # Not a smoothed edge.
        has_white = np.mean((self._brightness >= _GREY[1]) | (self._colours[..., 3] < 128)) > _SOME
        if patches.sum() <= _MUCH * is_grey.size or not has_white:  # Without any, grey is the paper.
            return None
        return float(is_grey.mean()), float(np.median(self._brightness[is_grey]))

    def doors(self, wanted: Sequence[Colour]) -> list[Array]:
        """The pixels of each colour. A patch of paint goes to the nearest of its hue, out to where it is half paint."""
        from scipy import ndimage

        paper = np.median(self._chroma[::4, ::4])
        tinted = self._chroma >= max(_TINTED // 2, paper + 5 if paper < 2 * _STRONG / 3 else 0)
        doors = [np.zeros(self.solid.shape, bool) for _ in wanted]
        hues, colours, found = _hues(np.array(wanted, float)), np.array(wanted), _hues(self._colours[tinted][:, :3])
        for index, hue in enumerate(hues):
            alike = np.zeros(tinted.shape, bool)
            alike[tinted] = found @ hue > _SAME_HUE
            patches = ndimage.label(alike, np.ones((3, 3)))[0][alike]
            pixels, strengths = self._colours[alike][:, :3], self._chroma[alike]
            strongest = np.zeros(patches.max(initial=0) + 1, int)
            order = np.argsort(strengths, kind="stable")
            strongest[patches[order]] = order
            paints = pixels[strongest].astype(float) if len(pixels) else np.zeros((1, 3))
            apart = np.linalg.norm(paints[:, None] - colours, axis=-1) + 1e3 * (_hues(paints) @ hues.T <= _SAME_HUE)
            is_own = (apart.argmin(axis=1) == index) & (
                np.ptp(paints, axis=1) >= min(_STRONG, 0.7 * np.ptp(colours[index]))
            )
            shares = strengths / np.maximum(np.ptp(paints, axis=1), 1)[patches] * is_own[patches]
            doors[index][alike] = shares >= 0.5
            # Where paint covers less than half of a pixel, what lies under it decides.
            under = self._brightness[alike] - shares * (paints @ _LUMA / 255)[patches]
            self.solid[alike] = np.where(
                is_own[patches], (under < (1 - shares) * self._threshold) | (shares >= 0.5), self.solid[alike]
            )
            self._unclaimed[alike] &= ~is_own[patches]
        self._unclaimed &= ~ndimage.binary_dilation(np.any(doors, axis=0), np.ones((3, 3)))
        return doors

    def settle_other_colours(self, has_doors: bool, warn: Callable[[str], None]) -> None:
        """Beside coloured doors, other paint is solid unless it is most of the floor. Else brightness decides."""
        bright = self._unclaimed & ~self.solid
        if has_doors and 2 * bright.sum() < (~self.solid).sum():
            self.solid |= self._unclaimed
        if self._unclaimed.sum() > 2:
            code, place = self._commonest()
            kind = "solid" if self.solid[place] else "free floor"
            y, x = (
                self._mesh.bounds[axis][0] + (index + 0.5) / count * self._mesh.lengths[axis]
                for axis, index, count in zip((1, 0), place, self.solid.shape, strict=True)
            )
            warn(
                f"no exit claims the colour {code}, as at x = {x:.3g}, y = {y:.3g}, so it is {kind}. "
                f'If it marks a door, add [[exits]] with color = "{code}"'
            )

    def _commonest(self) -> tuple[str, tuple[int, ...]]:
        codes = self._colours[self._unclaimed][:, :3] @ np.array([1 << 16, 1 << 8, 1])
        values, firsts, counts = np.unique(codes, return_index=True, return_counts=True)
        place = np.unravel_index(np.flatnonzero(self._unclaimed)[firsts[counts.argmax()]], self.solid.shape)
        return f"#{values[counts.argmax()]:06x}", tuple(map(int, place))

    def other_colour(self) -> str | None:
        return self._commonest()[0] if self._unclaimed.any() else None
