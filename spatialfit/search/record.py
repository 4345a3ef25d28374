"""What a search has established so far: its best values, and a bound for all the rest."""

from __future__ import annotations

import math

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.compiler.separable import Separable
from spatialfit.search.grid_walk import distinct_best

_ROUNDING = 7.5e-8  # of the gap is left for rounding, or three quarters of a smaller one


class Record:
    """`best` has the nonlinear parameters' values; its linear ones may still be to solve."""

    def __init__(self, separable: Separable, gap: float) -> None:
        self.best: Floats | None = None
        self.value = math.inf
        self.nodes = 0
        self.open_bound = 0.0  # of the part that is still to be searched
        self._closed_bound = math.inf
        self._separable = separable
        self._margin = gap - min(_ROUNDING, 0.75 * gap)
        self._negligible = separable.problem.negligible()
        self._seen: list[tuple[Ints, Floats]] = []

    @property
    def cutoff(self) -> float:
        """A part whose bound reaches this holds nothing that is better."""
        return 0.0 if self.value <= self._negligible else self.value * (1 - self._margin)

    @property
    def bound(self) -> float:
        return max(0.0, min(self.open_bound, self._closed_bound, self.value))

    def progress(self) -> str:
        gap = 1 - self.bound / self.value if 0 < self.value < math.inf else 1.0
        return f"best {self.value:.7g}, gap {100 * gap:.3g}%"

    def close(self, bound: float) -> None:
        """Set aside a part that has this bound."""
        self._closed_bound = min(self._closed_bound, bound)

    def offer(self, values: Floats, objective: float) -> None:
        if objective < self.value:
            self.best, self.value = values, objective

    def note(self, points: Ints, values: Floats) -> None:
        """Remember how good some grid points are, for refinement to choose its starts."""
        if self._separable.automatic:
            self._seen.append((points, values))

    def alternatives(self) -> tuple[Floats, ...]:
        seen = [np.concatenate(part) for part in zip(*self._seen)]
        others = distinct_best(seen[0], seen[1]) if seen else []
        return tuple(map(self._separable.values_at, others))
