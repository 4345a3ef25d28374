"""The local search for a likelihood: from one start to a local minimum of -2 log L.

The sweeps over continuous, abrupt and gridded parameters are those of `LocalSearch`. This file
supplies their objective. No part of a likelihood can be solved for in one step, so every trial is
a Newton descent in the continuous parameters. To keep that cheap, a descent is given up once it
cannot beat the best fit, and no setting of the other parameters is tried twice.
"""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.compiler.linearity import abrupt_estimates
from spatialfit.descent.candidate import Candidate, best_of
from spatialfit.descent.feasibility import project_onto_constraints
from spatialfit.descent.local_search import LocalSearch
from spatialfit.likelihood.marginal import Likelihood
from spatialfit.likelihood.newton import ROUGH, descend
from spatialfit.monitor import Monitor

_FINE_GRID = 25  # values, beyond which a descent between them is quicker than a walk along them


class LikelihoodSearch(LocalSearch):
    """A local search of a likelihood. Newton's method moves the `continuous` parameters."""

    max_sweeps = 1000  # in effect no limit, since a sweep that finds nothing new costs nothing
    max_grids_for_diagonals = 3

    def __init__(self, likelihood: Likelihood, monitor: Monitor) -> None:
        model, unknowns = likelihood.problem.model, likelihood.unknowns
        expressions = model.prediction, *model.arguments
        abrupt_names = frozenset().union(*map(abrupt_estimates, expressions))
        free = {p: unknowns.parameters[p].estimate for p in unknowns.free.tolist()}
        grids = {
            p: np.array(estimate.grid())
            for p, estimate in free.items()
            if estimate.grid_size is not None
        }
        abrupt = [
            p for p, estimate in free.items() if estimate.name in abrupt_names and estimate.bounded
        ]
        super().__init__(unknowns.parameters, grids, abrupt, monitor)
        self.likelihood = likelihood
        self._smooth = np.array([p for p in free if p not in abrupt], dtype=np.intp)
        self.continuous = np.setdiff1d(self._smooth, list(grids)).astype(np.intp)
        self._tried: set[bytes] = set()

    def feasible(self, values: Floats) -> Floats:
        """The values, with the continuous ones moved as little as the constraints demand."""
        constraints = self.likelihood.unknowns.constraints
        movable = self.continuous[constraints.involved[self.continuous]]
        weights = np.ones(len(movable))
        return project_onto_constraints(values, movable, weights, self.parameters, constraints)

    def fit_continuous(
        self, values: Floats, to_beat: float = math.inf, tolerance: float = ROUGH
    ) -> Candidate:
        """The best continuous parameters for these values of the others, by `newton.descend`."""
        start = self.likelihood.at(self.feasible(values))
        return descend(self.likelihood, start, self.continuous, self.monitor, tolerance, to_beat)

    def improve(self, current: Candidate, proposals: Iterable[Floats] = ()) -> Candidate:
        """A local optimum that keeps to every declared grid.

        It starts from the best of `current`, whose continuous parameters are already fitted, and
        of the `proposals`, whose continuous parameters are fitted here.
        """
        for values in proposals:
            if not self.monitor.stop:
                current = best_of([current, self.fit_continuous(values, current.objective)])
                self._tried.add(self._setting(values))
        if any(len(grid) > _FINE_GRID and p in self._smooth for p, grid in self.grids.items()):
            relaxed = descend(self.likelihood, current, self._smooth, self.monitor)
            current = self.best_with(current, [self.on_grids(relaxed.values)])
        return self.sweep(current, ROUGH)

    def best_with(self, best: Candidate, starts: Iterable[Floats]) -> Candidate:
        """The best of a candidate and of the trials at these values."""
        for values in starts:
            if not self.monitor.stop:
                best = best_of([best, self.walk_trial(values, best)])
        return best

    def walk_trial(self, values: Floats, best: Candidate) -> Candidate:
        self._tried.add(self._setting(best.values))
        if (setting := self._setting(values)) in self._tried:
            return best
        self._tried.add(setting)
        return self.fit_continuous(values, best.objective)

    def scan_trial(self, values: Floats, best: Candidate) -> Candidate:
        return self.walk_trial(values, best)

    def converged(self, candidate: Candidate, tolerance: float) -> Candidate:
        """The candidate itself, since every trial is a descent."""
        return candidate

    def is_improvement(self, before: Candidate, after: Candidate) -> bool:
        return after.objective < before.objective - ROUGH

    def _setting(self, values: Floats) -> bytes:
        """The gridded and the abrupt values, as a key."""
        return values[[*self.grids, *self.abrupt]].tobytes()
