"""Fit variants of a finished fit, on the same pairs and columns."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.backends import selection
from spatialfit.backends.base import Settings
from spatialfit.backends.running import Outcome, solve_separable
from spatialfit.compiler.separable import Separable
from spatialfit.descent.landscape import Landscape
from spatialfit.descent.polish import ROUGH, Polisher
from spatialfit.descent.starts import nearest_feasible
from spatialfit.errors import DataError, InfeasibleError
from spatialfit.monitor import Monitor

_AUTOMATIC_VALUES = 21  # enough to land in the right valley, which refinement then descends


@dataclass(frozen=True, eq=False)
class Refit:
    objective: float  # infinite if no values are feasible
    values: Floats
    proven: bool


@dataclass(frozen=True, eq=False)
class Refitter:
    """Refits exactly where an exact backend applies, and otherwise descends from the fit."""

    separable: Separable
    values: Floats
    objective: float
    backend: str
    seconds: float | None  # the limit for one refit

    @classmethod
    def of(cls, outcome: Outcome, seconds: float | None) -> Refitter:
        separable, name = outcome.separable, "local"
        if not separable.obstacle and outcome.solution.status != "local":
            name = selection.automatic(separable)[0]
        values = outcome.solution.values
        grids = dict(separable.grids)
        for p in separable.automatic:  # refinement follows, so a coarser grid will do
            grids[p] = np.union1d(grids[p][:: -(-len(grids[p]) // _AUTOMATIC_VALUES)], values[p])
        return cls(
            replace(separable, grids=grids).keeping(), values, outcome.objective, name, seconds
        )

    def pinned(self, position: int, value: float, start: Floats) -> Refit:
        """The best fit with one parameter held. A local refit goes on from `start`."""
        begin = start.copy()
        begin[position] = value
        return self._fit(self.separable.pinned(position, value), begin)

    def reweighted(self, weights: Floats, afresh: bool = False) -> Refit:
        """The best fit under other weights; its values are NaN where those inform nothing.

        With `afresh`, a local refit may not start from a fit that saw the other points.
        """
        separable = self.separable.reweighted(weights)
        found = self._fit(separable, None if afresh else self.values)
        informed = separable.problem.parameters.informed
        return replace(found, values=np.where(informed, found.values, np.nan))

    def _fit(self, separable: Separable, start: Floats | None) -> Refit:
        monitor = Monitor(self.seconds)
        try:
            if self.backend != "local" or start is None:
                outcome = solve_separable(
                    separable, self.backend, Settings(monitor, thorough=False)
                )
                proven = outcome.solution.status in ("optimal", "refined")
                return Refit(outcome.objective, outcome.solution.values, proven)
        except (InfeasibleError, DataError):  # held at a value that the model cannot take
            return Refit(np.inf, self.values, True)
        landscape = Landscape(separable, monitor)
        best = Polisher(landscape).finish(
            landscape.solved(nearest_feasible(landscape, start)), ROUGH
        )
        return Refit(best.objective, best.values, False)
