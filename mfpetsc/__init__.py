"""Mean-field optimal control on PETSc and SLEPc.

The names in `__all__` are the public interface. Every submodule is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"
__all__ = ["ComputationError", "InputError", "Problem", "Solution", "load", "read", "solve"]

if TYPE_CHECKING:
    from .driver.api import solve
    from .errors import ComputationError, InputError
    from .problem.definition import Problem
    from .problem.files import load
    from .results.solution import Solution, read

# Imported on first use: the command line must limit BLAS threads before NumPy loads.
_HOMES = {
    "ComputationError": "errors",
    "InputError": "errors",
    "Problem": "problem.definition",
    "Solution": "results.solution",
    "load": "problem.files",
    "read": "results.solution",
    "solve": "driver.api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"mfpetsc has no {name!r}; it offers {', '.join(__all__)}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
