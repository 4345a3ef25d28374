"""A model and its data become a `Problem`, and that a `Separable` sum of columns."""
