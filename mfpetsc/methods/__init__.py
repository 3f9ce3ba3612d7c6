"""The methods. Importing them loads no PETSc, so that a problem can be validated without it."""

from typing import Any

from mfpetsc.driver.method import Method
from mfpetsc.methods.conservative.method import ConservativeMethod
from mfpetsc.methods.paper.method import PaperMethod

METHODS: tuple[Method[Any], ...] = (ConservativeMethod(), PaperMethod())
"""The first is the default."""
