"""Exits that are regions, painted doors and polygons, against exit times and lengths that are known."""

import json
from pathlib import Path

import numpy as np
import pytest
import shapely
from exact import Linear
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image, ImageDraw
from support import cli, problem, session, simulate, solve, summary, task, write_problem

import mfpetsc
from mfpetsc.geometry.survey import survey
from mfpetsc.problem.data.polygons import read_outline
from mfpetsc.space.rooms import rooms

L_SHAPE = "POLYGON ((0 0, 4 0, 4 1, 2 1, 2 3, 0 3, 0 0), (0.5 0.5, 1 0.5, 1 1, 0.5 1, 0.5 0.5))"


def room(exits, points=(41, 41), **domain):
    """The cost is half the mean time until agents, who start anywhere, have left."""
    return {
        "domain": {"bounds": [[-1.13, 1.1], [-1.1, 1.17], [-1.2, 1.1]][: len(points)], "points": list(points)} | domain,
        "exits": exits,
        "time": {"horizon": 12, "steps": 4},
        "model": {"sigma": 1, "initial": 1, "normalize": True},
        "cost": {"running": "rho"},
    }


def geometry(tables):
    return survey(task(tables).specification)


def area(found):
    return found.volumes(found.mesh.whole).sum()


@pytest.mark.parametrize("beta", [2, np.inf])
def test_time_to_leave_a_round_room_falls_at_second_order(beta):
    exact, errors = (1 / 4 + 1 / (2 * beta)) / 2, []
    for points in (21, 41):
        found = simulate(room([{"region": "x^2 + y^2 > 1", "beta": beta}], (points, points)))
        errors.append(abs(found.cost - exact))
        assert errors[-1] < found.cost_error
        assert found.summary["mass_exited"] == pytest.approx([1])
    assert errors[1] < min(errors[0] / 3, 0.005 * exact)


@settings(max_examples=10)
@given(half=st.floats(0.7, 1.05), beta=st.sampled_from([1, 30, np.inf]))
def test_flat_rim_acts_where_it_lies_between_the_points(half, beta):
    found = simulate(
        room([{"region": f"abs(x) > {half}", "beta": beta}], [101]), {"solver.levels": 1, "time.horizon": 30}
    )
    assert found.cost == pytest.approx(half**2 / 3 + half / (2 * beta), abs=0.0223**2)


def test_steering_to_an_absorbing_rim_has_the_exact_minimum():
    exact = Linear(((0, 1),), 1.5, 0.6, 0.5, "exp(-x**2 / 0.1)", "1", absorbs=True, radial=True).minimum([400], 150)[0]
    settings = {"model.sigma": 0.6, "model.initial": "exp(-(x^2 + y^2) / 0.1)", "cost.gamma": 0.5}
    found = solve(
        room([{"region": "x^2 + y^2 > 1", "beta": "inf"}]), settings | {"time": {"horizon": 1.5, "steps": 20}}
    )
    assert abs(found.cost - exact) < found.cost_error < 0.02 * exact


def test_drift_without_noise_carries_mass_into_a_thin_target():
    tables = room([{"region": "x == 0.51", "beta": "inf"}], [221])
    found = simulate(tables, {"model.sigma": 0, "model.drift": 1, "model.initial": "exp(-50 * (x + 0.5)^2)"})
    assert found.cost == pytest.approx(1.01 / 2, abs=0.01)


@settings(max_examples=10)
@given(angle=st.floats(0, 6.3), half=st.floats(0.2, 0.6))
def test_door_in_a_slanted_wall_has_its_true_length(angle, half):
    across, along = (f"({np.cos(a):.9f} * x + {np.sin(a):.9f} * y)" for a in (angle, angle + np.pi / 2))
    door = {"region": f"{across} > 0.6 and abs({along}) < {half}", "beta": 1}
    (rim,) = geometry(room([door], obstacle=f"{across} > 0.6")).rims
    assert rim.areas.sum() == pytest.approx(2 * half, abs=0.002)


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize(
    "door", ["LINESTRING (1.1 0.1, 1.1 0.43)", shapely.box(1.1, 0.1, 2, 0.43).wkt, "x >= 1.1 and 0.1 < y < 0.43"]
)
def test_door_on_the_side_of_a_coarse_box_has_its_true_width(door, dimension):
    (rim,) = geometry(room([{"region": door, "beta": 1}], (11, 11, 5)[:dimension])).rims
    assert rim.areas.sum() == pytest.approx(0.33 * 2.3 ** (dimension - 2), rel=0.015 if dimension == 3 else 0.004)


def test_thin_wall_shields_the_exit_behind_it():
    tables = room([{"region": "0.31 < x < 0.5 and abs(y) < 0.3", "beta": 1}], obstacle="x == 0.31")
    assert simulate(tables, {"model.initial": "x < 0", "solver.levels": 1}).summary["mass_exited"] == pytest.approx(
        [0], abs=1e-9
    )


