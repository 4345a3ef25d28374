"""Limits on a model file. They are far above real use, and keep a runaway file from hanging."""

FILE_BYTES = 256_000  # a larger file is a table that was given by mistake
FILES = 100  # the model and all that it imports
NESTING = 100  # levels in one expression, after `let` and `form` are expanded
EXPANDED_NODES = 50_000  # operations and operands in one expression, likewise
GRID_VALUES = 1_000_000  # values of one estimate
