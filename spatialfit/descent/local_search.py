"""Find a local optimum when only some of the parameters can be moved by derivatives.

There are three kinds of parameter, and a way to improve each:

- *continuous* ones are moved together, by damped steps (`descent.damping`);
- *abrupt* ones, the radii and thresholds at which the model jumps, are scanned one at a time;
- *gridded* ones, whose values the model lists with `step`, walk to a neighbouring grid value for
  as long as that helps, with the continuous ones fitted again at each: a pattern search.

A sweep does all three, and sweeps are repeated until one gains nothing. This is block coordinate
descent. A subclass supplies the objective: a criterion, or a marginal likelihood.
"""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.compiler.parameters import Parameters
from spatialfit.descent.candidate import Candidate, best_of, replaced
from spatialfit.descent.scan import coarse_to_fine
from spatialfit.monitor import Monitor

_SCAN_PER_PASS = 17  # values tried at once, so that each pass is about 8 times finer than the last
_SCAN_VALUES = 8193  # across the bounds of a parameter with no grid, which takes four such passes
_Direction = dict[int, int]  # for each parameter that moves, +1 or -1 places on its grid


class LocalSearch(ABC):
    """The sweeps over one objective. Parameters are named by their position in `parameters`.

    Attributes:
        grids: The rising values of each parameter that has a declared grid.
        abrupt: The radii and thresholds. Each has finite bounds, and may have a grid too.
    """

    max_sweeps: ClassVar[int]
    # With up to so many grids, the walk also steps along two at once, as a diagonal valley needs.
    max_grids_for_diagonals: ClassVar[int]

    def __init__(
        self, parameters: Parameters, grids: dict[int, Floats], abrupt: list[int], monitor: Monitor
    ) -> None:
        self.parameters = parameters
        self.grids = grids
        self.abrupt = abrupt
        self.monitor = monitor

    @abstractmethod
    def scan_trial(self, values: Floats, best: Candidate) -> Candidate:
        """A fit with the abrupt and the gridded parameters held at these values.

        Once it is plain that the fit cannot beat `best`, any candidate that does not will do.
        """

    @abstractmethod
    def walk_trial(self, values: Floats, best: Candidate) -> Candidate:
        """As `scan_trial`, but every continuous parameter must be fitted again."""

    @abstractmethod
    def converged(self, candidate: Candidate, tolerance: float) -> Candidate:
        """The result of a sweep, with its continuous parameters fitted to this tolerance."""

    @abstractmethod
    def is_improvement(self, before: Candidate, after: Candidate) -> bool:
        """Whether a sweep gained enough to be worth another."""

    def sweep(self, current: Candidate, tolerance: float) -> Candidate:
        """A local optimum, from a candidate on the grids whose continuous parameters are fitted."""
        for _ in range(self.max_sweeps):
            before = current
            for position in self.abrupt:
                current = self._scan(current, position)
            for direction in self._directions():
                current = self._walk(current, direction)
            if not self.is_improvement(before, current):
                break
            current = self.converged(current, tolerance)
        return current

    def on_grids(self, values: Floats) -> Floats:
        """The values, with each gridded one rounded to the nearest value of its grid."""
        rounded = values.copy()
        for position, grid in self.grids.items():
            rounded[position] = grid[np.abs(grid - values[position]).argmin()]
        return rounded

    def _scan(self, current: Candidate, position: int) -> Candidate:
        if position in self.grids:
            values = self.grids[position]
        else:
            lower, upper = self.parameters.lower[position], self.parameters.upper[position]
            values = np.linspace(lower, upper, _SCAN_VALUES)
        return coarse_to_fine(current, position, values, _SCAN_PER_PASS, self._best_among)

    def _best_among(self, best: Candidate, position: int, tried: Floats) -> Candidate:
        start = best.values
        for value in tried:
            if not self.monitor.stop:
                best = best_of([best, self.scan_trial(replaced(start, position, value), best)])
        return best

    def _directions(self) -> Iterator[_Direction]:
        """Up and down each grid, and then perhaps the four diagonals of each pair of grids."""
        counts = (1, 2) if len(self.grids) <= self.max_grids_for_diagonals else (1,)
        for count in counts:
            for positions in itertools.combinations(self.grids, count):
                for signs in itertools.product((1, -1), repeat=count):
                    yield dict(zip(positions, signs))

    def _walk(self, current: Candidate, direction: _Direction) -> Candidate:
        """Step in one direction for as long as that helps."""
        while not self.monitor.stop:
            neighbour = self._neighbour(current.values, direction)
            if neighbour is None:
                break
            trial = self.walk_trial(neighbour, current)
            if not trial.objective < current.objective:
                break
            current = trial
        return current

    def _neighbour(self, values: Floats, direction: _Direction) -> Floats | None:
        """The next grid point in this direction; None beyond the end of a grid."""
        neighbour = values.copy()
        for position, sign in direction.items():
            grid = self.grids[position]
            index = int(np.searchsorted(grid, values[position])) + sign
            if not 0 <= index < len(grid):
                return None
            neighbour[position] = grid[index]
        return neighbour
