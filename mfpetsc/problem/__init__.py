"""What is solved: expressions, data files, and the definition that they make up. Knows no PETSc."""
