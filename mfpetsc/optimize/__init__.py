"""Optimisers. They see a cost, a direction and an inner product, never a PDE."""
