"""Read a stored result or checkpoint, a slice at a time, and notice damage."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from copy import copy
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from mfpetsc.arrays import AXES, Array, Box
from mfpetsc.errors import InputError
from mfpetsc.parallel.team import Team
from mfpetsc.problem.definition.entries import Tables
from mfpetsc.problem.mesh import Mesh
from mfpetsc.results.hdf5 import open_hdf5
from mfpetsc.results.notes import Notes
from mfpetsc.results.record import CURVES, Record, stored_name
from mfpetsc.results.summary import FORMAT, Summary
from mfpetsc.results.writer import checksum

if TYPE_CHECKING:
    import h5py


def check_format(version: int, path: Path) -> None:
    if version > FORMAT:
        raise InputError(
            f"{path} has format {version}, from a newer mfpetsc; this one reads up to format {FORMAT}. Upgrade mfpetsc"
        )


class Archive:
    """An open HDF5 file of ours. Use it in a `with` block."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with self._reading():
            self._file = file = open_hdf5(path, "r")
            try:
                check_format(int(file.attrs["format"]), path)
                self.notes = Notes.decode(file["solver/notes"][:].tobytes())
                self.times: Array = file["t"][:]
                bounds = tuple((float(a), float(b)) for a, b in file.attrs["bounds"].reshape(-1, 2))
                points = tuple(len(file[axis][:]) for axis in AXES[: len(bounds)])
                self.mesh = Mesh(bounds, points, tuple(map(bool, file.attrs["periodic"])))
                paths = [f"{group}/{name}" for group in CURVES for name in file.get(group, ())]
                self.curves: dict[str, Array] = {name: file[name][:] for name in paths}
            except BaseException:
                file.close()
                raise
        self.population = ""
        self._datasets: dict[str, tuple[h5py.Dataset, Array | None]] = {}

    @property
    def summary(self) -> Summary:
        if self.notes.summary is None:
            raise self._damaged("it has no summary")
        return self.notes.summary

    @cached_property
    def maps(self) -> dict[str, Array]:
        """They are whole, so only what draws or reads a result asks for them."""
        with self._reading():
            exits = [stored_name("exit", group) for group in self._file.get("populations", ())]
            return {
                name: self._file[name][:] for name in ("solid", "volume", "wall", "exit", *exits) if name in self._file
            }

    @property
    def numbers(self) -> dict[str, tuple[Array, Array]]:
        """By name, the middles of the steps and the values of a price there."""
        middles = (self.times[1:] + self.times[:-1]) / 2 if len(self.times) > 1 else self.times
        stored = self.notes.progress.numbers.items()
        return {name: (middles, np.array(values)) for name, values in stored if len(values) == len(middles)}

    def by_population(self) -> list[Archive]:
        """Views in which a field's name means that of one population. With a single one, the archive itself."""
        views = [copy(self) for _ in self.summary.groups]
        for view, name in zip(views, self.summary.groups, strict=True):
            view.population = name
            if (own := stored_name("exit", name)) in self.maps:
                view.maps = self.maps | {"exit": self.maps[own]}
        return views or [self]

    def __enter__(self) -> Archive:
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
            raise self._damaged(" ".join(str(error).split())) from None

    def _damaged(self, detail: str) -> InputError:
        return InputError(f"{self.path} is damaged or unreadable ({detail}). Restore it, or run again with --force")

    def _dataset(self, name: str) -> tuple[h5py.Dataset, Array | None]:
        if (name := stored_name(name, self.population)) not in self._datasets:
            with self._reading():
                dataset = self._file[name]
                written = dataset.id.get_storage_size() > 0
                self._datasets[name] = dataset, self._file[f"solver/checksums/{name}"][:] if written else None
        return self._datasets[name]

    def __contains__(self, name: str) -> bool:
        with self._reading():
            return stored_name(name, self.population) in self._file

    def shape(self, name: str) -> tuple[int, ...]:
        return self._dataset(name)[0].shape

    def slice(self, name: str, index: int) -> Array:
        """One whole time slice."""
        return self.blocks(name, range(index, index + 1))[0]

    def verify(self, name: str, team: Team) -> None:
        """All checksums, so that any `window` can be trusted. Collective."""
        rows = np.linspace(0, self.mesh.shape[0], team.size + 1).astype(int)
        for k in range(self.shape(name)[0]):
            self.blocks(name, range(k, k + 1), (slice(*rows[team.rank : team.rank + 2]),), team)

    def window(self, name: str, index: int, box: Box) -> Array:
        """A block of one time slice, unchecked."""
        with self._reading():
            return self._dataset(name)[0][(index, *box)]

    def blocks(self, name: str, indices: range | None = None, box: Box = (), team: Team | None = None) -> Array:
        """Some or all time slices. With a `team`, whose boxes tile the mesh, the call is collective."""
        team, part = team or Team(), slice(None) if indices is None else slice(indices.start, indices.stop)
        values, sums = np.zeros(0), None
        with team.locally(), self._reading():
            dataset, sums = self._dataset(name)
            values = dataset[(part, *box)]
        team.check()
        found = team.sum(np.array([checksum(block) for block in values], np.uint64))
        if sums is not None and not np.array_equal(found, sums[part]):
            raise self._damaged(f"the checksum of {name} is wrong")
        return values


class Held(Archive):
    """A result in memory, for all that reads a stored one. `blocks` must be whole."""

    def __init__(self, record: Record, blocks: Mapping[str, Array]) -> None:
        self.path, self.population, self._blocks = Path("the given Solution"), "", blocks
        self.notes, self.times, self.mesh, self.maps = record.notes, record.times, record.mesh, record.whole_maps()
        self.curves = dict(record.curves)

    def __exit__(self, *_: object) -> None:
        """There is no file to close."""

    def __contains__(self, name: str) -> bool:
        return stored_name(name, self.population) in self._blocks

    def shape(self, name: str) -> tuple[int, ...]:
        return self._blocks[stored_name(name, self.population)].shape

    def window(self, name: str, index: int, box: Box) -> Array:
        return self._blocks[stored_name(name, self.population)][(index, *box)]

    def blocks(self, name: str, indices: range | None = None, box: Box = (), team: Team | None = None) -> Array:
        part = slice(None) if indices is None else slice(indices.start, indices.stop)
        return self._blocks[stored_name(name, self.population)][(part, *box)]


def open_result(folder: Path) -> Archive:
    """The solution.h5 of a result folder."""
    if not (folder / "solution.h5").is_file():
        if (folder / "checkpoint.h5").is_file():
            raise InputError(f"{folder} holds a checkpoint but no result yet. Finish it with run --resume")
        raise InputError(f"{folder} is not a result: it has no solution.h5. Give a folder that run or simulate wrote")
    read_summary(folder)
    return Archive(folder / "solution.h5")


def read_summary(folder: Path) -> Tables:
    path = folder / "summary.json"
    try:
        summary = json.loads(path.read_bytes())
        check_format(summary["format"], path)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        raise InputError(f"{path} is missing or damaged. Restore it, or run again with --force") from None
    return summary
