"""Each fast form against the sum written out in NumPy."""

import numpy as np
import pytest
from support import everything, session

from mfpetsc import InputError
from mfpetsc.space.kernels import build_interaction
from mfpetsc.space.kernels.base import ON_EDGES, Placement
from mfpetsc.space.kernels.kernel import Kernel

FORMS = [
    ("rank", "x^2 - 1 + 0.3 * xo", lambda x, xo, r: x**2 - 1 + 0.3 * xo),
    ("convolution", "exp(-r / 0.3) / r", lambda x, xo, r: np.exp(-r / 0.3) / r),
    ("convolution", "(1.5 - x) * (r < 0.41) * (2 + xo)", lambda x, xo, r: (1.5 - x) * (r < 0.41) * (2 + xo)),
    ("convolution", "1 - (0.02 / r)^6", lambda x, xo, r: 1 - (0.02 / r) ** 6),
    (
        "separable",
        "(2 - x) * (exp(-r^2 / 0.03) - exp(-r^2)) * (2 + xo)",
        lambda x, xo, r: (2 - x) * (np.exp(-(r**2) / 0.03) - np.exp(-(r**2))) * (2 + xo),
    ),
    ("sum", "x^2 - xo * exp(-r)", lambda x, xo, r: x**2 - xo * np.exp(-r)),
    ("short range", "r < 0.151 + 0.05 * x", lambda x, xo, r: 1.0 * (r < 0.151 + 0.05 * x)),
    ("dense", "exp(-r * (2 + x))", lambda x, xo, r: np.exp(-r * (2 + x))),
]


@pytest.mark.parametrize(("form", "text", "weight"), FORMS, ids=[f[1] for f in FORMS])
@pytest.mark.parametrize("periodic", [[False], [True], [False, False], [True, False], [False, True, False]], ids=str)
def test_form_and_its_transpose_agree_with_the_dense_sum(form, text, weight, periodic):
    overrides = {"model.interaction": text, "domain.periodic": periodic, "exits": []}
    if len(periodic) == 2:
        overrides["domain.points"] = [20, 14]
    elif len(periodic) == 1:
        overrides["domain.points"] = 40
    else:
        overrides["domain.points"] = [13, 10, 7]
    with session(everything(len(periodic)), overrides) as opened:
        grid, mesh = opened.finest.grid, opened.finest.grid.mesh
        kernel = Kernel(opened.specification.populations[0].interaction, opened.setting.scope)
        interaction = opened.own(build_interaction(kernel, grid, Placement(0.5, averaged=False)))
        masses, *fields = np.random.default_rng(0).random((1 + mesh.dimension, *mesh.shape))
        sources, lengths = np.array(grid.flat(grid.positions)), np.array(mesh.lengths)[:, None, None]
        transposed = 0
        for axis, found in enumerate(interaction.apply(masses)):
            targets = np.array(grid.flat(grid.edge_positions(axis)))
            steps = sources[:, None, :] - targets[:, :, None]
            steps -= np.array(periodic)[:, None, None] * lengths * np.round(steps / lengths)
            matrix = np.nan_to_num(weight(targets[0][:, None], sources[0], np.linalg.norm(steps, axis=0)) * steps[axis])
            is_edge = opened.finest.cells.open[axis].ravel()
            assert found.ravel()[is_edge] == pytest.approx((matrix @ masses.ravel())[is_edge], abs=1e-9)
            fields[axis] *= opened.finest.cells.open[axis]
            transposed += matrix.T @ fields[axis].ravel()
        assert interaction.transposed(np.array(fields)).ravel() == pytest.approx(transposed, abs=1e-9)
        expected = "convolution" if form == "separable" and len(periodic) == 1 else form
        assert interaction.form.startswith(expected) or (form == "rank" and any(periodic))


def on_edges(opened):
    return opened.own(build_interaction(*opened.setting.kernels.values(), opened.finest.grid, ON_EDGES))


def test_smooth_general_kernel_needs_no_dense_matrix():
    with session("sznajd", {"model.interaction": "exp(-r^2 * (6 + 3 * x))"}) as opened:
        x, interaction = np.linspace(-1, 1, 1000), on_edges(opened)
        edges = x[:-1, None] + 1 / 999
        expected = (np.exp(-((x - edges) ** 2) * (6 + 3 * edges)) * (x - edges)) @ np.cos(x)
        assert interaction.form.startswith("rank")
        assert interaction.apply(np.cos(x))[0][:-1] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("points", [50, 100, 200])
def test_kernel_with_a_jump_is_second_order(points):
    """For ρ = 2 + x, the drift away from the walls is 2κ³/3."""
    with session("hegselmann-krause", {"domain.points": points}) as opened:
        scheme = opened.finest
        x = scheme.grid.positions[0]
        found = on_edges(opened).apply((2 + x) * scheme.cells.volume)[0][points // 2]
        assert found == pytest.approx(2 * 0.15**3 / 3, abs=0.05 * (x[1] - x[0]) ** 2)


def test_large_general_kernel_is_refused_with_its_memory_need():
    with (
        pytest.raises(InputError, match=r"dense matrix of 25\.6 GB.*cut it off"),
        session(everything(2, "dense"), {"domain.points": [200, 200]}),
    ):
        pass
