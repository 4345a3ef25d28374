"""`SolverBackend`, the base class of every backend that calls a mixed-integer solver."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping

from spatialfit.backends.base import Backend, Settings, Solution
from spatialfit.backends.solver_calls import Answer, Limits, SizeLimit
from spatialfit.backends.solver_search import SolverSearch
from spatialfit.compiler.grids import FEW_COLUMNS
from spatialfit.compiler.separable import Separable
from spatialfit.criteria.base import Criterion
from spatialfit.mip.obstacles import obstacle
from spatialfit.mip.program import Program

__all__ = ["Answer", "Limits", "SizeLimit", "SolverBackend"]

# In a solver's `solves`, each kind of program goes by the simplest criterion that needs it.
LINEAR_PROGRAMS = "absolute"
QUADRATIC_PROGRAMS = "squares"


class SolverBackend(Backend):
    """A backend that hands mixed-integer programs to a solver.

    A subclass sets `solves` and implements `run`. Writing the programs, refitting the solver's
    grid point and checking its bound are done for it.

    Attributes:
        solves: "absolute" declares that the solver takes linear programs, through which every
            convex criterion can be solved. "squares" declares that it takes a quadratic
            objective, and "constraints" that `subject to` may be passed on.
        formulation: "compact" or "glover", for when the user chooses neither.
        grid_budget: As in `Backend`; small by default, as each column adds variables and rows.
    """

    formulation = "compact"
    grid_budget = FEW_COLUMNS

    @abstractmethod
    def run(self, program: Program, limits: Limits) -> Answer:
        """Solve one program, at the solver's tightest workable integrality tolerance.

        One fit may call this several times.

        Args:
            program: What to minimise.
            limits: The time limit, the gap and the user's options.

        Returns:
            How the solve ended, with its best solution and its bound.

        Raises:
            SizeLimit: The licence does not allow a program of this size.
            UsageError: The solver does not accept one of the options.
            SolverError: The solver has failed.
        """

    def takes(self, criterion: Criterion) -> bool:
        """Tell whether it can minimise a criterion.

        Args:
            criterion: That of a model.

        Returns:
            Whether it is named in `solves`, or is convex and the solver takes linear programs.
        """
        as_linear_programs = LINEAR_PROGRAMS in self.solves and bool(criterion.convex_in)
        return super().takes(criterion) or as_linear_programs

    def quadratic(self, options: Mapping[str, str]) -> bool:
        """Tell how the solver should be given least squares.

        Args:
            options: The user's options, which may name another solver.

        Returns:
            True for a quadratic objective, and False for tangent cuts. By default, whether
            "squares" is in `solves`.
        """
        return QUADRATIC_PROGRAMS in self.solves

    def harmless(self, key: str, options: Mapping[str, str]) -> bool:
        """Tell whether the solver's bound stays true under one of the user's options.

        An option that is not harmless, such as a cutoff, serves the first solve only. That
        solve's bound is not used.

        Args:
            key: The option in question.
            options: All of the user's options.

        Returns:
            By default, True.
        """
        return True

    def refusal(self, separable: Separable) -> str | None:
        """Refuse a model that cannot be written as a mixed-integer program.

        Args:
            separable: The compiled model.

        Returns:
            The reason and its remedy, or None to accept the model.
        """
        error = obstacle(separable)
        return None if error is None else f"{error.message}. {error.remedy}"

    def solve(self, separable: Separable, settings: Settings) -> Solution:
        """Find and prove the best grid point, by calling `run` as often as that takes.

        Args:
            separable: The compiled model.
            settings: The user's choices, and the monitor of the time limit.

        Returns:
            The best fit found. It is "optimal" if its true objective meets the solver's bound.

        Raises:
            BackendError: An amplitude has no finite bound, or the licence refuses the program.
            InfeasibleError: No values meet the bounds and constraints.
        """
        return SolverSearch(self, separable.keeping(), settings).run()
