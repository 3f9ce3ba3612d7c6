"""Ties a problem, a scheme and an optimiser into a run."""
