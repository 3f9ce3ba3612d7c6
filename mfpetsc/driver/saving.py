"""Get a run's work onto the disk, whatever the disk does. Collective."""

import os
import shutil
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np

from mfpetsc.driver.budget import result_bytes
from mfpetsc.driver.observer import Observer
from mfpetsc.driver.session import Session
from mfpetsc.equations.scheme import Scheme
from mfpetsc.errors import ComputationError, Error, InputError
from mfpetsc.parallel.memory import format_bytes
from mfpetsc.results.folder import Folder
from mfpetsc.results.hdf5 import has_parallel_hdf5
from mfpetsc.results.record import Record, Series


class Checkpoints:
    """Saves the state when it is urgent, or when the interval has passed on any rank's clock.

    A failure does not end the run, whose result may still be written. `is_current` says whether the last one worked.
    """

    def __init__(self, folder: Folder, interval: float, observer: Observer) -> None:
        self._folder, self._interval, self._observer, self._last = folder, interval, observer, time.monotonic()
        self.is_current, self._has_warned = False, False

    def __call__(self, make: Callable[[], Record], urgent: bool) -> None:
        self.is_current = False
        if self._folder.team.max(float(urgent or time.monotonic() - self._last >= self._interval)):
            try:
                self._folder.save_checkpoint(make())
                self.is_current = True
            except ComputationError as error:
                if not self._has_warned:
                    self._observer.warn(f"no checkpoint was written: {error}")
                self._has_warned = True
            self._last = time.monotonic()


def check_disk(session: Session[Scheme], folder: Folder) -> None:
    need, team = result_bytes(session.specification, session.is_optimising), session.team
    if need > (free := team.on_root(lambda: shutil.disk_usage(folder.path).free)):
        raise InputError(
            f"no space left on the disk of {folder.path}: the result needs {format_bytes(need)}, and "
            f"{format_bytes(free)} are free. Choose another --out"
        )
    if team.size > 1 and need > 1e9 and not has_parallel_hdf5():
        session.observer.note("h5py has no MPI driver, so all output goes through rank 0: see 'mfpetsc doctor'.")


def prove_writable(session: Session[Scheme], folder: Folder) -> None:
    grid = session.finest.grid
    series = {"density": Series(1, lambda _: session.finest.level.initial[0])}
    try:
        folder.rehearse(Record(grid.mesh, np.zeros(1), grid.box, series, session.notes()))
    except Error as error:
        remedy = ", or set MFPETSC_SERIAL_HDF5=1" * (session.team.size > 1 and has_parallel_hdf5())
        raise ComputationError(
            f"a trial result could not be written to {folder.path}, so nothing was computed: {error}. "
            f"Use another file system{remedy}"
        ) from None


def rescue(record: Record, folder: Folder) -> Path | None:
    """Write a result to a new folder in the working folder, the home folder or the temporary one."""
    team = folder.team
    for place in (".", os.path.expanduser("~"), None):
        with suppress(Error):
            path = Path(team.on_root(partial(tempfile.mkdtemp, prefix="mfpetsc-rescued-", dir=place))).absolute()
            try:
                with Folder(path, team) as refuge:
                    refuge.publish(record)
                return path
            except Error:
                team.on_root(partial(shutil.rmtree, path, ignore_errors=True))
    return None
