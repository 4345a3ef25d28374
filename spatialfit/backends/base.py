"""What every backend takes, returns and declares."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib.util import find_spec
from typing import ClassVar, Literal

from spatialfit.arrays import Floats
from spatialfit.compiler.separable import Separable
from spatialfit.criteria.base import Criterion
from spatialfit.errors import UsageError, suggest
from spatialfit.monitor import Monitor

Status = Literal["optimal", "refined", "time_limit", "interrupted", "local"]
Proven = Literal["grid", "range"]
DEFAULT_GAP = 1e-7  # a hundred times what rounding leaves of a bound, and far below any test
# What our own two searches declare; their `takes` also admits a plugin's criteria.
PLAIN_FITS = frozenset(
    {"squares", "absolute", "quantile", "poisson", "binomial", "gamma", "tweedie", "constraints"}
)


@dataclass(frozen=True)
class Settings:
    """The user's choices. `gap` is relative; None leaves it, or the formulation, to the backend."""

    monitor: Monitor = field(default_factory=Monitor)
    gap: float | None = None
    formulation: str | None = None
    options: Mapping[str, str] = field(default_factory=dict)
    split: int = 1
    seed: int = 0
    thorough: bool = True  # false for the many refits of a profile or a bootstrap
    start: Floats | None = None  # values of a related fit, which may speed a search

    def check_options(self, backend: str, known: tuple[str, ...]) -> None:
        for key in self.options:
            if key not in known:
                message = f"the backend '{backend}' has no option '{key}'"
                raise UsageError(message, remedy=suggest(key, known, "options"))

    def count(self, key: str, default: int) -> int:
        """An option that is a whole number above 0."""
        text = self.options.get(key, str(default))
        if not text.isdecimal() or not int(text):
            raise UsageError(f"--option {key}={text}", remedy="Give a whole number above 0.")
        return int(text)


@dataclass(frozen=True, eq=False)
class Solution:
    """`values` has one number for each parameter, and `bound` holds for the whole grid.

    The objective is recomputed from `values`; `optimal` stands only if it is within `gap` of
    `bound`. `alternatives` are other good grid points, which refinement also starts from.
    `proven` says what the bound covers; it is filled in once the solution has been checked.
    """

    status: Status
    values: Floats
    bound: float | None
    gap: float = DEFAULT_GAP
    alternatives: tuple[Floats, ...] = ()
    details: Mapping[str, object] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    proven: Proven | None = field(default=None, kw_only=True)


class Backend(ABC):
    """One way to solve. `solves` holds criteria, and "constraints" for `subject to`."""

    solves: ClassVar[frozenset[str]]
    description: ClassVar[str] = ""
    requires: ClassVar[str | None] = None  # a module that must be installed
    exact: ClassVar[bool] = True  # whether it searches the grid, and so needs one it can hold
    substitutes: ClassVar[bool] = False  # whether to give it `Separable.substituted`, if any
    grid_budget: int | None = None  # columns that an automatic grid may have; None for any

    def takes(self, criterion: Criterion) -> bool:
        return criterion.name in self.solves

    def installed(self) -> bool:
        return self.requires is None or find_spec(self.requires) is not None

    def unusable(self) -> str | None:
        """Why it cannot run here and the next step, or None if it can."""
        if self.installed():
            return None
        return f"its package is not installed. Install it: pip install {self.requires}"

    def refusal(self, separable: Separable) -> str | None:
        """A reason beyond `solves` not to take this model."""
        return None

    def refined(
        self, separable: Separable, solution: Solution, settings: Settings
    ) -> Solution | None:
        """A backend's own way on from the best point of an automatic grid, if it has one."""
        return None

    @abstractmethod
    def solve(self, separable: Separable, settings: Settings) -> Solution: ...
