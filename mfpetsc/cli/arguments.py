"""The commands and their options."""

import argparse
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NoReturn

from mfpetsc.errors import InputError, shorten, suggest
from mfpetsc.problem.definition.cases import cases
from mfpetsc.version import __version__

_EPILOG = """PROBLEM is a built-in case or a TOML file; RESULT is a folder that run or simulate wrote.
PETSc's options, such as -log_view or -mfn_ncv 10, pass through.
Exit status: 0 done, 1 the computation failed, 2 bad input, 3 stopped early."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{shorten(message, 300)}. See '{self.prog} --help'")


def _whole(least: int, largest: int = 10**9) -> Callable[[str], int]:
    def convert(text: str) -> int:
        try:
            if least <= (value := float(text)) <= largest and value.is_integer():
                return int(value)
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"'{text}' is not a whole number from {least} to {largest}")

    return convert


def _duration(text: str) -> float:
    if not re.fullmatch(r"([0-9]+:[0-9]+:)?[0-9]+(\.[0-9]*)?", text):
        raise argparse.ArgumentTypeError(f"'{text}' is neither seconds nor H:MM:SS")
    return sum(float(part) * 60**power for power, part in enumerate(text.split(":")[::-1]))


def build_parser() -> tuple[argparse.ArgumentParser, Mapping[str, argparse.ArgumentParser]]:
    """The parser, and those of the commands by name."""
    parser = _Parser(
        prog="mfpetsc",
        description="Mean-field optimal control on PETSc and SLEPc.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"mfpetsc {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def command(name: str, job: str) -> Callable[..., argparse.Action]:
        return commands.add_parser(name, help=job, description=job, epilog=_EPILOG, allow_abbrev=False).add_argument

    def talks(add: Callable[..., argparse.Action]) -> None:
        add("--no-plots", action="store_true", help="draw no figures")
        add("--quiet", action="store_true", help="print only warnings and errors")

    def solving(name: str, job: str, folder: str, **problem: str) -> Callable[..., argparse.Action]:
        add = command(name, job)
        add("problem", metavar="PROBLEM", **problem)
        add("--set", action="append", default=[], metavar="KEY=VALUE", help="set a key, as in cost.gamma=0.1")
        add("--out", type=Path, metavar="DIR", help=f"the folder to write (default: {folder})")
        add("--force", action="store_true", help="replace what an earlier run wrote there")
        talks(add)
        return add

    def resumable(add: Callable[..., argparse.Action]) -> None:
        add(
            "--time-limit",
            type=_duration,
            metavar="TIME",
            help="save and stop after this long: seconds or H:MM:SS",
        )
        add(
            "--checkpoint-interval",
            type=_duration,
            default=300.0,
            metavar="TIME",
            help="default: 300 seconds",
        )

    add = solving("run", "find the optimal control", "results/NAME", nargs="?", default="sznajd")
    add("--resume", action="store_true", help="go on from the last checkpoint, if there is one")
    resumable(add)

    add = solving("simulate", "do one forward sweep under a given control", "results/NAME")
    add(
        "--control",
        type=Path,
        metavar="RESULT",
        help="take this result's control in place of control.initial",
    )

    solving("check", "test the gradient against differences of J", "none")

    add = solving("converge", "refine the grid; print errors and observed orders", "results/NAME-converge")
    add("--in", dest="refine", choices=("time", "space", "both"), help="what to refine (default: both)")
    add("--levels", type=_whole(2, 12), default=3, help="the count of grids, each twice as fine (default: 3)")
    add(
        "--steps",
        type=lambda text: [_whole(1)(part) for part in text.split(",")],
        metavar="M1,M2,…",
        help="refine in time through these counts of steps",
    )
    add("--reference-steps", type=_whole(1), metavar="M", help="measure errors against this count of steps")

    add = solving("sweep", "do one run per value, spread over the ranks", "results/NAME-sweep")
    add("--over", action="append", required=True, metavar="KEY=V1,V2,…", help="repeat it for all combinations")
    add("--ranks-per-run", type=_whole(1), metavar="N", help="default: all ranks, divided among the runs")
    resumable(add)

    add = command("agents", "drive simulated agents with a result's control")
    add("result", type=Path, metavar="RESULT")
    add("--count", type=_whole(2), default=10000, metavar="M", help="the number of agents (default: 10000)")
    add("--seed", type=_whole(0, 2**53), default=0, help="of the random numbers (default: 0)")
    talks(add)

    add = command("plot", "draw a result's figures again")
    add("result", type=Path, metavar="RESULT")
    add("--animate", action="store_true", help="also write animation.gif")

    command("cases", "list the built-in cases")

    add = command("init", "write a built-in case out, to edit")
    add("case", metavar="CASE")
    add("--out", metavar="FILE", help="default: CASE.toml; - prints it")
    add("--force", action="store_true", help="replace the file")

    command("doctor", "say which PETSc, SLEPc, MPI and HDF5 are in use, and what is wrong with them")
    return parser, commands.choices


_PETSC_FAMILIES = (
    "mfn fn bv st ksp pc mat matstash vec vecscatter sf is dm da log malloc memory options info help version "
    "history fp on start stop debugger error checkstack check objects viewer draw display no build device "
    "petsc slepc skip show mpi blas omp random use newton"
)


def _split(words: Sequence[str], own: Sequence[str], problems: Sequence[str]) -> tuple[list[str], list[str]]:
    """Part our words from PETSc's, which have one dash. A PETSc option takes the next word as its value."""
    ours, theirs, open_option = [], [], False
    for word in words:
        if re.fullmatch(r"-[A-Za-z].*", word) and word != "-h":
            if word[1:].split("_")[0] not in _PETSC_FAMILIES.split():
                raise InputError(f"unknown option {shorten(word)}: it is not PETSc's. {suggest('-' + word, own)}")
            theirs.append(word)
        elif open_option and not word.startswith(("--", "-h")) and not word.endswith(".toml") and word not in problems:
            theirs.append(word)
        else:
            ours.append(word)
        open_option = bool(theirs) and theirs[-1] is word and word[1:2].isalpha() and word[0] == "-"
    return ours, theirs


