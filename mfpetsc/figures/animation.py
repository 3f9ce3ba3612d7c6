"""animation.gif, written by Pillow."""

import warnings
from collections.abc import Sequence
from itertools import cycle
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from PIL import Image

from mfpetsc.errors import InputError
from mfpetsc.figures.canvas import DENSITY_LABEL, doubts_of, headline, literal, new_figure, occupied, raised
from mfpetsc.figures.controls import has_arrows
from mfpetsc.figures.curves import curves
from mfpetsc.figures.planes import draw_snapshot, panel_height, scales
from mfpetsc.results.archive import Archive, open_result
from mfpetsc.results.files import aside

_FRAMES = 50


def draw_animation(folder: Path) -> Path:
    with open_result(folder) as archive, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        if archive.summary.stationary:
            raise InputError(f"{folder} holds a stationary result, in which nothing moves. Leave out --animate")
        times, line = archive.times, archive.mesh.dimension == 1
        indices = sorted({int(np.abs(times - time).argmin()) for time in np.linspace(0, times[-1], _FRAMES)})
        height = 3.8 if line else panel_height(archive, 3.4) + 1.4
        figure = new_figure(9, height, headline(archive.summary), doubts_of(archive.summary))
        bottom, top = raised(figure, height, 0.15), raised(figure, height, 0.82)
        figure.set_dpi(90)
        margins = {"left": 0.08, "right": 0.98 if line else 0.87, "bottom": bottom, "top": top, "wspace": 0.25}
        panels = figure.subplots(1, 2 if line else max(2, len(archive.summary.groups)), gridspec_kw=margins)
        peak, speed = scales(archive, indices)
        frames: list[Image.Image] = []
        for k in indices:
            for axes in panels:
                axes.clear()
            if line:
                _line_frame(panels, archive, k, peak, speed)
            else:
                shown = _plane_frame(panels, archive, k, peak, speed)
                if not frames:
                    figure.colorbar(shown, cax=figure.add_axes((0.89, bottom, 0.02, top - bottom)), label=DENSITY_LABEL)
            figure.canvas.draw()
            frames.append(Image.fromarray(np.array(figure.canvas.buffer_rgba())).convert("RGB"))
    milliseconds = [*np.maximum(5000 * np.diff(times[indices]) / times[-1], 20).astype(int).tolist(), 1000]
    with aside(folder / "animation.gif") as partial:
        frames[0].save(partial, save_all=True, append_images=frames[1:], duration=milliseconds, loop=0)
    return folder / "animation.gif"


def _line_frame(panels: Sequence[Axes], archive: Archive, k: int, peak: float, speed: float) -> None:
    x = archive.mesh.line(0)
    panels[1].axhline(0, color="0.8")
    for view, name, label, colour, line in curves(archive):
        panels[0].plot(x, density := view.slice(name, k), line, color=colour, label=label)
        if name == "density":
            controls = np.where(occupied(density, view)[:, None], view.slice("control", k), np.nan).T
            names = view.summary.controls_of(view.population) or ["u"]
            for own, control, dashes in zip(names, controls, cycle(("-", "--", ":", "-."))):
                panels[1].plot(x, control, dashes, color=colour, label=literal(f"{view.population} {own}".strip()))
    if len(panels[0].lines) > 1:
        panels[0].legend(loc="upper right", frameon=False)
    if is_named := not all(map(has_arrows, archive.by_population())):
        panels[1].legend(loc="upper right", frameon=False)
    panels[0].set(ylabel=r"density $\rho$", ylim=(0, 1.1 * peak))
    panels[1].set(ylabel="control" if is_named else "control $u$", ylim=(-1.5 * speed, 1.5 * speed))
    for axes in panels:
        axes.locator_params(nbins=5)
        axes.set(xlabel="$x$", xlim=archive.mesh.bounds[0], title=f"$t$ = {archive.times[k]:.3g}")


def _plane_frame(panels: Sequence[Axes], archive: Archive, k: int, peak: float, speed: float) -> ScalarMappable:
    views = archive.by_population()
    shows = [(view, "density") for view in views] + [(archive, "density_uncontrolled")] * (len(views) == 1)
    for axes, (view, name) in zip(panels, shows, strict=True):
        axes.set_visible(name in view)
        if name in view:
            shown = draw_snapshot(axes, view, name, k, peak, speed)
    return shown
