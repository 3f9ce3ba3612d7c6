"""Start MPI and PETSc for a command that computes."""

from argparse import Namespace
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import ComputationError
from ..parallel import petsc
from ..parallel.diagnosis import check_launcher, mpi_library
from ..parallel.environment import start_mpi
from ..parallel.stopping import StopRequest
from ..parallel.team import together
from ..problem.definition import Problem
from ..problem.files import load, parse_value
from .arguments import split_assignment
from .console import Console

_READ_AT_EXIT = ("log_", "options_", "malloc_", "memory_", "objects_")


@dataclass
class Context:
    """What the commands that compute share."""

    arguments: Namespace
    world: Any
    console: Console
    computed: bool = False
    """Whether the solvers were set up, and so have read their options."""

    @cached_property
    def overrides(self) -> dict[str, Any]:
        assignments = (split_assignment(text, "--set") for text in self.arguments.set)
        return {key: parse_value(value) for key, value in assignments}

    @cached_property
    def problem(self) -> Problem:
        return load(self.arguments.problem, self.overrides)

    def folder(self, suffix: str = "") -> Path:
        from ..results.folder import safe_name

        return self.arguments.out or Path("results", safe_name(self.problem.name) + suffix)

    def start_petsc(self, comm: Any) -> None:
        """On these ranks only, so that idle ones never load it. PETSc needs its world until the exit."""
        self._petsc_world = comm.Dup()
        petsc.start(self._petsc_world, self.arguments.petsc_options)
        self.computed = True

    def report_unused_options(self) -> None:
        for word in self.arguments.petsc_options if self.computed else ():
            is_option = word[0] == "-" and word[1:2].isalpha()
            if is_option and not word[1:].startswith(_READ_AT_EXIT) and not petsc.is_used(word[1:]):
                self.console.warn(f"the option {word} had no effect: nothing read it. Check its spelling")


def launch(arguments: Namespace) -> int:
    stop = StopRequest(getattr(arguments, "time_limit", None))
    mpi = start_mpi()
    world = mpi.COMM_WORLD
    if finding := check_launcher(world.size, mpi_library(mpi)):
        raise ComputationError(finding)
    from . import commands

    context = Context(arguments, world, Console(world.rank == 0, arguments.quiet, stop))
    # Values that are not finite are found and reported by name, so NumPy need not warn of them.
    with together(world), np.errstate(all="ignore"):
        try:
            status = getattr(commands, arguments.command)(context)
            context.report_unused_options()
        finally:
            context.console.finish()
    return world.bcast(status)
