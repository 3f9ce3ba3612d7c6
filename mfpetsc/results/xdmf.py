"""Describe solution.h5 to ParaView and VisIt.

Their readers share no way to name a part of a dataset. So each field at each time is a virtual dataset, which has no
values of its own.
"""

from collections.abc import Iterator, Sequence
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from mfpetsc.arrays import AXES
from mfpetsc.results.record import Record
from mfpetsc.results.summary import FORMAT

_VIEWS = "solver/views"


def _numbers(values: Sequence[object]) -> str:
    return " ".join(map(str, values))


def _item(parent: Element, shape: Sequence[int], text: str, form: str = "XML") -> None:
    attributes = {"Dimensions": _numbers(shape), "Format": form, "NumberType": "Float", "Precision": "8"}
    SubElement(parent, "DataItem", attributes).text = text


def _scalars(record: Record) -> Iterator[tuple[str, str, tuple[int, ...]]]:
    """Each one's label, its dataset, and its component if that has any."""
    is_described = record.mesh.dimension > 1 and record.notes.summary
    for field, series in record.series.items() if is_described else ():
        for axis in range(0 if field.startswith("solver/") else series.components or 1):
            *group, name = field.split("/")[-2:]
            components = list(record.summary.controls_of("".join(group)) or AXES)
            label = "_".join([name, *group] + [components[axis]] * bool(series.components))
            yield label, field, (axis,) * bool(series.components)


def count_views(record: Record) -> int:
    return len(list(_scalars(record))) * len(record.times)


def add_views(file: Any, record: Record) -> None:
    import h5py

    shape = (1,) * (3 - record.mesh.dimension) + record.mesh.shape
    view = h5py.h5s.create_simple(shape)
    for number, (_, field, component) in enumerate(_scalars(record)):
        group, source = file.create_group(f"{_VIEWS}/{number}"), file[field].id.get_space()
        for k in range(len(record.times)):
            source.select_hyperslab(
                (k, *[0] * record.mesh.dimension, *component), (1, *record.mesh.shape, *[1] * len(component))
            )
            settings = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            settings.set_virtual(view, b".", f"/{field}".encode(), source)
            h5py.h5d.create(group.id, str(k).encode(), h5py.h5t.NATIVE_DOUBLE, view, dcpl=settings)


def describe(record: Record) -> bytes:
    """A plane is written as a box one point thick: readers disagree on where a 2D mesh lies."""
    mesh = record.mesh
    flat = 3 - mesh.dimension
    shape = (1,) * flat + mesh.shape
    root = Element("Xdmf", Version="2.0")
    name = "".join(c if c.isprintable() else " " for c in record.summary.name)
    steps = SubElement(SubElement(root, "Domain"), "Grid", Name=name, GridType="Collection", CollectionType="Temporal")
    for k, time in enumerate(record.times):
        grid = SubElement(steps, "Grid", Name=f"step {k}", GridType="Uniform")
        SubElement(grid, "Information", Name="format", Value=str(FORMAT))  # Beside the Domain, it crashes Xdmf3.
        SubElement(grid, "Time", Value=repr(float(time)))
        SubElement(grid, "Topology", TopologyType="3DRectMesh", Dimensions=_numbers(shape))
        geometry = SubElement(grid, "Geometry", GeometryType="VXVYVZ")
        for line, points in zip(AXES, mesh.points, strict=False):
            _item(geometry, [points], f"solution.h5:/{line}", "HDF")
        for _ in range(flat):
            _item(geometry, [1], "0")
        for number, (label, _, _) in enumerate(_scalars(record)):
            attribute = SubElement(grid, "Attribute", Name=label, AttributeType="Scalar", Center="Node")
            _item(attribute, shape, f"solution.h5:/{_VIEWS}/{number}/{k}", "HDF")
    ElementTree.indent(root, " ")
    return ElementTree.tostring(root, encoding="utf-8", xml_declaration=True)
