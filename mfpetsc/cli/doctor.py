"""`doctor`: say what is installed and what is wrong with it. Works with any part missing."""

import os
import shutil
import subprocess
import sys
from collections.abc import Callable

from mfpetsc.errors import Error
from mfpetsc.parallel import petsc
from mfpetsc.parallel.diagnosis import check_h5py, check_launcher, mpi_library
from mfpetsc.parallel.environment import OPEN_MPI_PERMISSIONS, launched_rank, launched_size, start_mpi
from mfpetsc.version import __version__

_PROBE = "from mpi4py import MPI; import h5py; print('probe', MPI.COMM_WORLD.size, h5py.get_config().mpi)"


class _Examination:
    """Each test returns what it found, or raises an `Error` that gives the remedy."""

    def __init__(self) -> None:
        self.parallel_hdf5 = False

    def mpi(self) -> str:
        mpi = start_mpi()
        library = mpi_library(mpi)
        if finding := check_launcher(mpi.COMM_WORLD.size, library):
            raise Error(finding)
        return f"{library}, mpi4py {sys.modules['mpi4py'].__version__}, {mpi.COMM_WORLD.size} rank(s)"

    def launcher(self) -> str:
        if launched_size():
            return f"started {launched_size()} process(es)"
        if not (path := shutil.which("mpiexec")):
            return "no mpiexec on the PATH: only one rank, or srun, can be used"
        try:
            command = [path, "-n", "2", sys.executable, "-c", _PROBE]
            done = subprocess.run(
                command,
                env=os.environ | OPEN_MPI_PERMISSIONS,
                stdin=subprocess.DEVNULL,
                capture_output=True,
                text=True,
                timeout=60,
            )
        except (OSError, subprocess.TimeoutExpired) as error:
            raise Error(f"{path} cannot start two ranks ({error}). Check the MPI installation") from None
        if "probe 1" in done.stdout:
            raise Error(
                f"{path} belongs to another MPI than mpi4py's: each process thinks that it is rank 0. "
                "Put the right mpiexec first on the PATH, or rebuild mpi4py with this one's mpicc"
            )
        if "probe 2" not in done.stdout:
            reason = [line for line in done.stderr.splitlines() if line.strip("- ")] or ["no message"]
            reason = [line for line in reason if "Error" in line] or reason
            raise Error(f"{path} cannot start two ranks ({reason[0]}). Check the MPI installation")
        self.parallel_hdf5 = "probe 2 True" in done.stdout
        return f"{path} starts two ranks that see each other"

    def petsc(self) -> str:
        petsc.start(start_mpi().COMM_WORLD)
        found, folder = petsc.versions(), os.path.dirname(sys.modules["petsc4py"].__file__ or "")
        return f"PETSc {found['petsc']} and SLEPc {found['slepc']}, real double precision, from {folder}"

    def solvers(self) -> str:
        petsc.start(start_mpi().COMM_WORLD)
        from mfpetsc.equations.elliptic import describe_packages

        return describe_packages()

    def hdf5(self) -> str:
        if finding := check_h5py():
            raise Error(finding)
        import h5py

        found = f"HDF5 {h5py.version.hdf5_version}, h5py {h5py.__version__}"
        if self.parallel_hdf5 or h5py.get_config().mpi:
            return f"{found}, parallel under mpiexec"
        return (
            f"{found}, no parallel HDF5: results are the same, but all output goes through rank 0. For large "
            "runs install python3-h5py-mpi, or build it: CC=mpicc HDF5_MPI=ON pip install --no-binary h5py h5py"
        )

    def loops(self) -> str:
        from mfpetsc.loops import IS_COMPILED

        if IS_COMPILED:
            return "compiled"
        return (
            "in NumPy: results are the same, but 2D and 3D runs take about 1.5 times as long. "
            "Install a C compiler and Python's headers, and then mfpetsc again"
        )


def doctor() -> int:
    examination, faults = _Examination(), 0
    lines = [f"ok     mfpetsc   {__version__}, Python {sys.version.split()[0]} at {sys.executable}"]
    tests: dict[str, Callable[[], str]] = {
        "MPI": examination.mpi,
        "launcher": examination.launcher,
        "PETSc": examination.petsc,
        "solvers": examination.solvers,
        "HDF5": examination.hdf5,
        "loops": examination.loops,
    }
    for name, test in tests.items():
        try:
            lines.append(f"ok     {name:<9} {test()}")
        except Exception as error:
            remedy = "" if isinstance(error, Error) else ". Install it again: see docs/install.md"
            lines.append(f"FAULT  {name:<9} {error}{remedy}")
            faults += 1
    if launched_rank() == 0:
        print(*lines, f"{faults} fault(s) found." if faults else "No fault found.", sep="\n", flush=True)
    return 1 if faults and launched_rank() == 0 else 0
