"""Finish one start: descend, and scan the parameters that a derivative cannot move."""

from __future__ import annotations

import math

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.compiler.linearity import abrupt_estimates
from spatialfit.descent.levenberg_marquardt import Candidate, Descent

_STEPS = 400  # the curved valleys of the NIST problems take up to half as many
_SWEEPS = 8  # over radii and declared grids; few fits still gain after the third
_SCAN = 17  # values tried at once for a radius or a threshold, each pass 8 times closer
FINE = 1e-14  # relative gain at which the last descent stops: rounding
ROUGH = 1e-8  # the same for one of many, which only has to rank its optimum


def best_of(candidates: list[Candidate]) -> Candidate:
    return min(candidates, key=lambda candidate: candidate.objective)


class Polisher:
    def __init__(self, descent: Descent) -> None:
        self.descent = descent
        parameters, nonlinear = descent.problem.parameters, descent.nonlinear
        abrupt = abrupt_estimates(descent.problem.model.prediction)
        estimates = [parameters[p].estimate for p in nonlinear]
        declared = np.array([each.grid_size is not None for each in estimates], dtype=bool)
        self.declared, self.continuous = nonlinear[declared], nonlinear[~declared]
        self.abrupt = [p for p in nonlinear.tolist() if parameters[p].estimate.name in abrupt]

    def finish(self, start: Candidate, tolerance: float) -> Candidate:
        """A local optimum that keeps to every declared grid. `start` need not."""
        descent = self.descent
        if not np.array_equal(self.on_grids(start.values), start.values):
            relaxed = self.descend(start, ROUGH, descent.nonlinear)
            rounded = (descent.solved(self.on_grids(each.values)) for each in (relaxed, start))
            return best_of([self.finish(each, tolerance) for each in rounded])
        here = self.descend(start, tolerance)
        for _ in range(_SWEEPS):
            before = here.objective
            for position in self.abrupt:
                here = self._scan(here, position)
            for position in self.declared:
                here = self._walk(here, position)
            if not here.objective < before * (1 - ROUGH):
                break
            here = self.descend(here, tolerance)
        return here

    def on_grids(self, values: Floats) -> Floats:
        rounded = values.copy()
        for position in self.declared:
            grid = self.descent.separable.grids[position]
            rounded[position] = grid[np.abs(grid - values[position]).argmin()]
        return rounded

    def descend(self, start: Candidate, tolerance: float, moving: Ints | None = None) -> Candidate:
        """Downhill in the `moving` parameters: by default, those without a declared grid."""
        moving = self.continuous if moving is None else moving
        return self.descent.descend(start, moving, _STEPS, tolerance)

    def _with(self, here: Candidate, position: int | Ints, value: float) -> Candidate:
        if self.descent.monitor.stop:
            return Candidate(math.inf, here.values)
        values = here.values.copy()
        values[position] = value
        return self.descent.solved(values)

    def _scan(self, here: Candidate, position: int) -> Candidate:
        """Try the whole range, then ever narrower windows around the best value."""
        lower, upper = self.descent.lower[position], self.descent.upper[position]
        width, grid = upper - lower, self.descent.separable.grids[position]
        for _ in range(4):
            middle = here.values[position]
            tries = np.linspace(max(lower, middle - width), min(upper, middle + width), _SCAN)
            if position in self.declared:
                tries = np.unique(grid[np.searchsorted(grid, tries).clip(max=len(grid) - 1)])
            here = best_of([here, *(self._with(here, position, value) for value in tries)])
            width /= (_SCAN - 1) / 2
        return here

    def _walk(self, here: Candidate, position: int) -> Candidate:
        """Step along a declared grid for as long as that helps."""
        grid = self.descent.separable.grids[position]
        for direction in (1, -1):
            while (
                0
                <= (i := int(np.searchsorted(grid, here.values[position])) + direction)
                < len(grid)
            ):
                trial = self.descend(self._with(here, position, grid[i]), ROUGH)
                if not trial.objective < here.objective:
                    break
                here = trial
        return here
