"""The drift ∫ p(x, x′)(x′ − x) ρ(x′) dx′, or an integral ∫ p ρ dx′, by the cheapest form that fits p."""

from collections.abc import Callable

from mfpetsc.space.grid import Grid
from mfpetsc.space.kernels.base import Interaction, Placement
from mfpetsc.space.kernels.convolution import convolution
from mfpetsc.space.kernels.kernel import Kernel
from mfpetsc.space.kernels.low_rank import low_rank, moderate_rank
from mfpetsc.space.kernels.matrices import dense, short_range
from mfpetsc.space.kernels.separable import separable
from mfpetsc.space.kernels.sums import term_by_term

Builder = Callable[[Kernel, Grid, Placement], Interaction | None]
FORMS: tuple[Builder, ...] = (low_rank, separable, convolution, term_by_term, short_range, moderate_rank, dense)
"""Tried in turn. Each returns None, on every rank, if the kernel lacks its structure."""


def build_interaction(kernel: Kernel, grid: Grid, placement: Placement) -> Interaction | None:
    """None if there is no interaction. Collective."""
    if kernel.scale == 0:
        return None
    return next(filter(None, (form(kernel, grid, placement) for form in FORMS)))
