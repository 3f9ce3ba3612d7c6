"""Read data files: tables, arrays and floor plans."""
