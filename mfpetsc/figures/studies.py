"""The figures of a convergence study and of a parameter sweep."""

from pathlib import Path

import numpy as np
from matplotlib.ticker import NullFormatter

from mfpetsc.figures.canvas import CONTROLLED, NEUTRAL, UNCONTROLLED, literal, new_figure, save
from mfpetsc.results.studies import Convergence, SweepRow


def draw_convergence(study: Convergence, order: int, folder: Path) -> None:
    figure = new_figure(11, 3.9, f"{literal(study.name)}: errors against {study.reference}", constrained_layout=True)
    rows = [row for row in study.rows if row.errors["cost"] is not None]
    in_time = study.rows[0].steps != study.rows[-1].steps
    counts = np.array([row.steps if in_time else row.points[0] for row in rows])
    titles = {"density": r"$\rho(T)$", "adjoint": r"$\psi(0)$", "cost": "$J$"}
    for axes, (name, title) in zip(figure.subplots(1, 3), titles.items(), strict=True):
        errors = np.maximum([row.errors[name] or 0 for row in rows], 1e-17)
        axes.loglog(counts, errors[-1] * (counts[-1] / counts) ** order, "--", color=NEUTRAL, label=f"order {order}")
        axes.loglog(counts, errors, "o", color=CONTROLLED, label="measured")
        axes.set_xticks(counts, [str(count) for count in counts])
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.set(xlabel="time steps" if in_time else "points along $x$", ylabel="relative error", title=title)
        axes.legend(frameon=False)
    save(figure, folder / "converge")


def draw_sweep(rows: list[SweepRow], keys: list[str], folder: Path) -> None:
    """The cost against the first key, with one curve for each choice of the others."""
    figure = new_figure(6.5, 4.4, "Parameter sweep", constrained_layout=True)
    axes = figure.subplots()
    texts = list(dict.fromkeys(row.values[keys[0]] for row in rows))
    try:
        places = np.array([float(text) for text in texts])
    except ValueError:
        places = np.array([np.nan])
    if not np.isfinite(places).all():
        places = np.arange(len(texts))
        axes.set_xticks(places, [literal(text) for text in texts], rotation=20, ha="right")
    elif places.min() > 0 and places.max() > 20 * places.min():
        axes.set_xscale("log")
    curves: dict[str, list[tuple[float | None, ...]]] = {}
    for row in rows:
        if row.cost is not None:
            point = (
                places[texts.index(row.values[keys[0]])],
                row.cost,
                row.cost_error or 0,
                row.cost_uncontrolled,
                row.status == "converged",
            )
            curves.setdefault(", ".join(f"{key} = {row.values[key]}" for key in keys[1:]), []).append(point)
    for name, points in curves.items():
        x, cost, error, free, converged = np.array(sorted(points, key=lambda point: point[0] or 0), float).T
        axes.errorbar(x, cost, error, fmt="o-", label=literal(name or "controlled"), color=None if name else CONTROLLED)
        if not name:
            axes.plot(x, free, "s--", color=UNCONTROLLED, label="no control")
        if not converged.all():
            axes.plot(x[converged == 0], cost[converged == 0], "kx", markersize=11, label="not converged")
    axes.set(xlabel=literal(keys[0]), ylabel="cost $J$")
    if curves:
        axes.legend(frameon=False)
    save(figure, folder / "sweep")
