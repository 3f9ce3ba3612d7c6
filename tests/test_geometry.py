import h5py
import numpy as np
import pytest
from families import channel, ring
from PIL import Image
from support import session, solve, task

from mfpetsc import InputError
from mfpetsc.equations.waves import smooth_control
from mfpetsc.geometry.survey import survey
from mfpetsc.methods.conservative.levels import plan_levels

ROOM = {
    "domain": {"bounds": [[0, 2], [0, 1]], "points": [101, 52]},
    "exits": [{"where": "x == 2 and abs(y - 0.5) < 0.013", "beta": 5}],
    "time": {"horizon": 2, "steps": 4},
    "model": {"sigma": 0.6, "initial": "x < 0.5"},
    "cost": {"running": "rho", "gamma": 1},
}


def exited_on_every_level(obstacle):
    with session(ROOM, {"domain.obstacle": obstacle, "solver.levels": 4}) as opened:
        fractions = []
        for stage in plan_levels(opened.geometry, opened.setting.scope, opened.setting.layout):
            with opened.build(stage.geometry, stage.times) as scheme:
                fractions.append(scheme.forward(smooth_control(scheme, 0)).exited.sum() / scheme.level.mass)
        return fractions, opened.warnings


@pytest.mark.parametrize(
    "wall",
    [
        "abs(x - 1.031) < 0.002",
        "abs(x - 0.7 - 0.6 * y) < 0.004",
        "abs(x - 1) < 0.1",
        "x == 1.0137",
        "x + 0.5 * y == 1.25",
    ],
)
def test_no_mass_crosses_a_wall_on_any_level(wall):
    fractions, warnings = exited_on_every_level(wall)
    assert fractions == [0, 0, 0, 0]
    assert "100% of the mass is walled off" in warnings[0]


@pytest.mark.parametrize("centre", [0.31, 0.33, 0.35, 0.37])
def test_no_level_closes_a_narrow_door(centre):
    fractions, warnings = exited_on_every_level(f"abs(x - 1.03) < 0.03 and abs(y - {centre}) > 0.012")
    assert len(fractions) == 4 and not warnings
    assert all(fraction > 0.4 * fractions[0] > 0 for fraction in fractions)


def test_obstacle_that_the_grid_cannot_see_is_warned_of():
    with session(ROOM, {"domain.obstacle": "abs(x - 1.0137) < 1e-7"}) as opened:
        assert "too thin for the grid" in opened.warnings[0]


def test_door_has_its_own_width_and_not_the_grids():
    geometry = survey(task(ROOM).specification)
    (door,) = geometry.doors
    assert door.cover.sum() / 51 == pytest.approx(0.026, rel=0.03)


@pytest.mark.parametrize("where", ["x == 3", "x == 1 and y == 0.5", "y == 0 and x > 5"])
def test_exit_that_selects_no_boundary_is_an_error(where):
    with pytest.raises(InputError, match=r"exits\[0\].where.*selects no boundary"):
        survey(task(ROOM, {"exits.0.where": where}).specification)


@pytest.mark.parametrize("mode", ["L", "RGB", "P", "1", "RGBA"])
def test_floor_plan_is_the_right_way_up_and_keeps_a_one_pixel_wall(mode):
    pixels = np.full((500, 1000), 255, np.uint8)
    pixels[:100, :300] = pixels[:, 703] = 0
    image = Image.fromarray(pixels).convert(mode)
    if mode == "RGBA":  # Black ink on a transparent, black sheet.
        image = Image.fromarray(np.dstack([0 * pixels] * 3 + [255 - pixels]))
    image.save("plan.png")
    cuts = survey(task(ROOM, {"domain.obstacle": {"file": "plan.png"}}).specification).cuts
    assert cuts.fill[cuts.mesh.whole][[-1, 0, -1], [0, 0, -1]].tolist() == [0, 1, 1]
    assert not cuts.apertures[0][cuts.mesh.whole][:, 70].any()


