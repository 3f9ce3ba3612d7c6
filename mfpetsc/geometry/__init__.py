"""Obstacles and exits on a mesh. Knows no PETSc."""
