import numpy as np
import pytest
from PIL import Image
from support import session, task

from mfpetsc import InputError
from mfpetsc.geometry.survey import survey
from mfpetsc.methods.conservative.levels import plan_levels
from mfpetsc.schemes.waves import smooth_control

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
        for geometry, times in plan_levels(opened.geometry, opened.setting.scope, opened.setting.layout):
            with opened.build(geometry, times) as scheme:
                fractions.append(scheme.forward(smooth_control(scheme, 0)).exited.sum() / scheme.level.mass)
        return fractions, opened.warnings


@pytest.mark.parametrize("wall", ["abs(x - 1.031) < 0.002", "abs(x - 0.7 - 0.6 * y) < 0.004", "abs(x - 1) < 0.1"])
def test_no_mass_crosses_a_wall_on_any_level(wall):
    fractions, warnings = exited_on_every_level(wall)
    assert fractions == [0, 0, 0, 0]
    assert "100% of the mass is walled off" in warnings[0]


@pytest.mark.parametrize("centre", [0.31, 0.33, 0.35, 0.37])
def test_no_level_closes_a_narrow_door(centre):
    fractions, warnings = exited_on_every_level(f"abs(x - 1.03) < 0.03 and abs(y - {centre}) > 0.012")
    assert len(fractions) == 4 and not warnings
    assert all(fraction > 0.4 * fractions[0] > 0 for fraction in fractions)


def test_door_has_its_own_width_and_not_the_grids():
    geometry, _ = survey(task(ROOM).specification)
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
    free = survey(task(ROOM, {"domain.obstacle": {"file": "plan.png"}}).specification)[0].fill
    assert not free[-1, 0] and free[0, 0] and free[-1, -1]
    assert not free[:, 70].any()
