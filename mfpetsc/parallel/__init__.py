"""Communicators, collective errors, threads, memory and the start of PETSc."""
