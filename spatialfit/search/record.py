"""What a search has established so far: its best grid point, and a bound for all the rest."""

from __future__ import annotations

import math

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.compiler.separable import Separable
from spatialfit.descent.linear_part import solve_feasible
from spatialfit.search.grid_walk import distinct_best


class Record:
    def __init__(self, separable: Separable, gap: float) -> None:
        self.best: Ints | None = None
        self.value = math.inf
        self.nodes = 0
        self.open_bound = 0.0  # of the part of the grid that is still to be searched
        self._closed_bound = math.inf
        self._separable = separable
        self._gap = gap
        self._negligible = separable.problem.negligible()
        self._seen: list[tuple[Ints, Floats]] = []

    @property
    def cutoff(self) -> float:
        """A part of the grid whose bound reaches this holds nothing that is better."""
        margin = self._gap / 4  # the rest of the gap is left for rounding
        return 0.0 if self.value <= self._negligible else self.value * (1 - margin)

    @property
    def bound(self) -> float:
        return max(0.0, min(self.open_bound, self._closed_bound, self.value))

    def close(self, bound: float) -> None:
        """Set aside a part of the grid that has this bound."""
        self._closed_bound = min(self._closed_bound, bound)

    def offer(self, point: Ints, value: float) -> None:
        if value < self.value:
            self.best, self.value = point, value

    def note(self, points: Ints, values: Floats) -> None:
        """Remember how good some grid points are, for refinement to choose its starts."""
        if self._separable.automatic:
            self._seen.append((points, values))

    def winner(self, fallback: Ints) -> tuple[Floats, float]:
        """The best point, or else the feasible `fallback`, solved from the exact columns."""
        return solve_feasible(self._separable, fallback if self.best is None else self.best)

    def alternatives(self) -> tuple[Floats, ...]:
        seen = [np.concatenate(part) for part in zip(*self._seen)]
        others = distinct_best(seen[0], seen[1]) if seen else []
        return tuple(map(self._separable.values_at, others))
