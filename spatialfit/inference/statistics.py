"""Goodness of fit and information criteria, and the counts of points and parameters behind them."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from spatialfit.arrays import Floats, Mask
from spatialfit.compiler.linearity import abrupt_estimates
from spatialfit.compiler.parameters import Parameters
from spatialfit.compiler.problem import Problem
from spatialfit.inference.units import IndependentUnits
from spatialfit.language.model import Estimate
from spatialfit.numerics.constraints import Constraints


@dataclass(frozen=True)
class Statistics:
    """The goodness of one fit, under the names that its JSON uses.

    A value is None where it is undefined, as a likelihood is for a fit with no residual.
    `parameters` counts those that the data can tell apart, and the errors' scale if there is one.
    """

    r_squared: float | None
    rmse: float
    parameters: int
    log_likelihood: float | None
    aic: float | None
    aicc: float | None
    bic: float | None


def count_observations(problem: Problem) -> int:
    """The sample size: the number of points, or of a criterion's groups, whose weight is not 0."""
    return IndependentUnits.of(problem).count


def is_estimated(parameters: Parameters) -> Mask:
    """Which parameters are estimated: informed by the data, not fixed, and no random level."""
    random = np.array([item.estimate.random for item in parameters.items], dtype=bool)
    return np.asarray(parameters.informed & (parameters.lower < parameters.upper) & ~random)


def is_change_point(problem: Problem, estimate: Estimate) -> bool:
    """Whether an estimate is a radius or a threshold, at which the model jumps."""
    name = estimate.name
    return name in abrupt_estimates(problem.model.modelled) or name in problem.dataset.stepwise


def count_estimated(parameters: Parameters, constraints: Constraints) -> int:
    """The number of estimated parameters, less one for each independent equality among them."""
    free = is_estimated(parameters)
    equalities = constraints.matrix[constraints.lower == constraints.upper][:, free]
    return int(free.sum()) - (int(np.linalg.matrix_rank(equalities)) if equalities.size else 0)


def fit_statistics(
    problem: Problem, expected: Floats, log_likelihood: float | None, k: int
) -> Statistics:
    """The statistics of a fit with `k` parameters, which gives each point an `expected` value."""
    y, weights = problem.response, problem.weights
    with np.errstate(over="ignore"):  # a count model's mean can be astronomically wrong
        mean_square = float(np.average((y - expected) ** 2, weights=weights))
    variance = float(np.average((y - np.average(y, weights=weights)) ** 2, weights=weights))
    r_squared = 1 - mean_square / variance if np.ptp(y[weights > 0]) and variance else None
    rmse = math.sqrt(mean_square)
    if log_likelihood is None:
        return Statistics(r_squared, rmse, k, None, None, None, None)
    n = count_observations(problem)
    aic = 2 * k - 2 * log_likelihood
    aicc = aic + 2 * k * (k + 1) / (n - k - 1) if n > k + 1 else None
    bic = k * math.log(n) - 2 * log_likelihood
    return Statistics(r_squared, rmse, k, log_likelihood, aic, aicc, bic)
