"""What every way to an exponential action provides."""

from abc import ABC, abstractmethod

from mfpetsc.arrays import Array
from mfpetsc.exponential.decomposition import KrylovDecomposition
from mfpetsc.exponential.generator import Generator
from mfpetsc.parallel.petsc import Owner


class Route(Owner, ABC):
    """All methods are collective. Vectors include this rank's extra entries."""

    name: str

    def __init__(self, generator: Generator) -> None:
        super().__init__()
        self.generator = generator

    @abstractmethod
    def substeps(self, stiffness: float, courant: float) -> int:
        """The parts into which to cut a step with ‖τG‖ = `stiffness` that moves mass `courant` cells."""

    @abstractmethod
    def prepare(self, step: float, stiffness: float) -> None:
        """Take the generator's present values, for steps of this length and ‖τG‖."""

    @abstractmethod
    def act(
        self, vector: Array, transposed: bool, tolerance: float, decomposed: bool
    ) -> tuple[Array, KrylovDecomposition | None]:
        """exp(step·Â) or its transpose, times `vector`. Raises `ActionError` on failure."""
