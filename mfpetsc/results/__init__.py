"""Result folders, HDF5 files and checkpoints. Reading needs neither PETSc nor MPI."""
