"""A `Separable` becomes a mixed-integer `Program`."""

FORMULATIONS = ("glover", "compact")
