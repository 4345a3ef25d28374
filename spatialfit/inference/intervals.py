"""A confidence interval for one parameter, and the profile that it may have come from."""

from __future__ import annotations

import math
from dataclasses import dataclass

from spatialfit.arrays import Floats
from spatialfit.storage.nesting import json_safe


@dataclass(frozen=True, eq=False)
class Interval:
    """A confidence interval for one parameter, in one or more pieces.

    Attributes:
        pieces: (lower, upper) pairs, rising. An end is infinite where the data set no limit.
        at_lower_bound: Whether it reaches the parameter's lower bound; likewise `at_upper_bound`.
        proven: Whether the fit is proven, and a search has proved that the values outside the
            interval fit worse than its ends. If not, it may be too narrow.
    """

    pieces: tuple[tuple[float, float], ...]
    at_lower_bound: bool = False
    at_upper_bound: bool = False
    proven: bool = False

    @property
    def lower(self) -> float:
        return self.pieces[0][0]

    @property
    def upper(self) -> float:
        return self.pieces[-1][1]

    def to_dict(self) -> dict[str, object]:
        """An entry of the JSON's `intervals`."""
        return {
            "lower": json_safe(self.lower),
            "upper": json_safe(self.upper),
            "pieces": [[json_safe(low), json_safe(high)] for low, high in self.pieces],
            "at_lower_bound": self.at_lower_bound,
            "at_upper_bound": self.at_upper_bound,
            "global": self.proven,
        }

    def notes(self) -> list[str]:
        """What the table of estimates says beside this interval."""
        notes = []
        if math.isinf(self.upper - self.lower):
            notes.append("interval has no end")
        elif self.at_lower_bound and self.at_upper_bound:
            notes.append("interval reaches both bounds")
        elif self.at_lower_bound:
            notes.append("interval reaches the lower bound")
        elif self.at_upper_bound:
            notes.append("interval reaches the upper bound")
        if len(self.pieces) > 1:
            pieces = ", ".join(f"{low:.4g} to {high:.4g}" for low, high in self.pieces)
            notes.append(f"{len(self.pieces)} separate pieces: {pieces}")
        return notes


@dataclass(frozen=True, eq=False, kw_only=True)
class Profile(Interval):
    """An interval with the samples of the profile that it came from.

    Attributes:
        name: The parameter's name.
        estimate: Its fitted value.
        values: (samples,) the values at which it was held, rising.
        objectives: (samples,) the least objective at each.
        fits: (samples, parameters) the values that reach it.
        threshold: The objective at the interval's ends.
    """

    name: str
    estimate: float
    values: Floats
    objectives: Floats
    fits: Floats
    threshold: float

    def notes(self) -> list[str]:
        return super().notes() + ([] if self.proven else ["from local searches"])
