"""Gradient check, convergence study, parameter sweep and agents."""
