"""How controls are shown: each by its name, as a field if it depends on position, and else as a curve in time."""

from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from mfpetsc.arrays import Array
from mfpetsc.figures.canvas import CONTROL_COLOURS, literal
from mfpetsc.problem.definition.schema import POSITION, TIME
from mfpetsc.results.archive import Archive
from mfpetsc.results.record import EXITED, OUTPUTS

_MOST_FIELDS, _MOST_TIMES = 6, 400
_MOST_APART = 3
"""So many outputs have a panel each, since their units differ."""
_OUTLIERS = 0.005
"""The share of a control's values that may lie beyond each end of its colour scale."""
Curves = dict[str, tuple[Array, Array]]
"""By label, times and values."""


@dataclass(frozen=True)
class Field:
    index: int
    label: str


def has_arrows(view: Archive) -> bool:
    """Whether the control is u, which has a component for each axis."""
    return view.summary.controls_of(view.population) is None


def is_steered(archive: Archive) -> bool:
    return "density_uncontrolled" in archive or archive.summary.cost_uncontrolled is None


def fields_of(view: Archive) -> list[Field]:
    """Those that are drawn in colour."""
    if (named := view.summary.controls_of(view.population)) is None:
        return [Field(0, "$u$")] * (view.mesh.dimension == 1)
    return [Field(k, literal(name)) for k, name in enumerate(named) if named[name] == POSITION][:_MOST_FIELDS]


def colouring(control: Array) -> dict[str, object]:
    """Centred on zero if it has both signs. What is masked is grey."""
    shown = np.ma.compressed(control)
    lowest, highest = np.quantile(shown, [_OUTLIERS, 1 - _OUTLIERS]) if shown.size else (0.0, 0.0)
    limit = float(max(-lowest, highest)) or 1.0
    if lowest < 0 < highest or highest - lowest < 1e-9 * limit:
        return {"cmap": colormaps[CONTROL_COLOURS].with_extremes(bad="0.8"), "vmin": -limit, "vmax": limit}
    colours = colormaps["Reds" if highest > 0 else "Blues_r"].with_extremes(bad="0.8")
    margin = max(0.02 * limit - (highest - lowest), 0) / 2  # Or rounding would look like structure.
    return {"cmap": colours, "vmin": lowest - margin, "vmax": highest + margin}


def curves_in_time(archive: Archive) -> dict[str, Curves]:
    """By the title of a panel: the signals, and each group of the result's curves."""
    panels: dict[str, Curves] = {}
    chosen = np.unique(np.linspace(0, len(archive.times) - 1, _MOST_TIMES).astype(int))
    for view in archive.by_population():
        named = view.summary.controls_of(view.population) or {}
        if TIME in named.values():
            values = np.array([view.slice("control", k).reshape(-1, len(named))[0] for k in chosen])
            for name, own in zip(named, values.T, strict=True):
                if named[name] == TIME:
                    panels.setdefault("Control", {})[name] = archive.times[chosen], own
    for path, values in archive.curves.items():
        group, _, name = path.partition("/")
        if group != EXITED:
            is_apart = group == OUTPUTS and len(archive.summary.outputs or ()) <= _MOST_APART
            panels.setdefault(group.capitalize() + f"/{name}" * is_apart, {})[name] = archive.times, values
    return panels


def draw_curves(axes: Axes, title: str, curves: Curves) -> None:
    lines = [axes.plot(*curve)[0] for curve in curves.values()]
    labels = [literal(name) for name in curves]
    if len(labels) > 1:
        axes.legend(lines, labels, frameon=False, fontsize="small", ncol=1 + len(labels) // 7)
    else:
        title = f"{title.partition('/')[0].removesuffix('s')} {labels[0]}"
    axes.set(xlabel="$t$", title=title)
