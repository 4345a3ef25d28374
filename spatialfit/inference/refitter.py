"""The `Refitter` interface: all that profiles, tests and resampling know of solving."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from spatialfit.arrays import Floats, Mask
from spatialfit.compiler.parameters import Parameters
from spatialfit.compiler.problem import Problem
from spatialfit.inference.working_model import WorkingModel
from spatialfit.likelihood.distribution import Distribution

SHORT_SCAN_SIZE = 4  # where separate pieces are unlikely, or a local refit would seldom find them


@dataclass(frozen=True, eq=False)
class Refit:
    """The result of one refit.

    Attributes:
        objective: Infinite if no values are feasible.
        values: One for each of `Refitter.parameters`.
        proven: Whether a full search proved it the best. Only `Refitter.searched` makes one.
    """

    objective: float
    values: Floats
    proven: bool = False


@dataclass(frozen=True, eq=False)
class Forecast:
    """The predictive distribution at every point, from a fit to some of the points.

    Attributes:
        mixture: Its components, which are equally likely. Empty if the fit failed.
        unknown: The parameters that the fit could not estimate. A point that depends on one of
            them has no forecast, whatever `mixture` says.
    """

    mixture: list[Distribution]
    unknown: Mask


@dataclass(frozen=True, eq=False)
class Refitter(ABC):
    """A finished fit that can be fitted again, in this process or after pickling in another.

    Attributes:
        parameters: The model's, and then any of the errors'.
        values: Their fitted values.
        time_limit: In seconds, for each refit.
    """

    problem: Problem
    parameters: Parameters
    values: Floats
    objective: float
    time_limit: float | None

    def __getstate__(self) -> dict[str, Any]:
        # Another process builds the cached columns faster than they could be sent to it.
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @abstractmethod
    def pinned(self, position: int, value: float, start: Floats, extrapolated: Floats) -> Refit:
        """The best fit with the parameter at `position` held at `value`.

        `start` is the refit at a value nearby, and `extrapolated` is a guess at this one.
        """

    def searched(
        self, position: int, limits: tuple[float, float], start: Floats, slack: float, prove: bool
    ) -> Refit | None:
        """The best fit with one parameter kept within `limits`, by a search of the whole grids.

        `start` is the best such fit that is known. With `prove`, a short attempt is made to prove
        that no objective is lower by more than `slack`. None if no exact method applies.
        """
        return None

    def including(self, values: Floats) -> Refitter:
        """A refitter whose quick refits also try the nonlinear parameters at these values."""
        return self

    @abstractmethod
    def holding(self, held: Mapping[int, float]) -> Refit:
        """The best fit with these parameters held, by position. They may be far from the fit."""

    @abstractmethod
    def likelihood_ratio(self, null: Refit) -> float:
        """Twice the log-likelihood that the fit gains over a refit; NaN with no likelihood."""

    @abstractmethod
    def working_model(self, refit: Refit) -> WorkingModel:
        """The errors at a refit."""

    @abstractmethod
    def resampled(self, counts: Floats, copies: Floats) -> Iterator[Refit]:
        """The best fit to each of a batch of resamples.

        `counts`, (batch, points), says how often each point was drawn. `copies`,
        (batch, parameters), says for how many separate groups each random level stands.
        """

    @abstractmethod
    def forecast(self, weights: Floats) -> Forecast:
        """Fit under these weights, and predict every point.

        It does not start from the fitted values, which have seen the points of weight 0.
        """

    @abstractmethod
    def scan_size(self, position: int) -> int:
        """At how many values of a parameter a profile should look for separate pieces."""

    @property
    def batch_size(self) -> int:
        """How many resamples to give `resampled` at once."""
        return 1

    @property
    def is_proven(self) -> bool:
        """Whether the fit is proven best, and `searched` may prove its own results."""
        return False
