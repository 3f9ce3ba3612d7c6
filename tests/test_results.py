import json
import os
import shutil
import subprocess
from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from support import ENVIRONMENT, SMALL, cli, everything, solve, summary

import mfpetsc
from mfpetsc import InputError


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    """A result folder for each dimension."""
    folder = tmp_path_factory.mktemp("results")
    for dimension in (1, 2, 3):
        definition = mfpetsc.Problem(**everything(dimension), solver={"tolerance": 1e-2}, name='<a & "$b_^$">')
        solve(definition).save(folder / str(dimension), plots=False)
    return folder


def test_xarray_sees_named_dimensions_and_coordinates(results):
    xarray = pytest.importorskip("xarray")
    with xarray.open_dataset(results / "3/solution.h5", engine="h5netcdf") as data:
        assert data.density.dims == data.adjoint.dims == ("t", "z", "y", "x")
        assert data.control.dims == ("t", "z", "y", "x", "component")
        start = data.density.sel(t=0, x=-0.5, y=-0.09, z=0.2, method="nearest")
        assert float(start) == pytest.approx(0.05 + np.exp(-6 * (0.2**2 + (0.3 - 0.8 / 9) ** 2 + 0.5**2)))
        assert data.attrs["format"] == 2


@pytest.mark.parametrize("dimension", [2, 3])
def test_vtk_finds_the_right_value_at_the_right_point_after_a_move(results, dimension):
    readers = pytest.importorskip("vtkmodules.vtkIOXdmf2", reason="VTK is optional: pip install vtk")
    shutil.copytree(results / str(dimension), "moved away")
    solution, reader = mfpetsc.read("moved away"), readers.vtkXdmfReader()
    reader.SetFileName(str(Path("moved away/solution.xdmf").absolute()))
    reader.UpdateTimeStep(solution.t[2])
    grid = reader.GetOutputDataObject(0)
    point = grid.FindPoint((solution.x[3], solution.y[5], 0 if solution.z is None else solution.z[2]))
    index = (2, *(2, 5, 3)[-dimension:])
    assert grid.GetPointData().GetArray("density").GetValue(point) == solution.density[index]
    assert grid.GetPointData().GetArray("control_y").GetValue(point) == solution.control[index][1]


PARAVIEW = """
from paraview import servermanager, simple
for reader, key in (("XDMFReader", "FileNames"), ("Xdmf3ReaderS", "FileName"), ("Xdmf3ReaderT", "FileName")):
    source = getattr(simple, reader)(**{{key: ["{path}"]}})
    source.UpdatePipelineInformation()
    source.UpdatePipeline(source.TimestepValues[2])
    grid = source.GetClientSideObject().GetOutputDataObject(0)
    point = grid.FindPoint({place})
    print("found", *(grid.GetPointData().GetArray(name).GetValue(point) for name in ("density", "control_y")))
"""


@pytest.mark.skipif(not shutil.which("pvpython"), reason="needs ParaView's pvpython")
@pytest.mark.parametrize("dimension", [2, 3])
def test_each_reader_of_paraview_finds_the_right_value(results, dimension):
    solution, index = mfpetsc.read(results / str(dimension)), (2, *(2, 5, 3)[-dimension:])
    place = [float(solution.x[3]), float(solution.y[5]), 0 if solution.z is None else float(solution.z[2])]
    Path("read.py").write_text(PARAVIEW.format(path=results / str(dimension) / "solution.xdmf", place=place))
    output = subprocess.run(
        ["pvpython", "read.py"], env=ENVIRONMENT, capture_output=True, text=True, timeout=100
    ).stdout
    found = [list(map(float, line.split()[1:])) for line in output.splitlines() if line.startswith("found")]
    assert found == [[solution.density[index], solution.control[index][1]]] * 3


def test_users_text_stays_text_in_xdmf(results):
    root = ElementTree.parse(results / "2/solution.xdmf").getroot()
    assert [child.tag for child in root] == ["Domain"] and not root.findall(".//DataItem[@ItemType]")
    assert root.find("Domain/Grid").get("Name") == '<a & "$b_^$">'
    assert {item.text.split(":")[0] for item in root.iter("DataItem") if item.get("Format") == "HDF"} == {"solution.h5"}


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_plot_draws_png_pdf_and_film(results, dimension):
    shutil.copytree(results / str(dimension), "out")
    cli("plot", "out", "--animate")
    assert np.asarray(Image.open("out/overview.png").convert("L")).std() > 30
    assert Path("out/overview.pdf").read_bytes().startswith(b"%PDF")
    assert Image.open("out/animation.gif").n_frames == 6


def test_control_at_interpolates_the_stored_control_and_wraps_round(results):
    solution = mfpetsc.read(results / "3")
    middle = [solution.x[4], solution.y[0] - (solution.y[1] - solution.y[0]) / 2, solution.z[1]]
    expected = solution.control[1:3, 1, [0, -1], 4].mean(axis=(0, 1))
    assert solution.control_at(solution.t[1:3].mean(), [middle, middle]) == pytest.approx(np.array([expected] * 2))
    line = mfpetsc.read(results / "1")
    assert line.control_at(line.t[-1], line.x) == pytest.approx(line.control[-1, :, 0])


@settings(max_examples=150)
@given(st.floats(0, 1, exclude_max=True))
def test_flipped_bit_is_noticed_or_harmless(results, place):
    intact = mfpetsc.read(results / "1")
    shutil.copytree(results / "1", "out", dirs_exist_ok=True)
    data = bytearray(Path("out/solution.h5").read_bytes())
    data[int(place * len(data))] ^= 4
    Path("out/solution.h5").write_bytes(data)
    try:
        found = mfpetsc.read("out")
    except InputError as error:
        assert "damaged" in str(error)
    else:
        assert found.summary == intact.summary
        assert all(
            np.array_equal(getattr(found, name), getattr(intact, name))
            for name in ("t", "x", "density", "adjoint", "control")
        )


def test_newer_format_is_refused(results):
    shutil.copytree(results / "1", "out")
    with h5py.File("out/solution.h5", "r+") as file:
        file.attrs["format"] = 99
    with pytest.raises(InputError, match=r"solution.h5 has format 99.*Upgrade"):
        mfpetsc.read("out")
    Path("out/summary.json").write_text(json.dumps(summary("out") | {"format": 99}))
    with pytest.raises(InputError, match=r"summary.json has format 99"):
        mfpetsc.read("out")


def test_replacement_cut_short_is_completed_by_the_next_run(results, monkeypatch):
    shutil.copytree(results / "1", "out")
    new, replace = solve("crowd", SMALL), os.replace

    def dying(source, target):
        if Path(target) == Path("out/summary.json"):
            raise KeyboardInterrupt
        replace(source, target)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(os, "replace", dying)
        new.save("out", force=True, plots=False)
    with pytest.raises(InputError, match="already holds"):
        new.save("out")
    assert mfpetsc.read("out").cost == summary("out")["cost"] == new.cost
