"""The interface of a backend: the `Settings` that it gets, and the `Solution` that it returns."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib.util import find_spec
from typing import ClassVar, Literal

from spatialfit.arrays import Floats
from spatialfit.compiler.separable import Separable
from spatialfit.criteria.base import Criterion
from spatialfit.diagnostic import Diagnostic
from spatialfit.errors import UsageError, suggest
from spatialfit.monitor import Monitor
from spatialfit.proof.tolerances import GRID_GAP

Status = Literal["optimal", "refined", "time_limit", "interrupted", "local"]
Proven = Literal["grid", "range"]
DEFAULT_GAP = GRID_GAP
# The `solves` of a backend that takes `subject to`, and lists no criteria: its `takes` asks each
# criterion for the properties that it needs.
CONSTRAINTS_ONLY = frozenset({"constraints"})


@dataclass(frozen=True)
class Settings:
    """The choices that a backend is given with a model.

    Attributes:
        monitor: The time limit, Ctrl-C and the progress line. When `monitor.stop` is not None,
            return the best fit so far with that as its status.
        gap: The relative gap between objective and bound at which a fit counts as optimal.
            None leaves it to the backend.
        formulation: "glover" or "compact", for a mixed-integer program. None leaves it to the
            backend.
        options: The user's `--option KEY=VALUE`, as text.
        split: Into how many parts a `SolverBackend` divides the longest grid.
        seed: The seed of any random starts.
        thorough: False for each of the many refits of a profile or a bootstrap, which should
            be quick.
        start: The parameter values of a related fit, which may speed a search.
    """

    monitor: Monitor = field(default_factory=Monitor)
    gap: float | None = None
    formulation: str | None = None
    options: Mapping[str, str] = field(default_factory=dict)
    split: int = 1
    seed: int = 0
    thorough: bool = True
    start: Floats | None = None

    def check_options(self, backend: str, known: tuple[str, ...]) -> None:
        """Refuse options that a backend does not have.

        Args:
            backend: Its name, for the message.
            known: The keys of its options.

        Raises:
            UsageError: `options` has another key.
        """
        for key in self.options:
            if key not in known:
                message = f"the backend '{backend}' has no option '{key}'"
                raise UsageError(message, remedy=suggest(key, known, "options"))

    def count(self, key: str, default: int) -> int:
        """Read an option that is a whole number above 0.

        Args:
            key: The option's key.
            default: Its value if the user gave none.

        Returns:
            The number.

        Raises:
            UsageError: The user gave something else.
        """
        text = self.options.get(key, str(default))
        if not text.isdecimal() or not int(text):
            raise UsageError(f"--option {key}={text}", remedy="Give a whole number above 0.")
        return int(text)


@dataclass(frozen=True, eq=False)
class Solution:
    """A backend's best fit, and what it claims of that fit.

    The claim is checked. The objective is recomputed from `values`, and "optimal" stands only if
    that is within `gap` of `bound`.

    Attributes:
        status: "optimal" if no grid point is better; "local" if nothing is proven; "time_limit"
            or "interrupted" if the monitor ended the work; "refined" for the optimum of an
            automatic grid that was then improved between the grid's points.
        values: One number for each of `separable.problem.parameters`, within their bounds,
            declared grids and constraints.
        bound: A lower bound on the objective over the whole grid, or None.
        gap: The relative gap that the backend worked to.
        alternatives: The `values` of good grid points, best first. Refinement starts from those
            after the first as well.
        details: Facts about the work, such as a count of nodes. Each becomes a key of the JSON
            result.
        warnings: What the user should know. Plain text gets the code "plugin".
        proven: Whether the bound covers the "grid" or the whole "range". `solve` leaves it None;
            it is filled in once the solution has been checked.
    """

    status: Status
    values: Floats
    bound: float | None
    gap: float = DEFAULT_GAP
    alternatives: tuple[Floats, ...] = ()
    details: Mapping[str, object] = field(default_factory=dict)
    warnings: tuple[Diagnostic | str, ...] = ()
    proven: Proven | None = field(default=None, kw_only=True)


class Backend(ABC):
    """One way to find the best fit of a model.

    A subclass sets `solves`, implements `solve`, and is named under the entry point group
    `spatialfit.backends`. It is made with no arguments. For a mixed-integer solver, subclass
    `SolverBackend` instead.

    Attributes:
        solves: The names of the criteria that it minimises, unless it overrides `takes`; and
            "constraints" if it takes `subject to`.
        description: One line for `spatialfit backends`.
        requires: The name of a module that must be installed, or None.
        exact: Whether it searches the whole grid. If so, it is given no model whose grid is too
            large to hold, and the best point of an automatic grid is refined afterwards.
        substitutes: Whether a product of factors may be given to it as the equal sum inside a log
            link, where that is convex or has fewer grids. Its values are converted back.
        takes_strata: Whether it gives each of `Problem.strata` a free intercept.
        grid_budget: About how many columns an automatic grid may have; None for the default.
    """

    solves: ClassVar[frozenset[str]]
    description: ClassVar[str] = ""
    requires: ClassVar[str | None] = None
    exact: ClassVar[bool] = True
    substitutes: ClassVar[bool] = False
    takes_strata: ClassVar[bool] = False
    grid_budget: int | None = None

    def takes(self, criterion: Criterion) -> bool:
        """Tell whether it can minimise a criterion.

        Args:
            criterion: That of a model.

        Returns:
            By default, whether the criterion's name is in `solves`.
        """
        return criterion.name in self.solves

    def installed(self) -> bool:
        """Look for the module that it `requires`, without importing it.

        Returns:
            Whether the module is there, or none is required.
        """
        return self.requires is None or find_spec(self.requires) is not None

    def unusable(self) -> str | None:
        """Tell whether it can run on this machine. Override this to check a licence.

        Returns:
            None if it can; otherwise the reason, and what to do about it.
        """
        if self.installed():
            return None
        return f"its package is not installed. Install it: pip install {self.requires}"

    def refusal(self, separable: Separable) -> str | None:
        """Give any reason beyond `solves` and `takes` not to solve a model.

        Args:
            separable: The compiled model.

        Returns:
            None to accept it; otherwise a clause that follows "cannot solve this model:".
        """
        return None

    def refined(
        self, separable: Separable, solution: Solution, settings: Settings
    ) -> Solution | None:
        """Improve on the best point of an automatic grid, in the backend's own way.

        Args:
            separable: The compiled model. Its `automatic` parameters may leave their grids.
            solution: What `solve` returned, after it was checked.
            settings: Those that `solve` was given.

        Returns:
            The improved solution, or None to have the usual local descent.
        """
        return None

    @abstractmethod
    def solve(self, separable: Separable, settings: Settings) -> Solution:
        """Find the best fit.

        Args:
            separable: The compiled model, which this backend has not refused.
            settings: The user's choices, and the monitor of the time limit.

        Returns:
            The best fit found, even if the work was cut short.

        Raises:
            InfeasibleError: No values meet the bounds and constraints.
            UsageError: An option is wrong.
            SolverError: The method has failed.
        """
