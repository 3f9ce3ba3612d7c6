"""Runs under mpiexec against serial ones."""

import h5py
import numpy as np
import pytest
from support import SMALL, cli, crowds, everything, script, sets, solve, summary, write_problem

import mfpetsc

ALL = {"solver.distribute": "all"}


@pytest.mark.parametrize(("case", "ranks"), [("sznajd", 2), ("hegselmann-krause", 3), ("crowd", 3), ("sznajd", 8)])
def test_paper_method_does_not_depend_on_the_ranks(case, ranks):
    settings = {
        "solver.method": "paper",
        "domain.points": 400,
        "time.horizon": 0.4,
        "time.steps": 8,
        "solver.max_iterations": 3,
        "solver.paper.tolerance": 0,
    }
    cli("run", case, *sets(settings | ALL), "--out", "out", "--no-plots", ranks=ranks, status=3)
    assert summary("out")["ranks_used"] == ranks
    assert summary("out")["cost"] == pytest.approx(solve(case, settings).cost, rel=1e-7)


SWEEPS = """
import glob
import numpy as np
from mpi4py import MPI
import mfpetsc
from mfpetsc.parallel import petsc
petsc.start(MPI.COMM_WORLD)
from mfpetsc.api.problem import task_of
from mfpetsc.driver.observer import Observer
from mfpetsc.driver.session import Session
from mfpetsc.parallel.team import Team
from mfpetsc.equations.waves import smooth_control

def sweep(path, comm):
    task = task_of(mfpetsc.load(path))
    with np.errstate(all="ignore"), Session(task, task.method.scheme(), Team(comm), Observer()) as session:
        scheme = session.finest
        moved = scheme.forward(smooth_control(scheme, 0))
        derivative = task.method.linearise(scheme, moved.control)[1]
        fields = [scheme.grid.gather(part) for step in derivative for crowd in step for part in crowd]
        return moved.cost, moved.exited, scheme.grid.gather(moved.density[-1, 0]), np.array(fields)

for path in sorted(glob.glob("*.toml")):
    for shared, alone in zip(sweep(path, MPI.COMM_WORLD), sweep(path, MPI.COMM_SELF)):
        difference = np.abs(shared - alone).max() / np.abs(alone).max()
        if MPI.COMM_WORLD.rank == 0:
            print("difference", path, difference)
"""


@pytest.mark.parametrize("ranks", [2, *(pytest.param(n, marks=pytest.mark.exhaustive) for n in (3, 4))])
def test_cost_and_gradient_do_not_depend_on_the_ranks(ranks):
    choices = [
        (1, "convolution"),
        (2, "rank"),
        (2, "convolution"),
        (2, "short range"),
        (2, "dense"),
        (3, "convolution"),
    ]
    for number, choice in enumerate(choices):
        write_problem(everything(*choice), f"{number}.toml")
    for name, (dimension, points) in {"banded-2d": (2, [81, 63]), "banded-3d": (3, [23, 16, 15])}.items():
        tables = everything(dimension, "separable")
        tables["domain"]["points"], tables["time"] = points, {"horizon": 0.1, "steps": 2}
        write_problem(tables, f"{name}.toml")
    write_problem(everything(1) | {"solver": {"exponential": "shift-invert"}}, "shift.toml")
    write_problem(everything(1) | {"solver": {"exponential": "dense"}}, "dense.toml")
    write_problem(crowds(2), "crowds.toml")
    write_problem(crowds(1, game=True), "game.toml")
    differences = [
        float(line.split()[-1]) for line in script(SWEEPS, ranks=ranks).splitlines() if line.startswith("difference")
    ]
    assert len(differences) == 4 * (len(choices) + 6)
    assert max(differences) < 1e-7


