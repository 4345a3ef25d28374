"""The best fit that a search has found so far, which is the one that all boxes must beat."""

from __future__ import annotations

import math

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.compiler.separable import Separable

_SPARE_GAP = 5e-8  # is kept for recomputing the objective, or half of a smaller gap
_RANKED = 3000  # of the best grid points: enough to hold a dozen separate valleys
_MOST_ALTERNATIVES = 12


class Record:
    """The incumbent. It holds no bounds: those are in a `Proof`.

    Attributes:
        best: The best values, whose linear ones may still be to solve; None before there are any.
        value: Their objective.
        nodes: The boxes or grid points that have been looked at.
        unverified: Points whose fits are no better, though the checker could not confirm it. Each
            is a vector of values.
    """

    def __init__(self, separable: Separable, gap: float) -> None:
        self.best: Floats | None = None
        self.value = self.cutoff = math.inf
        self.nodes = 0
        self.unverified: list[Floats] = []
        self._separable = separable
        self._gap = gap - min(_SPARE_GAP, gap / 2)
        self._scored: list[tuple[Ints, Floats]] = []

    def offer(self, values: Floats, objective: float) -> None:
        """Keep a better fit, and lower `cutoff`: the bound at which a box holds nothing better."""
        if objective < self.value:
            problem = self._separable.problem
            noise = problem.model.criterion.noise(problem.negligible(), objective)
            self.best, self.value = values, objective
            self.cutoff = max(objective * (1 - self._gap) - 0.9 * noise, 0.0)
            if objective <= problem.negligible():
                self.cutoff = 0.0

    def progress(self, bound: float) -> str:
        """A note for the progress line, given the least bound of the open boxes."""
        gap = 1 - min(bound / self.value, 1.0) if 0 < self.value < math.inf else 1.0
        return f"best {self.value:.7g}, gap {100 * gap:.3g}%"

    def note(self, points: Ints, objectives: Floats) -> None:
        """Remember how good some grid points (batch, axes) are, as starts for refinement."""
        if self._separable.automatic:
            self._scored.append((points, objectives))

    def scored(self) -> tuple[Ints, Floats]:
        """All the grid points that were noted, and their objectives or estimates from below."""
        points, objectives = (np.concatenate(part) for part in zip(*self._scored))
        return points, objectives

    def alternatives(self, below: float = math.inf) -> tuple[Floats, ...]:
        """The values of the best grid points that have no better one beside them, best first."""
        from scipy.spatial import cKDTree

        if not self._scored:
            return ()
        points, objectives = self.scored()
        order = np.argsort(objectives, kind="stable")[:_RANKED]
        ranked = points[order[objectives[order] < below]]
        if len(ranked) > 1:
            beside = cKDTree(ranked).query_pairs(1, p=np.inf, output_type="ndarray")
            ranked = np.delete(ranked, beside[:, 1], axis=0)
        return tuple(map(self._separable.values_at, ranked[:_MOST_ALTERNATIVES]))
