"""Figures, drawn from stored results. Needs neither PETSc, MPI nor a screen."""
