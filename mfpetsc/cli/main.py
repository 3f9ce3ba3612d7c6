"""The entry point: run a command, and turn its errors into one message and an exit status."""

import os
import sys
import time
from collections.abc import Sequence
from contextlib import redirect_stdout
from io import StringIO

from mfpetsc.cli.arguments import parse
from mfpetsc.errors import Interrupted, explain
from mfpetsc.parallel.environment import launched_rank, limit_threads


def main(words: Sequence[str] | None = None) -> int:
    limit_threads()
    speaks = launched_rank() == 0
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # A batch job's locale may have no Greek letters.
            stream.reconfigure(errors="replace")
    try:
        with redirect_stdout(sys.stdout if speaks else StringIO()):
            arguments = parse(sys.argv[1:] if words is None else words)
        if arguments.command in ("cases", "init", "plot"):
            from mfpetsc.cli import serial

            return getattr(serial, arguments.command)(arguments) if speaks else 0
        if arguments.command == "doctor":
            from mfpetsc.cli.doctor import doctor

            return doctor()
        from mfpetsc.cli.launch import launch

        return launch(arguments)
    except (Exception, KeyboardInterrupt) as error:
        if os.environ.get("MFPETSC_DEBUG"):
            raise
        failure = explain(error) if isinstance(error, Exception) else Interrupted("stopped by SIGINT")
        mpi = sys.modules.get("mpi4py.MPI")
        joined = mpi is not None and mpi.COMM_WORLD.size > 1
        if mpi.COMM_WORLD.rank == 0 if mpi and joined else speaks:
            print(f"mfpetsc: error: {failure}", file=sys.stderr, flush=True)
        elif not joined:
            time.sleep(2)  # The launcher kills all when one fails: let the first have its say.
        return failure.status
