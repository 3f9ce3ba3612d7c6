"""The non-local drift P(ρ)(x) = ∫ p(x, x′)(x′ − x) ρ(x′) dx′, by the cheapest form that fits p."""

from collections.abc import Callable

from ..grid import Grid
from .base import Interaction, Placement
from .convolution import convolution
from .kernel import Kernel
from .low_rank import low_rank, moderate_rank
from .matrices import dense, short_range
from .sums import term_by_term

Builder = Callable[[Kernel, Grid, Placement], Interaction | None]
FORMS: tuple[Builder, ...] = (low_rank, convolution, term_by_term, short_range, moderate_rank, dense)
"""Tried in turn. Each returns None, on every rank, if the kernel lacks its structure."""


def build_interaction(kernel: Kernel, grid: Grid, placement: Placement) -> Interaction | None:
    """None if there is no interaction. Collective."""
    if kernel.scale == 0:
        return None
    return next(filter(None, (form(kernel, grid, placement) for form in FORMS)))
