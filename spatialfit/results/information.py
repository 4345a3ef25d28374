"""Log-likelihood, information criteria and goodness of fit."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.compiler.problem import Problem


@dataclass(frozen=True)
class Statistics:
    """A value is None where it is undefined, as a likelihood is for a fit with no residual."""

    r_squared: float | None
    rmse: float
    parameters: int  # those estimated, with the errors' scale where there is one
    log_likelihood: float | None
    aic: float | None
    aicc: float | None
    bic: float | None


def observations(problem: Problem) -> int:
    return int(np.count_nonzero(problem.weights))


def estimated(problem: Problem) -> int:
    """How many parameters the data had to settle."""
    parameters, constraints = problem.parameters, problem.constraints
    free = parameters.informed & (parameters.lower < parameters.upper)
    tied = constraints.matrix[constraints.lower == constraints.upper][:, free]
    return int(free.sum()) - (int(np.linalg.matrix_rank(tied)) if tied.size else 0)


def statistics(problem: Problem, fitted: Floats, objective: float) -> Statistics:
    y, weights = problem.response, problem.weights
    with np.errstate(over="ignore"):  # a count model's mean can be astronomically wrong
        error = float(np.average((y - fitted) ** 2, weights=weights))
    spread = float(np.average((y - np.average(y, weights=weights)) ** 2, weights=weights))
    r_squared = 1 - error / spread if np.ptp(y[weights > 0]) and spread else None
    n = observations(problem)
    k = estimated(problem) + (problem.model.criterion in ("squares", "absolute"))
    likelihood = _log_likelihood(problem, objective)
    if likelihood is None:
        return Statistics(r_squared, math.sqrt(error), k, None, None, None, None)
    aic = 2 * k - 2 * likelihood
    aicc = aic + 2 * k * (k + 1) / (n - k - 1) if n > k + 1 else None
    bic = k * math.log(n) - 2 * likelihood
    return Statistics(r_squared, math.sqrt(error), k, likelihood, aic, aicc, bic)


def _log_likelihood(problem: Problem, objective: float) -> float | None:
    """Normal errors for squares and Laplace errors for absolute, with weights as precisions."""
    from scipy.special import gammaln, xlogy

    used, criterion = problem.weights > 0, problem.model.criterion
    y, w, n = problem.response[used], problem.weights[used], observations(problem)
    if criterion == "poisson":  # y is a rate over the exposure w
        perfect = xlogy(w * y, w * y) - w * y - gammaln(w * y + 1)
    elif criterion == "binomial":
        ways = gammaln(w + 1) - gammaln(w * y + 1) - gammaln(w * (1 - y) + 1)
        perfect = ways + xlogy(w * y, y) + xlogy(w * (1 - y), 1 - y)
    elif objective <= problem.negligible():
        return None
    elif criterion == "squares":
        return float(np.log(w).sum() - n * (math.log(2 * math.pi * objective / n) + 1)) / 2
    else:
        return float(np.log(w).sum() - n * (math.log(2 * objective / n) + 1))
    return float(perfect.sum()) - objective / 2
