"""Stage 3: a model and its data become a `Problem`, and that a `Separable` sum of columns."""
