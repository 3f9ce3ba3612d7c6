"""Kernels that are a sum of terms, each with a structure of its own."""

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.space.grid import Grid
from mfpetsc.space.kernels.base import Interaction, Placement
from mfpetsc.space.kernels.convolution import convolution
from mfpetsc.space.kernels.kernel import Kernel
from mfpetsc.space.kernels.low_rank import low_rank
from mfpetsc.space.kernels.matrices import short_range
from mfpetsc.space.kernels.separable import separable

_MOST_TERMS = 8


class _Sum(Interaction):
    form = "sum"

    def __init__(self) -> None:
        super().__init__()
        self.terms: list[Interaction] = []

    def apply(self, masses: Array) -> list[Array]:
        return list(np.sum([term.apply(masses) for term in self.terms], axis=0))

    def transposed(self, fields: Array) -> Array:
        return np.sum([term.transposed(fields) for term in self.terms], axis=0)


def term_by_term(kernel: Kernel, grid: Grid, placement: Placement) -> Interaction | None:
    node = kernel.term.node
    if node.operation != "+" or len(node.operands) > _MOST_TERMS:
        return None
    parts = kernel.finding("terms", lambda: [kernel.of_part(part) for part in node.operands])
    with (total := _Sum()).building():
        for part in (part for part in parts if part.scale):
            forms = (form(part, grid, placement) for form in (low_rank, separable, convolution, short_range))
            if (term := next(filter(None, forms), None)) is None:
                total.destroy()
                return None
            total.terms.append(total.own(term))
    return total
