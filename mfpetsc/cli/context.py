"""What the commands that compute share."""

from argparse import Namespace
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from mfpetsc.cli.arguments import split_assignment
from mfpetsc.driver.console import Console
from mfpetsc.driver.method import Task
from mfpetsc.methods import METHODS
from mfpetsc.parallel import petsc
from mfpetsc.parallel.diagnosis import check_h5py
from mfpetsc.parallel.team import Comm
from mfpetsc.problem.definition.entries import Tables
from mfpetsc.problem.definition.files import parse_value, read_definition
from mfpetsc.results.folder import safe_name

_READ_AT_EXIT = ("log_", "options_", "malloc_", "memory_", "objects_")


@dataclass
class Context:
    arguments: Namespace
    world: Comm
    console: Console
    computed: bool = False
    """Whether the solvers were set up, and so have read their options."""

    @cached_property
    def overrides(self) -> Tables:
        assignments = (split_assignment(text, "--set") for text in self.arguments.set)
        return {key: parse_value(value) for key, value in assignments}

    @cached_property
    def problem(self) -> Task:
        return read_definition(self.arguments.problem, self.overrides, METHODS)

    def folder(self, suffix: str = "") -> Path:
        return self.arguments.out or Path("results", safe_name(self.problem.name) + suffix)

    def start_petsc(self, comm: Comm) -> None:
        """On these ranks only, so that idle ones never load it. PETSc needs its world until the exit."""
        self._petsc_world = comm.Dup()
        petsc.start(self._petsc_world, self.arguments.petsc_options)
        self.computed = True
        if finding := check_h5py():
            self.console.warn(finding)

    def report_unused_options(self) -> None:
        for word in self.arguments.petsc_options if self.computed else ():
            is_option = word[0] == "-" and word[1:2].isalpha()
            if is_option and not word[1:].startswith(_READ_AT_EXIT) and not petsc.is_used(word[1:]):
                self.console.warn(f"the option {word} had no effect: nothing read it. Check its spelling")
