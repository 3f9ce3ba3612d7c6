"""Write a record to HDF5, in parallel where h5py can, and else a slice at a time through rank 0."""

import math
import os
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from mfpetsc.arrays import AXES, Array, batches
from mfpetsc.errors import ComputationError
from mfpetsc.parallel.team import Team
from mfpetsc.results.files import if_supported
from mfpetsc.results.hdf5 import has_parallel_hdf5, open_hdf5
from mfpetsc.results.record import Record
from mfpetsc.results.summary import FORMAT
from mfpetsc.results.xdmf import add_views, count_views


def checksum(values: Array) -> int:
    """The sum of the bit patterns, modulo 2⁶⁴: it does not depend on how a slice is cut among ranks."""
    return int(np.ascontiguousarray(values, float).view(np.uint64).sum(dtype=np.uint64))


def write_record(path: Path, record: Record, team: Team) -> None:
    """Collective. Rank 0 lays the file out and reserves its room, so both ways give the same file.

    All goes through rank 0 unless every rank sees that file, and has a parallel h5py.
    """
    team.on_root(lambda: _lay_out(path, record))
    parallel = team.size > 1 and not team.max(float(not (has_parallel_hdf5() and path.exists())))
    sums = {}
    with ExitStack() as stack:
        file: Any = None
        with team.locally():
            if parallel or team.rank == 0:
                options = {"driver": "mpio", "comm": team.comm} if parallel else {}
                file = stack.enter_context(open_hdf5(path, "r+", **options))
        team.check()
        for name, series in record.series.items():
            if series.slices is None:
                continue
            dataset, partial = file and file[name], np.zeros(series.count, np.uint64)
            for times in batches(np.broadcast_to(0.0, record.shape(series))):  # The whole shape, so all ranks agree.
                block = np.array([series.slices(k) for k in range(series.count)[times]], series.dtype, order="C")
                partial[times] = [checksum(values) for values in block]
                pieces = [(record.box, block)] if parallel else team.gather((record.box, block))
                with team.locally(), ExitStack() as mode:
                    if parallel:
                        mode.enter_context(dataset.collective)
                    for box, piece in pieces:
                        dataset[(times, *box)] = piece
                team.check()
            sums[name] = team.sum(partial)
        with team.locally():
            stack.close()
    team.check()
    team.on_root(lambda: _seal(path, sums))


def _lay_out(path: Path, record: Record) -> None:
    # HDF5 does not survive a failed write, so the room is tried first with plain system calls.
    written = [series for series in record.series.values() if series.slices]
    need = sum(np.dtype(s.dtype).itemsize * math.prod(record.shape(s)) + 8 * s.count for s in written)
    notes = np.frombuffer(record.notes.encode(), np.uint8)
    small = [notes, record.times, *record.curves.values()]
    need += sum(part.nbytes for part in small) + 8 * sum(record.mesh.points) + 1024 * count_views(record)
    need += record.mesh.size * sum(np.dtype(own.dtype).itemsize for own in record.maps.values())
    _reserve(path, need + (1 << 15) * (4 + len(record.series) + len(record.curves) // 4))
    mesh = record.mesh
    # From version 1.8 of the format on, HDF5 keeps checksums of its own metadata. Views need 1.10.
    with open_hdf5(path, "w", libver=("v108", "v110" if count_views(record) else "v108")) as file:
        file.attrs["format"] = FORMAT
        file.attrs["bounds"] = np.ravel(mesh.bounds)
        file.attrs["periodic"] = np.array(mesh.periodic, np.int8)
        file.create_dataset("solver/notes", data=notes, fletcher32=True)
        axes = AXES[: mesh.dimension]
        counts = {series.components for name, series in record.series.items() if not name.startswith("solver/")}
        components = {count: f"component{count}" for count in sorted(counts - {0})} | {mesh.dimension: "component"}
        lines = {"t": record.times} | {name: np.arange(count) for count, name in components.items()}
        for name, line in (lines | {name: mesh.line(a) for a, name in enumerate(axes)}).items():
            file.create_dataset(name, data=line, fletcher32=True).make_scale(name)

        def attach(dataset: Any, names: tuple[str, ...]) -> None:
            for dimension, name in zip(dataset.dims, names, strict=False):
                dimension.attach_scale(file[name])

        for name, values in record.maps.items():
            chunks = (next(mesh.slabs())[0].stop, *mesh.shape[1:])
            dataset = file.create_dataset(
                name, mesh.shape, values.dtype, chunks=chunks, compression="gzip", fletcher32=True
            )
            for box in mesh.slabs():
                dataset[box] = values[box]
            attach(dataset, axes[::-1])
        for name, values in record.curves.items():
            attach(file.create_dataset(name, data=values, fletcher32=True), ("t",))
        for name, series in record.series.items():
            shape = record.shape(series)
            dataset = file.create_dataset(name, shape, series.dtype, fillvalue=None if series.slices else series.fill)
            if series.slices:
                dataset[(-1,) * len(shape)] = 0  # Makes HDF5 give the dataset its place in the file.
                file[f"solver/checksums/{name}"] = np.zeros(series.count, np.uint64)
            if not name.startswith("solver/"):
                attach(dataset, ("t", *axes[::-1], components.get(series.components, "")))
        add_views(file, record)
    _reserve(path, path.stat().st_size)


def _reserve(path: Path, size: int) -> None:
    """Where the file system cannot, glibc does it by reading and writing. So the file must be open for both."""
    try:
        with open(os.open(path, os.O_RDWR | os.O_CREAT, 0o666), "r+b") as raw, if_supported():
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(raw.fileno(), 0, size)
    except OSError as error:
        raise ComputationError(
            f"cannot write {size / 1e6:.1f} MB to {path}: {error.strerror}. Free some space, or change --out"
        ) from None


def _seal(path: Path, sums: dict[str, Array]) -> None:
    with open_hdf5(path, "r+") as file:
        for name, values in sums.items():
            file[f"solver/checksums/{name}"][:] = values
    with open(path, "rb") as raw, if_supported():
        os.fsync(raw.fileno())
