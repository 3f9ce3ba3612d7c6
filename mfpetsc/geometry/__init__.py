"""What a mesh and its steps make of a problem: cut cells, exits, and rough data. Knows no PETSc."""
