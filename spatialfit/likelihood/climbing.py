"""From one start to a local optimum that keeps to every declared grid."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.compiler.linearity import abrupt_estimates
from spatialfit.likelihood.marginal import Likelihood, Point
from spatialfit.likelihood.newton import ROUGH, descend
from spatialfit.monitor import Monitor
from spatialfit.numerics.least_squares import bounded_least_squares

_FINE_GRID = 25  # values, beyond which a descent between them is quicker than a walk along them
_SCAN = 13  # values tried at once for a radius or a threshold, each window a sixth of the last
_WINDOWS = 4  # which narrows the range to a thousandth
_DIAGONAL = 3  # axes, up to which a walk also steps along two at once, as a ridge needs


def best_of(points: Iterable[Point]) -> Point:
    return min(points, key=lambda point: point.objective)


class Climber:
    def __init__(self, likelihood: Likelihood, monitor: Monitor) -> None:
        self.likelihood, self.monitor = likelihood, monitor
        model, self.unknowns = likelihood.problem.model, likelihood.unknowns
        jumps = frozenset().union(*map(abrupt_estimates, (model.prediction, *model.arguments)))
        free = {p: self.unknowns.parameters[p].estimate for p in self.unknowns.free.tolist()}
        self.grids = {p: np.array(x.grid()) for p, x in free.items() if x.grid_size is not None}
        self.abrupt = [p for p, x in free.items() if x.name in jumps and x.bounded]
        self.smooth = np.array([p for p in free if p not in self.abrupt], dtype=np.intp)
        self.continuous = np.setdiff1d(self.smooth, list(self.grids)).astype(np.intp)
        self._walked: set[bytes] = set()

    def feasible(self, values: Floats) -> Floats:
        """The values, with the continuous ones moved as little as the constraints demand."""
        constraints, own, free = (
            self.unknowns.constraints,
            self.unknowns.parameters,
            self.continuous,
        )
        free = free[constraints.involved[free]]
        if not len(free) or not constraints.violated(values).any():
            return values
        limits = own.lower[free], own.upper[free], constraints.given(values, free)
        nearest, result = (
            bounded_least_squares(np.eye(len(free)), values[free], *limits),
            values.copy(),
        )
        result[free] = values[free] if nearest is None else nearest
        return result

    def on_grids(self, values: Floats) -> Floats:
        rounded = values.copy()
        for position, grid in self.grids.items():
            rounded[position] = grid[np.abs(grid - values[position]).argmin()]
        return rounded

    def settle(self, values: Floats, beat: float = math.inf, tolerance: float = ROUGH) -> Point:
        """The best continuous parameters for these values of the others."""
        start = self.likelihood.at(self.feasible(values))
        return descend(self.likelihood, start, self.continuous, self.monitor, tolerance, beat)

    def place(self, values: Floats) -> bytes:
        return values[[*self.grids, *self.abrupt]].tobytes()

    def better(self, best: Point, tries: Iterable[Floats]) -> Point:
        """The best of a point and of those tries whose place has not been tried."""
        self._walked.add(self.place(best.values))
        for values in tries:
            if self.place(values) not in self._walked and not self.monitor.stop:
                self._walked.add(self.place(values))
                best = best_of([best, self.settle(values, best.objective)])
        return best

    def climb(self, here: Point, proposals: Iterable[Floats] = ()) -> Point:
        """On from a settled point, or from a proposal that settles lower."""
        for values in proposals:
            if not self.monitor.stop:
                here = best_of([here, self.settle(values, here.objective)])
                self._walked.add(self.place(values))
        if any(len(grid) > _FINE_GRID and p in self.smooth for p, grid in self.grids.items()):
            relaxed = descend(self.likelihood, here, self.smooth, self.monitor)
            here = self.better(here, [self.on_grids(relaxed.values)])
        while True:
            before = here
            for position in self.abrupt:
                here = self._scan(here, position)
            here = self.better(here, self._neighbours(here.values))
            if not here.objective < before.objective - ROUGH:
                return here

    def _neighbours(self, values: Floats) -> Iterator[Floats]:
        for count in (1, 2) if len(self.grids) <= _DIAGONAL else (1,):
            for axes in itertools.combinations(self.grids, count):
                options = []
                for axis in axes:
                    grid = self.grids[axis]
                    index = int(np.searchsorted(grid, values[axis]))
                    options.append([grid[i] for i in (index - 1, index + 1) if 0 <= i < len(grid)])
                yield from (replaced(values, list(axes), x) for x in itertools.product(*options))

    def _scan(self, here: Point, position: int) -> Point:
        """Try the whole range, then ever narrower windows around the best value."""
        own = self.unknowns.parameters
        lower, upper = own.lower[position], own.upper[position]
        for width in (upper - lower) * (2 / (_SCAN - 1)) ** np.arange(_WINDOWS):
            values, middle = here.values, here.values[position]
            window = np.linspace(max(lower, middle - width), min(upper, middle + width), _SCAN)
            here = self.better(here, (self.on_grids(replaced(values, position, x)) for x in window))
        return here


def replaced(values: Floats, where: Any, new: Any) -> Floats:
    result = values.copy()
    result[where] = new
    return result
