"""agents.png and agents.pdf: some of the agents, over the mean-field density."""

import numpy as np
from matplotlib.figure import Figure

from mfpetsc.arrays import Array
from mfpetsc.figures import spacetime
from mfpetsc.figures.canvas import CONTROLLED, DENSITY_LABEL, doubts_of, literal, new_figure, save
from mfpetsc.figures.planes import Plane, panel_height, scales, snapshots
from mfpetsc.results.archive import Archive
from mfpetsc.results.digits import with_error
from mfpetsc.results.studies import AgentsReport


def draw_agents(archive: Archive, paths: Array, final_masses: Array, report: AgentsReport) -> None:
    """`paths` is shaped (time, axis, agent)."""
    summary = archive.summary
    title = (
        f"{literal(summary.name)}:  {report.count} agents pay {with_error(report.cost, report.cost_standard_error)},  "
        f"the mean field {with_error(summary.cost, summary.cost_error)}"
    )
    doubts = report.warnings + doubts_of(summary)
    if archive.mesh.dimension == 1:
        figure = _line(archive, paths, final_masses, title, doubts)
    else:
        figure = _planes(archive, paths, title, doubts)
    save(figure, archive.path.with_name("agents"))


def _line(archive: Archive, paths: Array, final_masses: Array, title: str, doubts: list[str]) -> Figure:
    figure = new_figure(11, 4.4, title, doubts, constrained_layout=True)
    left, right = figure.subplots(1, 2)
    mesh, image = archive.mesh, spacetime.read_image(archive, "density")
    drawn = paths[:, 0, :: max(1, paths.shape[2] // 25)].copy()
    drawn[1:][np.abs(np.diff(drawn, axis=0)) > mesh.lengths[0] / 2] = np.nan  # Across a periodic seam.
    shown = spacetime.draw_density(left, archive, image, f"{drawn.shape[1]} agents over the density", image.max())
    left.plot(drawn, archive.times, color="white", linewidth=0.5, alpha=0.8)
    figure.colorbar(shown, ax=left, label=DENSITY_LABEL)
    starts = np.unique(np.arange(60) * mesh.size // 60)
    widths = np.add.reduceat(mesh.widths(0), starts)
    edges = mesh.bounds[0][0] + np.append(0, np.cumsum(widths)) - mesh.periodic[0] * mesh.spacing[0] / 2
    right.stairs(np.add.reduceat(final_masses, starts) / widths, edges, fill=True, color="0.78", label="agents")
    right.plot(mesh.line(0), archive.slice("density", len(archive.times) - 1), color=CONTROLLED, label="mean field")
    right.set(xlabel="$x$", ylabel=r"$\rho$", title="Final density", xlim=mesh.bounds[0])
    right.legend(frameon=False)
    return figure


def _planes(archive: Archive, paths: Array, title: str, doubts: list[str]) -> Figure:
    indices = snapshots(archive)
    figure = new_figure(12.5, panel_height(archive, 2.6) + 1.3, title, doubts, constrained_layout=True)
    panels = figure.subplots(1, len(indices), squeeze=False)[0]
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
        axes.set_title(plane.caption(k), fontsize="medium")
    figure.colorbar(shown, ax=panels, label=DENSITY_LABEL, shrink=0.8, pad=0.02)
    return figure
