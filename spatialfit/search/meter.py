"""Count a search's work, so that a budget ends it at the same point on every machine."""

from __future__ import annotations

import math
from dataclasses import dataclass


class Spent(Exception):
    """The budget has run out."""


@dataclass
class Meter:
    """Work is counted from the sizes of arrays, in about nanoseconds of one core."""

    budget: float = math.inf
    spent: float = 0.0

    def spend(self, work: float) -> None:
        """Call it before the work, so that a step too large for the budget is not begun."""
        self.spent += work
        if self.spent > self.budget:
            raise Spent
