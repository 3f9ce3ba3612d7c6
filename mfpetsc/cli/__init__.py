"""Arguments and progress; no numerics."""
