"""The loops in which a step and the search spend their time.

`plain` defines them in NumPy. `compiled` has the same functions, each fused into one pass, and exists if the
installation found a C compiler.
"""

from contextlib import suppress
from typing import TYPE_CHECKING

from mfpetsc.loops import plain as active

if not TYPE_CHECKING:
    with suppress(ImportError):
        from mfpetsc.loops import compiled as active

IS_COMPILED = active.__name__.endswith("compiled")
blend, flux_rates, right_shares, balance, add_flux_slopes, stencil_product = (
    active.blend,
    active.flux_rates,
    active.right_shares,
    active.balance,
    active.add_flux_slopes,
    active.stencil_product,
)
weighted_product, weighted_products, add_scaled = active.weighted_product, active.weighted_products, active.add_scaled
