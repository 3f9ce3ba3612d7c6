"""How a rank's memory and time of set-up fall with the count of ranks, where the floor has obstacles.

The memory is that above a tiny run of the same kind. The time is the processor's own, so it holds on few cores too.

python benchmarks/memory.py
"""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from PIL import Image
from timing import ENVIRONMENT, Command, execute

RANKS = 4
BRIEF = {"time.steps": 4, "time.horizon": 0.002, "solver.distribute": "all"}
_SET_UP = """
import sys, time, mfpetsc, mpi4py.MPI as MPI
from scipy import ndimage
from mfpetsc.api.problem import task_of
from mfpetsc.geometry.survey import survey
from mfpetsc.methods.conservative.levels import plan_levels
from mfpetsc.parallel.team import Team
from mfpetsc.problem.definition.scope import Scope

problem, team, spent = task_of(mfpetsc.load("maze", eval(sys.argv[1]))).specification, Team(MPI.COMM_WORLD), [0.0]

def share(work, items):  # A rank that waits spins, which is no work.
    own = []
    def timed(item):
        start = time.process_time()
        found = work(item)
        own.append(time.process_time() - start)
        return found
    start = time.process_time()
    found = team.share(timed, items)
    spent[0] += sum(own) - (time.process_time() - start)
    return found

start = time.process_time()
plan_levels(survey(problem, share), Scope(problem), (1, 1))
seconds = team.max(spent[0] + time.process_time() - start)
team.rank or print(seconds)
"""


def floors(folder: Path) -> dict[str, dict[str, Any]]:
    """The maze's walls with 24 pillars, as a picture and as polygons."""
    pillars = shapely.buffer(shapely.points(np.random.default_rng(0).uniform([0.8, 0], [2.2, 2], (24, 2))), 0.04)
    solid = shapely.union_all([shapely.box(0.9, 0, 1.1, 1.25), shapely.box(1.9, 0.75, 2.1, 2), *pillars])
    (folder / "plan.wkt").write_text(solid.wkt)
    x, y = np.meshgrid((np.arange(1500) + 0.5) / 500, 2 - (np.arange(1000) + 0.5) / 500)
    Image.fromarray(~shapely.intersects_xy(solid, x, y)).save(folder / "plan.png")
    files = {"a picture": "plan.png", "polygons": "plan.wkt"}
    return {"an expression": {}} | {
        name: {"domain.obstacle": {"file": str(folder / own)}} for name, own in files.items()
    }


def megabytes(command: Command, points: int) -> Iterator[tuple[float, float]]:
    """For one rank and for several: in all, and above the libraries."""
    for ranks in (1, RANKS):
        sized = ({"domain.points": [count, count], **command.overrides} for count in (points, 33))
        large, tiny = (execute(replace(command, overrides=own, ranks=ranks)).megabytes for own in sized)
        yield large, large - tiny


def set_up(overrides: dict[str, Any], ranks: int) -> float:
    words = [
        "mpiexec",
        "-n",
        str(ranks),
        sys.executable,
        "-c",
        _SET_UP,
        repr(overrides | {"domain.points": [1025, 1025]}),
    ]
    return float(subprocess.run(words, env=ENVIRONMENT, capture_output=True, check=True, timeout=600).stdout)


if __name__ == "__main__":
    ENVIRONMENT["OMPI_MCA_mpi_yield_when_idle"] = "1"
    with tempfile.TemporaryDirectory() as name:
        kinds = floors(Path(name))
        print(f"| | one rank | each of {RANKS} | share |\n| --- | --- | --- | --- |")
        commands = {
            f"`simulate`, {kind}": Command("simulate", "maze", BRIEF | own, whole=True) for kind, own in kinds.items()
        }
        commands["`run`, an expression"] = Command("run", str(Path(__file__).parent / "problems/walls.toml"), BRIEF)
        for what, command in commands.items():
            (one, own), (several, theirs) = megabytes(command, 1025)
            print(f"| {what} | {one:.0f} MB | {several:.0f} MB | {theirs / own:.2f} |", flush=True)
        for kind, overrides in kinds.items():
            one, several = (set_up(overrides, ranks) for ranks in (1, RANKS))
            print(
                f"| laying out all levels, {kind} | {one:.1f} s | {several:.1f} s | {several / one:.2f} |", flush=True
            )
