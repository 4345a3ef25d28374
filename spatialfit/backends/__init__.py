"""Backends turn a `Separable` into a `Solution`. These names are the interface for plugins."""

from spatialfit.backends.base import Backend, Settings, Solution
from spatialfit.backends.solver import Answer, Limits, SizeLimit, SolverBackend

__all__ = ["Answer", "Backend", "Limits", "Settings", "SizeLimit", "Solution", "SolverBackend"]
