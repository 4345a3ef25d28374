"""Poisson and binomial deviance under canonical links: convex, so Newton's method is exact."""

from __future__ import annotations

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.compiler.links import Link
from spatialfit.compiler.problem import Problem
from spatialfit.errors import SolverError
from spatialfit.numerics.constraints import Constraints
from spatialfit.numerics.least_squares import bounded_least_squares

SETTLED = 1e-11  # what a further step may still promise, relative to the deviance
_MOST_STEPS = 1000


def mean(link: Link, predictor: Floats) -> Floats:
    with np.errstate(over="ignore"):
        if link == "logit":
            return np.asarray(1 / (1 + np.exp(-predictor)))
        return np.exp(predictor) if link == "log" else predictor


def deviance(problem: Problem, predictor: Floats) -> Floats:
    """The deviance for each row of linear predictors, accurate where the mean is saturated."""
    from scipy.special import xlogy

    y = problem.response
    with np.errstate(all="ignore"):
        if problem.model.criterion == "poisson":
            each = np.exp(predictor) - y * predictor + xlogy(y, y) - y
        else:
            each = y * np.logaddexp(0, -predictor) + (1 - y) * np.logaddexp(0, predictor)
            each += xlogy(y, y) + xlogy(1 - y, 1 - y)
        total = 2 * np.where(problem.weights > 0, each, 0) @ problem.weights
    return np.where(np.isnan(total), np.inf, np.maximum(total, 0))


def working(problem: Problem, predictor: Floats) -> tuple[Floats, Floats]:
    """Row weights and residuals whose least squares is the Newton step."""
    if problem.model.criterion == "poisson":
        fitted = curvature = np.exp(np.minimum(predictor, 300))
    else:
        fitted = mean("logit", predictor)
        curvature = fitted * mean("logit", -predictor)
    # More curvature than the truth only shortens a step; it keeps a hopeless point in scale.
    gap = problem.response - fitted
    root = np.sqrt(np.maximum(curvature, 1e-8 * np.abs(gap) + 1e-300))
    weights = np.sqrt(problem.weights)
    return weights * root, weights * gap / root


def first_guess(problem: Problem) -> Floats:
    """A linear predictor close to the data, as generalised linear models are started."""
    y = problem.response
    if problem.model.criterion == "poisson":
        return np.log(y + 0.1 * (y.mean() or 1.0))
    share = (problem.weights * y + 0.5) / (problem.weights + 1)
    return np.asarray(np.log(share / (1 - share)))


def newton(
    problem: Problem,
    offset: Floats,
    matrix: Floats,
    lower: Floats,
    upper: Floats,
    constraints: Constraints,
) -> Floats | None:
    """The x that minimises the deviance at `offset + matrix @ x`, or None if there is none."""
    guess = first_guess(problem)
    root = working(problem, guess)[0]
    x = bounded_least_squares(
        matrix * root[:, None], (guess - offset) * root, lower, upper, constraints
    )
    if x is None or not len(x):
        return x
    value = float(deviance(problem, offset + matrix @ x))
    for _ in range(_MOST_STEPS):
        root, residual = working(problem, offset + matrix @ x)
        scaled = matrix * root[:, None]
        step = bounded_least_squares(scaled, residual, lower - x, upper - x, constraints.around(x))
        assert step is not None, "standing still is feasible"
        moved = scaled @ step
        promise = float(moved @ (2 * residual - moved))
        for length in 0.5 ** np.arange(60):
            trial: Floats = np.clip(x + length * step, lower, upper)
            if (found := float(deviance(problem, offset + matrix @ trial))) <= value:
                break
        else:
            return x
        stalled = found == value and np.isfinite(found)
        x, value = trial, found
        if stalled or promise <= max(SETTLED * value, problem.negligible() / 10) < np.inf:
            return x
    if np.isinf(value):
        return x
    raise SolverError(
        "the deviance did not settle at a grid point",
        remedy="Give the linear estimates bounds, or use --backend local.",
    )
