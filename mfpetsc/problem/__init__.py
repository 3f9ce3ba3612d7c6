"""What is solved: the schema, expressions, data files and geometry. Knows no PETSc."""