def volume(obstacle, points, **overrides):
    bounds = [[-1, 1]] * len(points)
    tables = {key: value for key, value in ROOM.items() if key != "exits"}
    domain = {"bounds": bounds, "points": points, "obstacle": obstacle} | overrides
    geometry = survey(task(tables | {"domain": domain}).specification)
    assert geometry.shown_volumes[geometry.mesh.whole].sum() == pytest.approx(
        geometry.volumes(geometry.mesh.whole).sum()
    )
    return geometry.shown_volumes[geometry.mesh.whole].sum()


@pytest.mark.parametrize(
    ("obstacle", "points", "periodic", "solid"),
    [
        ("abs(x - 0.123) < 0.0371", [31], False, 0.0742),
        ("abs(x - 0.123) < 0.0371 and y > -0.4141", [21, 26], False, 0.0742 * 1.4141),
        ("abs(x + y - 0.1) < 0.2", [21, 21], False, 4 - 1.7**2 / 2 - 1.9**2 / 2),
        ("(x - 0.1)^2 + y^2 < 0.3", [23, 19], False, 0.3 * np.pi),
        ("abs(x - 0.05) < 0.02 and abs(y - 0.05) < 0.025", [21, 21], False, 0.002),
        ("(abs(x) - 1)^2 + y^2 < 0.3", [23, 19], True, 0.3 * np.pi),
        ("(x - 0.1)^2 + y^2 + z^2 < 0.36", [15, 17, 16], False, 4 / 3 * np.pi * 0.216),
    ],
)
def test_cut_cells_hold_the_free_volume(obstacle, points, periodic, solid):
    found = volume(obstacle, points, periodic=[periodic] * len(points))
    assert 2 ** len(points) - found == pytest.approx(solid, rel=2e-3 if len(points) == 3 else 3e-4, abs=2e-4)


@pytest.mark.parametrize("seed", range(8))
def test_thin_wall_at_any_angle_lets_nothing_through_and_takes_no_mass_across(seed):
    random = np.random.default_rng(seed)
    angle, offset = random.uniform(-0.9, 0.9), random.uniform(0.9, 1.1)
    side = f"(x - {offset}) * cos({angle}) + (y - 0.5) * sin({angle})"
    overrides = {"domain.points": [41, 22], "domain.obstacle": f"abs({side}) < 0.003", "model.initial": f"{side} < 0"}
    with session(ROOM, overrides) as opened:
        assert opened.finest.forward(smooth_control(opened.finest, 0)).exited.sum() == 0
        assert opened.finest.level.mass == pytest.approx(offset - 0.003 / np.cos(angle), rel=5e-3)


def test_slivers_do_not_make_the_operator_stiff():
    with session(ROOM, {"domain.obstacle": "(x - 1)^2 + (y - 0.5)^2 < 0.0913"}) as opened:
        cells, spacing = opened.finest.cells, opened.geometry.mesh.spacing
        assert (cells.area[0] * cells.per_free_volume).max() * spacing[0] < 4.1


@pytest.mark.parametrize(("family", "options"), [(ring, {}), (channel, {"angle": 0.4}), (channel, {"angle": 0})])
def test_curved_slanted_and_offset_walls_converge_at_second_order(family, options):
    """A staircase is off by about a hundredth on the finer of these grids."""
    errors = []
    for points in (41, 81):
        tables, reference = family(np.random.default_rng(1), (points, points + 1), **options)
        errors.append(solve(tables, {"time.steps": points // 2, "solver.levels": 2, "solver.tolerance": 1e-5}).cost)
    coarse, fine = np.abs(np.array(errors) / reference()[0] - 1)
    assert fine < min(coarse / 3, 1e-3)


def test_stored_density_sums_to_the_mass_and_is_zero_in_obstacles():
    solution = solve(ROOM, {"domain.points": [31, 16], "domain.obstacle": "(x - 0.5)^2 + (y - 0.5)^2 < 0.07"})
    solution.save("out", plots=False)
    with h5py.File("out/solution.h5") as file:
        assert np.vdot(file["volume"][:], solution.density[-1]) == pytest.approx(solution.summary["mass_final"])
    inside = (solution.x - 0.5) ** 2 + (solution.y[:, None] - 0.5) ** 2 < 0.07
    assert not solution.density[:, inside].any() and not solution.control[:, inside].any()