def test_ball_has_its_true_surface():
    (rim,) = geometry(room([{"region": "x^2 + y^2 + z^2 < 0.64", "beta": 1}], (17, 17, 17))).rims
    assert rim.areas.sum() == pytest.approx(4 * np.pi * 0.64, rel=0.015)


def test_ranks_agents_and_figures_follow_regions():
    exits = [{"region": "abs(x - y) + abs(x + y - 1) < 0.4", "beta": "inf"}, {"region": "x + y < -1", "beta": 1}]
    tables = room(exits, (21, 21)) | {"time": {"horizon": 0.6, "steps": 6}}
    cli("simulate", write_problem(tables), "--out", "out", "--set", "solver.distribute=all", ranks=2)
    assert summary("out")["mass_exited"] == pytest.approx(simulate(tables).summary["mass_exited"], rel=1e-6)
    cli("agents", "out", "--count", "8000")
    agents = json.loads(Path("out/agents.json").read_text())
    assert agents["exited_fraction"] == pytest.approx(agents["exited_fraction_mean_field"], abs=0.025)
    exits = mfpetsc.read("out").to_xarray().exit
    assert [int(exits.sel(x=place, y=place, method="nearest")) for place in (0.5, -0.9, 0)] == [1, 2, 0]


def paint(draw, paper="white", smooth=1, mode="RGB", name="plan.png"):
    """A plan of 200 by 200 pixels, with coordinates from 0 to 1."""
    image = Image.new("RGB", (200 * smooth,) * 2, paper)
    pen = ImageDraw.Draw(image)
    draw(
        lambda shape, box, fill: getattr(pen, shape)([200 * smooth * v - (k > 1) for k, v in enumerate(box)], fill=fill)
    )
    image.resize((200, 200), Image.LANCZOS).convert(mode, dither=Image.NONE, palette=Image.ADAPTIVE).save(name)
    return {"bounds": [[0, 1], [0, 1]], "obstacle": {"file": name}}


@settings(max_examples=7)
@given(
    colours=st.sampled_from([("red", "#ed1c24"), ("green", "#22b14c"), ("blue", "navy"), ("#ffff00", "#fff200")]),
    paper=st.sampled_from(["white", "#f0ead8", "#dddddd"]),
    smooth=st.sampled_from([1, 4]),
    kind=st.sampled_from([("RGB", "plan.png"), ("P", "plan.png"), ("RGB", "plan.bmp")]),
    shape=st.sampled_from([("ellipse", np.pi), ("rectangle", 4)]),
)
def test_painted_door_has_its_true_rim(colours, paper, smooth, kind, shape):
    domain = paint(lambda pen: pen(shape[0], (0.3, 0.1, 0.7, 0.5), colours[1]), paper, smooth, *kind)
    tables = room([{"color": colours[0], "beta": 1}], **domain)
    (rim,) = (found := geometry(tables)).rims
    assert rim.areas.sum() == pytest.approx(0.4 * shape[1], rel=0.02)
    assert area(found) == pytest.approx(1 - 0.04 * shape[1], abs=0.003)
    assert found.cuts.fill[found.mesh.whole][28, 20] == 0 and task(tables).specification.doubts == ()


def test_each_patch_goes_to_the_nearest_colour_and_others_stay_solid_with_a_warning():
    def draw(pen):
        for k, colour in enumerate(("red", "darkred", "lime")):
            pen("ellipse", (0.05 + 0.3 * k, 0.4, 0.25 + 0.3 * k, 0.6), colour)

    tables = room([{"color": "darkred", "beta": 1}, {"color": "red", "beta": 1}], **paint(draw, smooth=4))
    found, (doubt,) = geometry(tables), task(tables).specification.doubts
    assert [np.mean(rim.cells % 41) / 40 for rim in found.rims] == pytest.approx([0.45, 0.15], abs=0.02)
    assert area(found) == pytest.approx(1 - 0.03 * np.pi, abs=0.005)
    assert 'color = "#00ff00"' in doubt and "solid" in doubt


def test_plan_without_painted_exits_is_read_by_brightness():
    domain = paint(lambda pen: [pen("rectangle", (0, 0, 0.2, 1), "red"), pen("rectangle", (0.9, 0, 1, 1), "yellow")])
    assert area(geometry(room([], **domain))) == pytest.approx(0.8, abs=1e-3)
    assert 'color = "#ff0000"' in task(room([], **domain)).specification.doubts[0]


@pytest.mark.parametrize(
    ("door", "message"),
    [
        ({"color": "blue"}, 'no pixel of about that colour. It has "#ff0000"'),
        ({"color": "grey"}, "strong colour"),
        ({"color": "rot"}, "unknown colour"),
        ({"region": "x > 2"}, "touches no free floor"),
        ({"region": "x > -2"}, "no free floor"),
        ({"region": "x > 0.9", "where": "x == 1"}, "give one of where"),
        ({"where": "x == 0.5"}, "give a region"),
    ],
)
def test_exit_that_cannot_be_is_refused(door, message):
    with pytest.raises(mfpetsc.InputError, match=message):
        geometry(room([door | {"beta": 1}], **paint(lambda pen: pen("rectangle", (0, 0, 0.2, 0.2), "red"))))


