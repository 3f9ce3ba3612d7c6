"""What all figures share. They are made without pyplot, so they need no screen and leave no state."""

import warnings
from pathlib import Path

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from mfpetsc.arrays import Array
from mfpetsc.errors import shorten
from mfpetsc.results.archive import Archive
from mfpetsc.results.folder import aside
from mfpetsc.results.summary import Summary

DENSITY_COLOURS, CONTROL_COLOURS = "viridis", "RdBu_r"
CONTROLLED, UNCONTROLLED, NEUTRAL = "#0072b2", "#d55e00", "#555555"


def occupied(density: Array, archive: Archive, axis: int | None = None) -> Array:
    """Where a control is worth drawing: not in the tails of the density, nor in a room that has emptied."""
    peak = density.max(axis=axis, keepdims=True)
    return density > np.maximum(0.02 * peak, 1e-3 * archive.slice("density", 0).max())


def literal(text: str) -> str:
    """Users' text, safe from being read as mathematics."""
    return shorten(text, 70).replace("$", r"\$")


def new_figure(width: float, height: float, title: str, **options: object) -> Figure:
    figure = Figure(figsize=(width, height), dpi=130, **options)
    FigureCanvasAgg(figure)
    figure.suptitle(title)
    return figure


def headline(summary: Summary) -> str:
    error, free = summary.cost_error, summary.cost_uncontrolled
    text = f"{literal(summary.name)}:  $J$ = {summary.cost:.5g}" + ("" if error is None else f" ± {error:.1g}")
    text += f",  without control {free:.4g}" if free not in (None, summary.cost) else ""
    return text + ("" if summary.status == "converged" else f"  ({summary.status.replace('_', ' ')})")


def save(figure: Figure, stem: Path) -> Path:
    """Write the PNG and the PDF, and return the former."""
    for suffix in (".png", ".pdf"):
        with aside(stem.with_suffix(suffix)) as partial, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")  # A name may have letters that the font lacks.
            figure.savefig(partial)
    return stem.with_suffix(".png")
