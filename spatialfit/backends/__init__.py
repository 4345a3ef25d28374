"""Backends turn a compiled model, a `Separable`, into a `Solution`.

The names here are the interface for a package that adds one; docs/solvers.md shows how. Subclass
`SolverBackend` for a mixed-integer solver, which gets a `Program` and `Limits` and returns an
`Answer`. Subclass `Backend` for any other method. `spatialfit.conformance` tests either kind.
"""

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