def floor(text, name="floor.wkt", exits=()):
    Path(name).write_text(text)
    return room(list(exits)) | {"domain": {"walkable": {"file": name}, "points": [41, 31]}}


@settings(max_examples=10)
@given(
    radii=st.lists(st.floats(1, 2), min_size=5, max_size=9),
    origin=st.sampled_from([0, 5e6]),
    write=st.sampled_from(
        [
            lambda shape: shape.wkt,
            lambda shape: "SRID=25832;" + shapely.force_3d(shape).wkt.lower(),
            lambda shape: "id;wkt\n" + "\n".join(f'{k};"{part.wkt}"' for k, part in enumerate(shape.geoms)),
            shapely.to_geojson,
            lambda shape: json.dumps({"features": [{"geometry": part.__geo_interface__} for part in shape.geoms]}),
        ]
    ),
)
def test_walkable_polygons_with_holes_and_parts_have_their_area(radii, origin, write):
    corners = np.array(radii) * np.exp(2j * np.pi * np.arange(len(radii)) / len(radii)) + origin
    star = shapely.Polygon(np.column_stack([corners.real, corners.imag])) - shapely.Point(origin, 0).buffer(0.4)
    shape = shapely.MultiPolygon([star, shapely.box(origin + 2.5, -1, origin + 3, 1)])
    found = geometry(floor(write(shape)))
    assert np.ravel(found.mesh.bounds, "F") == pytest.approx(shape.bounds, abs=1e-8)
    assert area(found) == pytest.approx(shape.area, rel=2e-3)


def test_wall_between_polygons_holds_however_thin():
    tables = floor("MULTIPOLYGON (((0 0, 1.51 0, 1.83 3, 0 3, 0 0)), ((1.5101 0, 4 0, 4 3, 1.8301 3, 1.5101 0)))")
    with session(tables, optimising=False) as opened:
        numbers, count = rooms(opened.geometry, opened.finest.grid)
    assert (numbers[15, 2], numbers[15, 38], count) == (1, 2, 2)


@pytest.mark.parametrize("door", ["POLYGON ((4 0.2, 5 0.2, 5 0.8, 4 0.8, 4 0.2))", "LINESTRING (2 2.4, 2 1.8)"])
def test_door_may_touch_the_floor_from_outside_and_the_result_runs_again(door):
    Path("door.wkt").write_text(door)
    tables = floor(L_SHAPE, exits=[{"region": {"file": "door.wkt"}, "beta": 1}])
    assert geometry(tables).rims[0].areas.sum() == pytest.approx(0.6, abs=0.002)
    simulate(tables, {"solver.levels": 1}).save("out", plots=False)
    fingerprint = task(tables).fingerprint
    for name in ("door.wkt", "floor.wkt"):
        Path(name).unlink()
    assert task("out/problem.toml").fingerprint == fingerprint


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("POLYGON ((0 0, 2 2, 2 0, 0 2, 0 0))", "self-intersection at x = 1, y = 1"),
        ("POLYGON ((0 0, 2 0, 2 2, 0 2))", r"starts at \(0 0\) but ends at \(0 2\)"),
        ("POLYGON ((0 0, 1 0, 1 1, 0 0), (5 5, 6 5, 6 6, 5 5))", "hole lies outside shell at x = 5, y = 5"),
        ("LINESTRING (0 0, 1 0, 1 1, 0 0)", "no polygon"),
        ("GEOMETRYCOLLECTION (" * 10000, "nest deeper"),
        ("POLYGON ((" + "0 0," * 10**6, "limit"),
        ('{"type": "Polygon"}', "neither valid WKT nor GeoJSON"),
    ],
    ids=lambda item: item[:20],
)
def test_bad_polygon_is_refused_with_the_place(text, message):
    with pytest.raises(mfpetsc.InputError, match=f"domain.walkable.*{message}"):
        problem(floor(text))


def test_coordinates_in_degrees_get_a_warning():
    assert "degrees" in task(floor(shapely.box(6.4081, 50.9071, 6.4087, 50.9075).wkt)).specification.doubts[0]
    assert task(floor(L_SHAPE)).specification.doubts == ()


@settings(max_examples=150)
@given(
    st.sampled_from([L_SHAPE, shapely.to_geojson(shapely.from_wkt(L_SHAPE))]),
    st.integers(0, 150),
    st.text("()[]{},0 9e-.:", max_size=3),
    st.integers(0, 3),
)
def test_damaged_polygon_is_refused_or_valid(text, place, inserted, dropped):
    try:
        assert read_outline(
            (text[:place] + inserted + text[place + dropped :]).encode(), {}, "key", None, lambda _: None
        ).area.is_valid
    except mfpetsc.InputError as error:
        assert str(error)
