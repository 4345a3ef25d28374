"""The exact search, over a grid or a whole range. docs/method.md has the mathematics."""
