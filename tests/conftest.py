import pytest
from hypothesis import HealthCheck, settings

from mfpetsc.parallel import petsc
from mfpetsc.parallel.environment import limit_threads, start_mpi

limit_threads()

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_collectstart():
    """Not on import: MPI would leave its variables to the workers of pytest-xdist, and break their mpiexec."""
    petsc.start(start_mpi().COMM_WORLD)


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
