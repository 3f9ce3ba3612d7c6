"""Faults of the installation. Each check returns a finding with its remedy, or None."""

from types import ModuleType

import numpy as np

from mfpetsc.parallel.environment import launched_size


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


def mpi_library(mpi: ModuleType) -> str:
    return " ".join(mpi.Get_library_version().replace("\0", "").split("\n")[0].split(",")[0].split())
