"""What must be settled before NumPy, MPI and PETSc load. Imports none of them at the top."""

import glob
import importlib.util
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import ModuleType

from mfpetsc.errors import ComputationError

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS")
_LAUNCHER_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_LAUNCHER_RANKS = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "MV2_COMM_WORLD_RANK", "SLURM_PROCID")
OPEN_MPI_PERMISSIONS = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}
"""Without these, its mpiexec refuses root, and more ranks than cores."""
INSTALL_REMEDY = "Run 'make setup' in a checkout, load your cluster's PETSc modules, or pip install '.[solver]'"


def threads_chosen() -> bool:
    return any(os.environ.get(name) for name in THREAD_VARIABLES)


def limit_threads() -> None:
    """One BLAS thread per rank, unless the user chose. Acts on libraries that load later."""
    if not threads_chosen():
        os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))
        os.environ.setdefault("OMP_THREAD_LIMIT", "1")  # CHOLMOD asks for its own count of threads.


@contextmanager
def single_threaded() -> Iterator[None]:
    """The same for libraries that are loaded already, and only within the block."""
    if threads_chosen():
        yield
        return
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1):
        yield


def _first_integer(names: tuple[str, ...]) -> int | None:
    return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdigit()), None)


def launched_size() -> int | None:
    """How many processes the launcher says it started; None without a launcher."""
    return _first_integer(_LAUNCHER_SIZES[: -1 if _is_in_slurms_shell() else None])


def _is_in_slurms_shell() -> bool:
    """In an interactive step only the first task runs. An srun from it inherits the variable, but no terminal."""
    with suppress(OSError):
        if "SLURM_PTY_PORT" in os.environ and os.environ.get("SLURM_PROCID", "0") == "0":
            os.close(os.open("/dev/tty", os.O_RDONLY))
            return True
    return False


def launched_rank() -> int:
    """This process's number according to the launcher, for use before MPI starts."""
    return (_first_integer(_LAUNCHER_RANKS) or 0) if launched_size() else 0


def find_distribution_packages() -> None:
    """Debian keeps petsc4py and slepc4py off the path, in a folder for each build. Take the real one."""
    if not os.path.realpath(sys.executable).startswith("/usr/bin/"):
        return
    for name in ("petsc", "slepc"):
        if importlib.util.find_spec(f"{name}4py") is None:
            sys.path += sorted(glob.glob(f"/usr/lib/{name}dir/*/*-real/lib/python3/dist-packages"))[-1:]


def start_mpi() -> ModuleType:
    """The module mpi4py.MPI, initialised."""
    is_first = "mpi4py.MPI" not in sys.modules
    # In SLURM's shell, Open MPI would look for the step's other tasks, and abort.
    is_in_shell = is_first and _first_integer(_LAUNCHER_RANKS[:-1]) is None and _is_in_slurms_shell()
    hidden = {name: os.environ.pop(name) for name in list(os.environ) if is_in_shell and name.startswith("SLURM_")}
    if is_first and _first_integer(_LAUNCHER_RANKS) is None:
        # Alone, Open MPI needs no daemon and no network; looking for them costs up to a second.
        alone = {"OMPI_MCA_ess_singleton_isolated": "1", "OMPI_MCA_pml": "ob1", "OMPI_MCA_btl": "self"}
    else:
        alone = {}
    added = {name: value for name, value in alone.items() if name not in os.environ}
    os.environ.update(added)
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise ComputationError(f"mpi4py cannot be loaded ({error}). {INSTALL_REMEDY}") from None
    finally:
        for name in added:  # A child mpiexec must not inherit them.
            del os.environ[name]
        os.environ.update(hidden)
    if MPI.COMM_WORLD.size > 1:  # Debian's h5py loads its parallel build by itself under mpiexec, but not under srun.
        os.environ.setdefault("H5PY_ALWAYS_USE_MPI", "1")
    return MPI
