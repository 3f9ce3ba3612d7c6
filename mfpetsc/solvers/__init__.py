"""Solvers. Each is a frozen value that takes a state and gives the next. They see vectors, and never a PDE."""
