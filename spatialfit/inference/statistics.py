"""Log-likelihood, information criteria and goodness of fit."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from spatialfit.arrays import Floats, Mask
from spatialfit.compiler.parameters import Parameters
from spatialfit.compiler.problem import Problem
from spatialfit.numerics.constraints import Constraints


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


def settled(parameters: Parameters) -> Mask:
    """The parameters that the data have to settle. A random effect's levels are not."""
    random = np.array([item.estimate.random for item in parameters.items], dtype=bool)
    return np.asarray(parameters.informed & (parameters.lower < parameters.upper) & ~random)


def estimated(parameters: Parameters, constraints: Constraints) -> int:
    """How many of those are free, whether or not the data can tell them apart."""
    free = settled(parameters)
    tied = constraints.matrix[constraints.lower == constraints.upper][:, free]
    return int(free.sum()) - (int(np.linalg.matrix_rank(tied)) if tied.size else 0)


def statistics(problem: Problem, fitted: Floats, likelihood: float | None, k: int) -> Statistics:
    y, weights = problem.response, problem.weights
    with np.errstate(over="ignore"):  # a count model's mean can be astronomically wrong
        error = float(np.average((y - fitted) ** 2, weights=weights))
    spread = float(np.average((y - np.average(y, weights=weights)) ** 2, weights=weights))
    r_squared = 1 - error / spread if np.ptp(y[weights > 0]) and spread else None
    n = observations(problem)
    if likelihood is None:
        return Statistics(r_squared, math.sqrt(error), k, None, None, None, None)
    aic = 2 * k - 2 * likelihood
    aicc = aic + 2 * k * (k + 1) / (n - k - 1) if n > k + 1 else None
    bic = k * math.log(n) - 2 * likelihood
    return Statistics(r_squared, math.sqrt(error), k, likelihood, aic, aicc, bic)
