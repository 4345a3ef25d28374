"""Backends turn a `Separable` into a `Solution`. These names are the interface for plugins."""

from spatialfit.backends.base import Backend, Settings, Solution
from spatialfit.backends.mixed_integer import Answer, Limits, SizeLimit, SolverBackend
from spatialfit.compiler.separable import Separable
from spatialfit.mip.program import Program

__all__ = [
    "Answer",
    "Backend",
    "Limits",
    "Program",
    "Separable",
    "Settings",
    "SizeLimit",
    "Solution",
    "SolverBackend",
]
