"""Install outside the checkout, on the PETSc of this environment, and run."""

import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest
from support import ENVIRONMENT, ROOT, SMALL, sets, summary

from mfpetsc.loops import IS_COMPILED
from mfpetsc.parallel import diagnosis


def call(*words):
    done = subprocess.run(words, env=ENVIRONMENT, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_installed_package_runs_under_mpiexec_and_finds_its_cases(source):
    copy = Path("source").absolute()
    for folder in ("mfpetsc", "configs"):
        shutil.copytree(ROOT / folder, copy / folder, ignore=shutil.ignore_patterns("__pycache__", "*.so"))
    for file in ("pyproject.toml", "setup.py", "README.md", "LICENSE"):
        shutil.copy(ROOT / file, copy)
    pip = (sys.executable, "-m", "pip")
    if source == "wheel":
        call(*pip, "wheel", "--no-deps", "--wheel-dir", "wheels", copy)
        (requirement,) = Path("wheels").iterdir()
    else:
        git = ("git", "-C", copy, "-c", "user.name=test", "-c", "user.email=test@example.invalid")
        for words in (["init"], ["add", "."], ["commit", "-m", "test"]):
            call(*git, *words)
        requirement = f"git+{copy.as_uri()}"
    call(sys.executable, "-m", "venv", "--without-pip", "elsewhere")
    python = Path("elsewhere/bin/python").absolute()
    site = Path(sysconfig.get_path("purelib", "posix_prefix", {"base": Path("elsewhere").absolute()}))
    call(*pip, "install", "--no-deps", "--target", site, requirement)
    shutil.rmtree(copy)
    # The dependencies are borrowed. Their folders' own .pth files, and so this checkout, are not.
    (site / "borrowed.pth").write_text(
        "\n".join(path for path in sys.path if path.endswith("-packages") and "cdir" not in path)
    )

    assert call(python, "-c", "import mfpetsc; print(mfpetsc.__file__)").startswith(str(site))
    assert ("loops     compiled" in call(python, "-m", "mfpetsc", "doctor")) == IS_COMPILED
    assert (site / "mfpetsc/py.typed").exists() and (site / "bin/mfpetsc").exists()
    call("mpiexec", "-n", "2", python, "-m", "mfpetsc", "run", *sets(SMALL))
    assert summary("results/sznajd")["status"] == "converged"


@pytest.mark.parametrize("is_hidden", [False, True])
def test_copies_from_pip_that_hide_debians_are_named(monkeypatch, is_hidden):
    system, site = Path("usr/lib/python3/dist-packages").absolute(), Path("venv/site-packages").absolute()
    files = [system / own / "__init__.py" for own in ("numpy", "petsc4py", "h5py", "h5py/_debian_h5py_mpi")]
    files += [site / "numpy/_core/fromnumeric.py", site / "h5py/__init__.py", site / "h5py.libs/libhdf5.so"]
    for file in files:
        file.parent.mkdir(parents=True, exist_ok=True)
        file.touch()
    monkeypatch.setattr(sys, "path", [str(site), str(system)])
    monkeypatch.setattr(
        diagnosis, "_folder_of", lambda own: (site if is_hidden and own != "petsc4py" else system) / own
    )
    for finding in (diagnosis.check_numpy(), diagnosis.check_h5py()):
        assert "pip uninstall" in finding if is_hidden else finding is None
