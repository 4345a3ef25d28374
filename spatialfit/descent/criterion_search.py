"""The local search for a criterion such as least squares: from one start to a local optimum.

The sweeps over continuous, abrupt and gridded parameters are those of `LocalSearch`. This file
supplies their objective, by variable projection and the Levenberg-Marquardt method.
"""

from __future__ import annotations

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.compiler.linearity import abrupt_estimates
from spatialfit.descent.candidate import Candidate, best_of
from spatialfit.descent.levenberg_marquardt import CriterionObjective
from spatialfit.descent.local_search import LocalSearch

_MAX_STEPS = 400  # the curved valleys of the NIST problems take up to half as many
# Tolerances: the relative decrease of the objective at which a descent stops.
FINE = 1e-14  # for the last descent of a fit, which goes on to rounding error
ROUGH = 1e-8  # for one of many, which only has to rank its optimum


class CriterionSearch(LocalSearch):
    """A local search of a criterion. `continuous` are the nonlinear parameters with no `step`."""

    max_sweeps = 8  # few fits still gain after the third
    # The many starts make diagonal steps needless: they took 1.5 times as long for the same fit.
    max_grids_for_diagonals = 0

    def __init__(self, descent: CriterionObjective) -> None:
        parameters = descent.problem.parameters
        abrupt_names = abrupt_estimates(descent.problem.model.prediction)
        estimates = {p: parameters[p].estimate for p in descent.nonlinear.tolist()}
        grids = {
            p: descent.separable.grids[p]
            for p, estimate in estimates.items()
            if estimate.grid_size is not None
        }
        abrupt = [p for p, estimate in estimates.items() if estimate.name in abrupt_names]
        super().__init__(parameters, grids, abrupt, descent.monitor)
        self.descent = descent
        self.continuous = np.array([p for p in estimates if p not in grids], dtype=np.intp)

    def finish(self, start: Candidate, tolerance: float) -> Candidate:
        """A local optimum that keeps to every declared grid. `start` need not."""
        if np.array_equal(self.on_grids(start.values), start.values):
            return self.sweep(self.descend(start, tolerance), tolerance)
        relaxed = self.descend(start, ROUGH, self.descent.nonlinear)
        rounded = (self.descent.solved(self.on_grids(fit.values)) for fit in (relaxed, start))
        return best_of(self.finish(fit, tolerance) for fit in rounded)

    def descend(self, start: Candidate, tolerance: float, moving: Ints | None = None) -> Candidate:
        """A local minimum over the linear parameters and `moving`: by default, `continuous`."""
        moving = self.continuous if moving is None else moving
        return self.descent.descend(start, moving, _MAX_STEPS, tolerance)

    def scan_trial(self, values: Floats, best: Candidate) -> Candidate:
        """Only the linear parameters are fitted again.

        A whole descent at each value took 4 times as long, for the same radius and scale.
        """
        return self.descent.solved(values)

    def walk_trial(self, values: Floats, best: Candidate) -> Candidate:
        return self.descend(self.descent.solved(values), ROUGH)

    def converged(self, candidate: Candidate, tolerance: float) -> Candidate:
        return self.descend(candidate, tolerance)

    def is_improvement(self, before: Candidate, after: Candidate) -> bool:
        return after.objective < before.objective * (1 - ROUGH)
