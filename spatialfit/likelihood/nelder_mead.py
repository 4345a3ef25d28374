"""Finish a fit whose likelihood has kinks, by the Nelder-Mead simplex method.

A density that is written with `abs`, `min`, `max` or `if` may have its optimum where a derivative
jumps. Newton's method stalls near such a point, and the simplex needs no derivatives.
"""

from __future__ import annotations

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.descent.candidate import Candidate, best_of
from spatialfit.likelihood.marginal import Likelihood
from spatialfit.likelihood.newton import NOISE, ROUGH
from spatialfit.monitor import Monitor

_SIMPLEX_SIZE = 0.3  # standard errors: about as far as a stalled descent is from the optimum
_HUGE = 1e300  # stands for an infinite objective, whose differences the method cannot take


def nelder_mead(
    likelihood: Likelihood, start: Candidate, free: Ints, monitor: Monitor
) -> Candidate:
    """`start`, or a better point near it in the `free` parameters."""
    from scipy.optimize import minimize

    if not len(free):
        return start
    scales = likelihood.quadratic(start, free).scales
    standard_errors = np.where(scales > 0, scales, np.inf) ** -0.5

    def candidate(step: Floats) -> Candidate:
        return likelihood.at(likelihood.unknowns.moved(start.values, free, step * standard_errors))

    def objective(step: Floats) -> float:
        # A constant objective makes the simplex shrink, and so ends the search.
        return start.objective if monitor.stop else min(candidate(step).objective, _HUGE)

    simplex = np.vstack([np.zeros(len(free)), _SIMPLEX_SIZE * np.eye(len(free))])
    options = {"initial_simplex": simplex, "xatol": ROUGH, "fatol": NOISE, "adaptive": True}
    result = minimize(objective, simplex[0], method="Nelder-Mead", options=options)
    return best_of([start, candidate(result.x)])
