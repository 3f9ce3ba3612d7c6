"""The rooms of a floor: the sets of cells that passages connect. Each rank searches its own block. Collective."""

import numpy as np

from mfpetsc.arrays import Array, along
from mfpetsc.geometry.survey import Geometry
from mfpetsc.space.grid import Grid


def rooms(geometry: Geometry, grid: Grid) -> tuple[Array, int]:
    """For each cell of the block its room, from 1, or 0 if it has no volume; and the count of rooms."""
    from scipy import ndimage, sparse
    from scipy.sparse.csgraph import connected_components

    team, passes = grid.team, [geometry.areas(grid.box, axis) > 0 for axis in grid.axes]
    # Cells and faces alternate, so that a labelling of pixels joins cells through their open faces.
    cells, woven = (slice(None, None, 2),) * len(passes), np.zeros([2 * count - 1 for count in grid.shape], bool)
    woven[cells] = is_free = geometry.volumes(grid.box) > 0
    for axis, faces in enumerate(passes):
        woven[(*cells[: -1 - axis], slice(1, None, 2), *cells[len(cells) - axis :])] = faces[along(axis, slice(-1))]
    labels, count = ndimage.label(woven)
    counts = team.sum(count * (np.arange(team.size) == team.rank))
    own, links = (labels[cells] + counts[: team.rank].sum()) * is_free, []
    for axis, faces in enumerate(passes):
        last = along(axis, -1)
        links.append(np.array([own[last][faces[last]], grid.ahead(own, axis)[last][faces[last]]]))
    seams = np.concatenate(team.all(np.unique(np.concatenate(links, axis=1), axis=1)), axis=1)
    graph = sparse.coo_matrix((np.ones(seams.shape[1]), tuple(seams)), (counts.sum() + 1,) * 2)
    total, numbers = connected_components(graph, directed=False)
    return numbers[own], total - 1