PRODUCTS = """
import numpy as np
from mpi4py import MPI
from mfpetsc.parallel import petsc
petsc.start(MPI.COMM_WORLD)
from mfpetsc.exponential.generator import Generator
from mfpetsc.parallel.team import Team
from mfpetsc.problem.mesh import Mesh
from mfpetsc.space.grid import Grid

team = Team(MPI.COMM_WORLD)
random = np.random.default_rng(team.rank)
for dimension, cut, periodic in [(d, c, p) for d in (1, 2, 3) for c in range(d) for p in (False, True)]:
    mesh = Mesh(((0.0, 1.0),) * dimension, (7, 4, 5)[:dimension], (periodic, periodic, False)[:dimension])
    layout = tuple(team.size if axis == cut else 1 for axis in range(dimension))
    with Grid(mesh, team, layout) as grid, Generator(grid, [(np.array([1]), np.array([2.0]))]) as generator:
        generator.stencil[:], generator.source[:] = random.random(generator.stencil.shape), random.random(grid.shape)
        generator.load(0.3)
        generator.load_banded(0.3)
        x, y, z = (generator.own(generator.matrix.createVecRight()) for _ in range(3))
        x.array[:] = random.random(generator.rows)
        for product in ("mult", "multTranspose"):
            getattr(generator.matrix, product)(x, y)
            getattr(generator.banded, product)(x, z)
            assert np.abs(y.array - z.array).max() < 1e-13 < y.array.max(), (mesh, layout, product)
print("all agree")
"""


@pytest.mark.parametrize("ranks", [None, 3])
def test_banded_matrix_is_the_assembled_one(ranks):
    assert script(PRODUCTS, ranks=ranks).count("all agree") == (ranks or 1)


def test_optimum_does_not_depend_on_the_ranks_and_both_writers_give_one_file():
    tables = everything(2, "convolution")
    for folder, env in (("parallel", {}), ("streamed", {"MFPETSC_SERIAL_HDF5": "1"})):
        cli("run", write_problem(tables), *sets(ALL), "--out", folder, "--no-plots", ranks=3, env=env)
    alone = solve(tables)
    assert summary("parallel")["cost"] == pytest.approx(alone.cost, rel=1e-4)
    assert mfpetsc.read("parallel").density == pytest.approx(alone.density, abs=1e-2)
    with h5py.File("parallel/solution.h5") as one, h5py.File("streamed/solution.h5") as other:
        assert list(one) == list(other)
        assert all(np.array_equal(one[name], other[name]) for name in one if name != "solver")


def test_small_grid_uses_one_rank_and_only_that_one_talks():
    output = cli("run", "crowd", *sets(SMALL), "--no-plots", ranks=4)
    assert output.count("Using 1 of 4 ranks") == output.count("cost = ") == 1
    assert (summary("results/crowd")["ranks"], summary("results/crowd")["ranks_used"]) == (4, 1)


def test_library_solves_on_the_communicator_that_it_is_given():
    source = """
from mpi4py import MPI
import mfpetsc
world = MPI.COMM_WORLD
part = world.Split(world.rank // 2)
small = {"domain.points": 81, "time.steps": 20}
if world.rank < 2:
    solution = mfpetsc.solve(mfpetsc.load("crowd", small | {"solver.distribute": "all"}), comm=part)
    solution.save("pair", plots=False)
    assert solution.density.shape == (21, 81)
"""
    script(source, ranks=3)
    assert summary("pair")["ranks_used"] == 2
    assert summary("pair")["cost"] == pytest.approx(solve("crowd", SMALL).cost, rel=1e-4)


def test_library_keeps_large_fields_distributed_and_saves_them():
    source = """
import mfpetsc, mfpetsc.api.solving
mfpetsc.api.solving._SHARED_VALUES = 0
for mode in ("all", "auto"):
    solution = mfpetsc.solve(mfpetsc.load("crowd", {"domain.points": 81, "time.steps": 20, "solver.distribute": mode}))
    solution.save(mode, plots=False)
"""
    script(source, ranks=2)
    assert mfpetsc.read("all").density == pytest.approx(mfpetsc.read("auto").density, abs=1e-4)


@pytest.mark.exhaustive
@pytest.mark.parametrize("case", ["evacuation-2d", "opinions-2d", "swarm-3d"])
def test_showcase_converges_and_clearly_beats_no_control(case):
    cli("run", case, "--out", "out", ranks=2, timeout=400)
    result = summary("out")
    assert (result["status"], result["warnings"]) == ("converged", [])
    assert result["cost"] + result["cost_error"] < 0.7 * result["cost_uncontrolled"]
    assert result["mass_final"] + sum(result["mass_exited"]) == pytest.approx(result["mass_initial"], rel=1e-7)
    assert result["density_min"] >= -1e-7 * result["density_max"]
