"""Stage 4: a `Separable` becomes a mixed-integer `Program`."""

FORMULATIONS = ("glover", "compact")
