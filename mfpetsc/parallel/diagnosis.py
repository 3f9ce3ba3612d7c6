"""Faults of the installation. Each check returns a finding with its remedy, or None."""

import importlib.util
import sys
from pathlib import Path
from types import ModuleType

import numpy as np

from mfpetsc.parallel.environment import launched_size

_DISTRIBUTION = "/lib/python3/dist-packages"


def check_launcher(world_size: int, library: str) -> str | None:
    started = launched_size()
    if world_size > 1 or started in (None, 1):
        return None
    return (
        f"the launcher started {started} processes, but each thinks that it is rank 0 of 1: it belongs to "
        f"another MPI than mpi4py's ({library}). Use that MPI's own mpiexec (under SLURM, try "
        "srun --mpi=pmix), or rebuild mpi4py with this launcher's mpicc"
    )


def check_scalars(scalar_type: type) -> str | None:
    if np.dtype(scalar_type) == np.float64:
        return None
    return (
        f"this PETSc computes with {np.dtype(scalar_type).name} numbers, and real double precision is needed. "
        "Point PETSC_DIR and SLEPC_DIR at a real build (Debian: python3-petsc4py-real; conda: petsc=*=real*)"
    )


def check_versions(petsc4py: str, slepc4py: str) -> str | None:
    releases = [tuple(int(part) for part in version.split(".")[:2]) for version in (petsc4py, slepc4py)]
    if releases[0] != releases[1]:
        return (
            f"petsc4py {petsc4py} and slepc4py {slepc4py} do not match. "
            "Install both from one source, with the same first two version numbers"
        )
    return f"PETSc {petsc4py} is too old. Install 3.18 or later" if releases[0] < (3, 18) else None


def _folder_of(package: str) -> Path | None:
    """Where an import would find it."""
    spec = importlib.util.find_spec(package)
    return Path(spec.origin).parent if spec and spec.origin else None


def _hidden(package: str) -> tuple[Path, Path] | None:
    """The copy in use and the distribution's own behind it, if the distribution's PETSc serves."""
    used, petsc = _folder_of(package), _folder_of("petsc4py")
    packaged = (Path(folder, package) for folder in sys.path if folder.endswith(_DISTRIBUTION))
    own = next((folder for folder in packaged if folder.is_dir()), None)
    is_packaged = petsc is not None and petsc.parent.name == "dist-packages" and "local" not in petsc.parts
    return (used, own) if is_packaged and used and own and used.resolve() != own.resolve() else None


def check_numpy() -> str | None:
    """NumPy 2 has another binary interface than NumPy 1, and moved its core to `_core`."""
    if (found := _hidden("numpy")) is None:
        return None
    used, built_for = ((folder / "_core/fromnumeric.py").exists() for folder in found)
    if used and not built_for:
        return (
            f"pip has put NumPy 2 into {found[0].parent}, but the system's petsc4py was built for the NumPy 1 in "
            f"{found[1].parent}. Remove pip's copies with: {sys.executable} -m pip uninstall numpy scipy h5py"
        )
    return None


def check_h5py() -> str | None:
    if (
        (found := _hidden("h5py"))
        and (found[1] / "_debian_h5py_mpi").is_dir()
        and (found[0].parent / "h5py.libs").is_dir()
    ):
        return (
            f"pip's h5py in {found[0].parent} has no MPI, and hides the system's, which has. So all output goes "
            f"through rank 0. Remove it with: {sys.executable} -m pip uninstall h5py"
        )
    return None


def mpi_library(mpi: ModuleType) -> str:
    return " ".join(mpi.Get_library_version().replace("\0", "").split("\n")[0].split(",")[0].split())
