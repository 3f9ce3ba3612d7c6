"""The ranks that compute together, and how they agree on errors."""

import os
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.errors import Error, Interrupted, explain
from mfpetsc.parallel.environment import start_mpi

Comm = Any
"""An mpi4py communicator. Naming its class would start MPI."""
_Numbers = TypeVar("_Numbers", float, Array)
_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_PATIENCE = 4.0
"""Seconds that a failed rank waits for the others before it aborts the job."""


class Team:
    """A communicator whose members raise errors together. All methods but `defer` are collective.

    A rank that raised alone would leave the others waiting in their next reduction. So it `defer`s the
    error, goes on with harmless values, and all raise at the next `check`.
    """

    def __init__(self, comm: Comm = None) -> None:
        """Without `comm`, a team of one that needs no MPI."""
        self.comm = comm
        self.rank: int = 0 if comm is None else comm.rank
        self.size: int = 1 if comm is None else comm.size
        self.watch: Callable[[], str | None] = lambda: None
        """Returns a reason to stop, if there is one on this rank."""
        self.node_memory = np.inf
        """The most bytes that its ranks on this node may take together."""
        self._deferred: Error | None = None

    def sum(self, values: _Numbers) -> _Numbers:
        return self._reduce(values, "SUM")

    def max(self, values: _Numbers) -> _Numbers:
        return self._reduce(values, "MAX")

    def _reduce(self, values: _Numbers, operation: str) -> _Numbers:
        if self.size == 1:
            return values
        total = np.array(values, dtype=None if isinstance(values, np.ndarray) else float, order="C")
        mpi = sys.modules["mpi4py.MPI"]
        self.comm.Allreduce(mpi.IN_PLACE, total, getattr(mpi, operation))
        return total if isinstance(values, np.ndarray) else total.item()

    def gather(self, value: _Result) -> list[_Result]:
        """Every rank's value on rank 0, and nothing elsewhere."""
        return [value] if self.size == 1 else self.comm.gather(value) or []

    def all(self, value: _Result) -> list[_Result]:
        """Every rank's value, on every rank."""
        return [value] if self.size == 1 else self.comm.allgather(value)

    def share(self, work: Callable[[_Item], _Result], items: Iterable[_Item]) -> list[_Result]:
        """The ranks take the items in turn, and all get every result. The work must call nothing collective."""
        if len(listed := list(items)) < 2 or self.size == 1:
            return [work(item) for item in listed]
        own: list[_Result] = []
        with self.locally():
            own = [work(item) for item in listed[self.rank :: self.size]]
        with self.watching(None):
            self.check()
        by_rank = self.all(own)
        return [by_rank[k % self.size][k // self.size] for k in range(len(listed))]

    def defer(self, error: Error) -> None:
        self._deferred = self._deferred or error

    def check(self) -> None:
        """Raise, on every rank, the first deferred error or request to stop of any rank."""
        error, self._deferred = self._deferred, None
        if error is None and (reason := self.watch()):
            error = Interrupted(reason)
        if self.max(float(error is not None)):
            raise error if error and self.size == 1 else _first(self.comm, error)

    @contextmanager
    def locally(self) -> Iterator[None]:
        """Defer whatever a block without collective calls raises."""
        try:
            yield
        except Exception as error:
            self.defer(explain(error))

    def on_root(self, work: Callable[[], _Result]) -> _Result:
        """Do `work` on rank 0; every rank gets its result or its error."""
        result = None
        if self.rank == 0:
            with self.locally():
                result = work()
        if self.size > 1:
            wait_quietly(self.comm)
        with self.watching(None):
            self.check()
        return self.comm.bcast(result) if self.size > 1 else result  # type: ignore[return-value]

    @contextmanager
    def watching(self, watch: Callable[[], str | None] | None) -> Iterator[None]:
        """Within the block, `check` asks `watch` whether to stop; with None, it never stops."""
        previous, self.watch = self.watch, watch or (lambda: None)
        try:
            yield
        finally:
            self.watch = previous


def _first(comm: Comm, error: Error | None) -> Error:
    """The error of the lowest rank that has one. Failures come before requests to stop."""
    reports = comm.allgather(error and (type(error), str(error)))
    kind, message = min(filter(None, reports), key=lambda report: report[0] is Interrupted)
    return error if error and (type(error), str(error)) == (kind, message) else kind(message)


def wait_quietly(comm: Comm, limit: float = np.inf) -> bool:
    """A barrier that sleeps, where MPI's would spin. False if `limit` seconds pass first."""
    request, start, pause = comm.Ibarrier(), time.monotonic(), 1e-4
    while not any(request.Test() for _ in range(10)):  # Each test moves the barrier one round on.
        if time.monotonic() - start > limit:
            return False
        time.sleep(pause)
        pause = min(2 * pause, 0.02)
    return True


@contextmanager
def together(comm: Comm) -> Iterator[None]:
    """All ranks leave the block together, idle ones without spinning, and with the same error.

    If one fails while others are stuck in a collective call, it reports and aborts the job.
    """
    if comm.size == 1:
        yield
        return
    aside, failure = comm.Dup(), None
    try:
        yield
    except Exception as error:
        failure = explain(error)
    # Staggered, so that only one of several failed ranks speaks.
    if not wait_quietly(aside, np.inf if failure is None else _PATIENCE + 4 * comm.rank / comm.size):
        assert failure is not None
        print(f"mfpetsc: error: {failure}", file=sys.stderr, flush=True)
        comm.Abort(failure.status)
    if any(aside.allgather(failure is not None)):
        failure = _first(aside, failure)
    aside.Free()
    if failure is not None:
        raise failure


def ranks_with_a_core(comm: Comm) -> list[int]:
    """The ranks that remain when no node runs more of them than it has cores. Collective."""
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))
    node = comm.Split_type(start_mpi().COMM_TYPE_SHARED)
    has_core = node.rank < len(set().union(*node.allgather(cores)))
    node.Free()
    return [rank for rank, has in enumerate(comm.allgather(has_core)) if has]


@contextmanager
def subteam(comm: Comm, group: int | None) -> Iterator[Team | None]:
    """The team of the ranks that name the same `group`. Those that name none get None, and idle."""
    part = comm.Split(start_mpi().UNDEFINED if group is None else group)
    try:
        with together(comm):
            yield None if group is None else Team(part)
    finally:
        if group is not None:
            part.Free()
