"""Limits on input, well above real use, so that a refusal takes seconds and little memory."""

PROBLEM_BYTES = 1 << 20
DATA_BYTES = 256 << 20
TABLE_BYTES = 32 << 20
POSITIONS_BYTES = 128 << 20
IMAGE_PIXELS = 50_000_000
MATRIX_VALUES = 32_000_000
"""In a compressed file."""
TEXT_VALUES = 4_000_000
ARRAYS = 1000
"""In one .npz or .mat file."""
PEOPLE = 100_000
VERTICES = 200_000
SHAPE_DEPTH = 20
EXPRESSION_LENGTH = 10_000
EXPRESSION_DEPTH = 40
NAMES = 1000
"""Parameters, fields, integrals, states or exits."""
POPULATIONS = 50
CONTROLS = 50
DEFINITION_DEPTH = 20
"""Parameters or fields that are defined by one another."""
AXIS_POINTS = 10_000_000
GRID_POINTS = 2_000_000_000
"""What PETSc's usual 32-bit indices can number."""
STEPS = 10_000_000
