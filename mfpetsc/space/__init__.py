"""The distributed grid, the fluxes and the interaction kernels."""
