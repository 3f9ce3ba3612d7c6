"""agents.png and agents.pdf: some of the agents, over the mean-field density."""

from copy import copy

import numpy as np
from matplotlib.figure import Figure

from mfpetsc.arrays import Array
from mfpetsc.figures import spacetime
from mfpetsc.figures.canvas import CONTROLLED, DENSITY_LABEL, doubts_of, literal, new_figure, save, titled
from mfpetsc.figures.planes import Plane, panel_height, scales, snapshots
from mfpetsc.results.archive import Archive
from mfpetsc.results.digits import with_error
from mfpetsc.results.studies import AgentsReport


def draw_agents(archive: Archive, times: Array, paths: list[Array], final_masses: Array, report: AgentsReport) -> None:
    """`paths` and `final_masses` go by population, and a population's paths are shaped (time, axis, agent)."""
    summary = archive.summary
    title = (
        f"{literal(summary.name)}:  {report.count} agents pay {with_error(report.cost, report.cost_standard_error)},  "
        f"the mean field {with_error(summary.cost, summary.cost_error)}"
    )
    doubts = report.warnings + doubts_of(summary)
    views, is_line = archive.by_population(), archive.mesh.dimension == 1
    width, height = (11, 4.0) if is_line else (12.5, panel_height(archive, 2.6) + 0.9)
    figure = new_figure(width, 0.4 + height * len(views), title, doubts, constrained_layout=True)
    rows = figure.subplots(len(views), 2 if is_line else len(snapshots(archive)), squeeze=False)
    for row, view, own, masses in zip(rows, views, paths, final_masses, strict=True):
        if is_line:
            _line(figure, row, view, times, own, masses)
        else:
            _planes(figure, row, view, own[-1:] if summary.stationary else own, snapshots(archive))
    save(figure, archive.path.with_name("agents"))


def _line(figure: Figure, panels: Array, archive: Archive, times: Array, paths: Array, final_masses: Array) -> None:
    left, right = panels
    mesh, image = archive.mesh, spacetime.read_image(archive, "density")
    drawn = paths[:, 0, :: max(1, paths.shape[2] // 25)].copy()
    drawn[1:][np.abs(np.diff(drawn, axis=0)) > mesh.lengths[0] / 2] = np.nan  # Across a periodic seam.
    over_time = copy(archive)
    over_time.times = times
    shown = spacetime.draw_density(left, over_time, image, f"{drawn.shape[1]} agents over the density", image.max())
    left.plot(drawn, times, color="white", linewidth=0.5, alpha=0.8)
    figure.colorbar(shown, ax=left, label=DENSITY_LABEL)
    starts = np.unique(np.arange(60) * mesh.size // 60)
    widths = np.add.reduceat(mesh.widths(0), starts)
    edges = mesh.bounds[0][0] + np.append(0, np.cumsum(widths)) - mesh.periodic[0] * mesh.spacing[0] / 2
    right.stairs(np.add.reduceat(final_masses, starts) / widths, edges, fill=True, color="0.78", label="agents")
    right.plot(mesh.line(0), archive.slice("density", len(archive.times) - 1), color=CONTROLLED, label="mean field")
    right.set(xlabel="$x$", ylabel=r"$\rho$", title="Final density", xlim=mesh.bounds[0])
    right.legend(frameon=False)


def _planes(figure: Figure, panels: Array, archive: Archive, paths: Array, indices: list[int]) -> None:
    peak = scales(archive, indices)[0]
    for k, axes in zip(indices, panels, strict=True):
        density, positions = archive.slice("density", k), paths[k]
        plane = Plane.through_peak(archive, density)
        shown = plane.draw_density(axes, density, peak)
        if plane.index is not None:  # Only the agents near the slice.
            positions = positions[
                :, np.abs(positions[2] - archive.mesh.line(2)[plane.index]) < archive.mesh.lengths[2] / 20
            ]
        axes.scatter(*positions[:2, ::2], s=2, color="white", linewidths=0)
        axes.set_title(titled(archive, plane.caption(k)), fontsize="medium")
    figure.colorbar(shown, ax=panels, label=DENSITY_LABEL, shrink=0.8, pad=0.02)
