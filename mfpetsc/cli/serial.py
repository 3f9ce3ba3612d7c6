"""The commands that need neither MPI nor PETSc."""

from argparse import Namespace
from pathlib import Path

from mfpetsc.errors import InputError, shorten, suggest
from mfpetsc.problem.definition import cases as builtin


def cases(_: Namespace) -> int:
    for name, path in builtin.cases().items():
        print(f"{name:<19}{path.read_text('utf-8').splitlines()[0].lstrip('# ')}")
    return 0


def init(arguments: Namespace) -> int:
    known = builtin.cases()
    if arguments.case not in known:
        raise InputError(f"unknown case '{shorten(arguments.case)}'. {suggest(arguments.case, known)}")
    text = known[arguments.case].read_text("utf-8")
    if arguments.out == "-":
        print(text, end="")
        return 0
    path = Path(arguments.out or f"{arguments.case}.toml")
    try:
        with open(path, "w" if arguments.force else "x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        raise InputError(f"{path} exists. Replace it with --force, or choose another --out") from None
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    print(f"Wrote {path}. Edit it, and solve it with: mfpetsc run {path}")
    return 0


def plot(arguments: Namespace) -> int:
    from mfpetsc.figures.animation import draw_animation
    from mfpetsc.figures.overview import draw_overview

    print(f"Wrote {draw_overview(arguments.result)} and its PDF")
    if arguments.animate:
        print(f"Wrote {draw_animation(arguments.result)}")
    return 0
