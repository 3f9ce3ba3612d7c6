"""The public classes and functions, which the package root hands out."""