def parse(words: Sequence[str]) -> argparse.Namespace:
    """The arguments, with PETSc's in `petsc_options`."""
    parser, commands = build_parser()
    if words and not words[0].startswith("-") and words[0] not in commands:
        raise InputError(f"unknown command '{shorten(words[0])}'. {suggest(words[0], commands)}")
    chosen = next((commands[word] for word in words if word in commands), parser)
    own = sorted(set(re.findall(r"--[a-z-]+", chosen.format_usage())) | {"--help"})
    ours, theirs = _split(words, own, [*cases(), *commands])
    for word in ours:
        if word.startswith(("--", "–", "—")) and word.split("=")[0] not in (*own, "--"):
            raise InputError(f"unknown option {shorten(word)}. {suggest(word.split('=')[0], own)}")
    arguments = parser.parse_args(ours)
    if theirs and "--quiet" not in own:
        raise InputError(f"{arguments.command} takes no PETSc options, such as {shorten(theirs[0])}")
    arguments.petsc_options = theirs
    return arguments


def split_assignment(text: str, option: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f"{option} {shorten(text)}: expected KEY=VALUE, as in {option} cost.gamma=0.5")
    return key.strip(), value.strip()


def split_values(text: str) -> list[str]:
    """Split at the commas that stand outside brackets and quotes."""
    values, depth = [""], 0
    for token in re.findall(r"\"[^\"]*\"|'[^']*'|.", text, re.DOTALL):
        depth += (token in "([{") - (token in ")]}")
        if token == "," and depth == 0:
            values.append("")
        else:
            values[-1] += token
    return [value.strip() for value in values if value.strip()]
