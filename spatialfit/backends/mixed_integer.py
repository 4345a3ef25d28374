"""The base of every mixed-integer solver's backend. `solver_search` does the shared work."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping

from spatialfit.backends.base import Backend, Settings, Solution
from spatialfit.backends.solver_calls import Answer, Limits, SizeLimit
from spatialfit.backends.solver_search import SolverSearch
from spatialfit.compiler.grids import FEW_COLUMNS
from spatialfit.compiler.separable import Separable
from spatialfit.criteria.absolute import Absolute
from spatialfit.criteria.base import Criterion
from spatialfit.criteria.squares import Squares
from spatialfit.mip.obstacles import obstacle
from spatialfit.mip.program import Program

__all__ = ["Answer", "Limits", "SizeLimit", "SolverBackend"]


class SolverBackend(Backend):
    """Subclasses implement `run`, with the solver's tightest integrality tolerance.

    In `solves`, "absolute" declares linear programs, through which every convex criterion can
    be solved, and "squares" declares quadratic objectives.
    """

    formulation = "compact"
    grid_budget = FEW_COLUMNS

    @abstractmethod
    def run(self, program: Program, limits: Limits) -> Answer: ...

    def takes(self, criterion: Criterion) -> bool:
        linear = Absolute.name in self.solves
        return super().takes(criterion) or (linear and bool(criterion.convex_in))

    def quadratic(self, options: Mapping[str, str]) -> bool:
        """Whether `run` should get squares as they are, and not as tangent cuts."""
        return Squares.name in self.solves

    def harmless(self, key: str, options: Mapping[str, str]) -> bool:
        """Whether the solver's bound stays true under this one of the user's options."""
        return True

    def refusal(self, separable: Separable) -> str | None:
        found = obstacle(separable)
        return None if found is None else f"{found.message}. {found.remedy}"

    def solve(self, separable: Separable, settings: Settings) -> Solution:
        return SolverSearch(self, separable.keeping(), settings).run()
