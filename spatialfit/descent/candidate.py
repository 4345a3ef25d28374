"""Parameter values with their objective: what every local search takes and returns."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from spatialfit.arrays import Floats


@dataclass(frozen=True, eq=False)
class Candidate:
    """One value for each parameter, and the objective there.

    The objective is infinite where the model is not finite or a constraint is violated.
    """

    objective: float
    values: Floats


def best_of(candidates: Iterable[Candidate]) -> Candidate:
    """The candidate with the least objective; the first of them in a tie."""
    return min(candidates, key=lambda candidate: candidate.objective)


def replaced(values: Floats, where: Any, new: Any) -> Floats:
    """A copy of `values` in which `values[where]` is `new`."""
    result = values.copy()
    result[where] = new
    return result
