"""Forward and backward sweeps."""
