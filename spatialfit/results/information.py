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
    parameters: int  # those that the data can tell apart, with the errors' scale where there is one
    log_likelihood: float | None
    aic: float | None
    aicc: float | None
    bic: float | None


def observations(problem: Problem) -> int:
    return int(np.count_nonzero(problem.weights))


def estimated(problem: Problem) -> int:
    """How many parameters the data had to settle, whether or not they can tell them apart."""
    parameters, constraints = problem.parameters, problem.constraints
    free = parameters.informed & (parameters.lower < parameters.upper)
    tied = constraints.matrix[constraints.lower == constraints.upper][:, free]
    return int(free.sum()) - (int(np.linalg.matrix_rank(tied)) if tied.size else 0)


def statistics(problem: Problem, fitted: Floats, objective: float, count: int) -> Statistics:
    """`count` is the number of parameters that the data can tell apart."""
    y, weights = problem.response, problem.weights
    with np.errstate(over="ignore"):  # a count model's mean can be astronomically wrong
        error = float(np.average((y - fitted) ** 2, weights=weights))
    spread = float(np.average((y - np.average(y, weights=weights)) ** 2, weights=weights))
    r_squared = 1 - error / spread if np.ptp(y[weights > 0]) and spread else None
    n = observations(problem)
    k = count + problem.model.criterion.scaled
    likelihood = _log_likelihood(problem, fitted, objective, count)
    if likelihood is None:
        return Statistics(r_squared, math.sqrt(error), k, None, None, None, None)
    aic = 2 * k - 2 * likelihood
    aicc = aic + 2 * k * (k + 1) / (n - k - 1) if n > k + 1 else None
    bic = k * math.log(n) - 2 * likelihood
    return Statistics(r_squared, math.sqrt(error), k, likelihood, aic, aicc, bic)


def _log_likelihood(problem: Problem, fitted: Floats, objective: float, count: int) -> float | None:
    criterion = problem.model.criterion
    if criterion.scaled and objective <= problem.negligible():
        return None
    return criterion.log_likelihood(problem.fitted(fitted, objective, count))
