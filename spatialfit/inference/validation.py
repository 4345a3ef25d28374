"""Cross-validation over spatial blocks, with the same folds and the same scores for every model.

Each fold is predicted from a fit to the others, and none of its own residuals is used. At a level
of a random estimate that the other folds lack, a forecast averages over the effect's distribution.
If any model has groups of rows, each group is held out and scored as a whole, for every model.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spatialfit.arrays import Floats, Ints, Mask
from spatialfit.compiler.problem import Problem
from spatialfit.criteria.links import IDENTITY
from spatialfit.data.usage import uses
from spatialfit.diagnostic import Diagnostic
from spatialfit.errors import UsageError, counted
from spatialfit.inference.blocks import spatial_folds
from spatialfit.inference.parallel import Workers
from spatialfit.inference.refitter import Refitter
from spatialfit.inference.units import IndependentUnits
from spatialfit.language import expressions as e


class ValidationScores(NamedTuple):
    """How well one model predicts points that it has not seen. None where that is unknown.

    Attributes:
        rmse: The root mean squared error.
        loss: The loss that the model minimises, for each unit of weight.
        log_score: The mean log-likelihood of a point, or of a group of rows.
    """

    rmse: float | None = None
    loss: float | None = None
    log_score: float | None = None


def cross_validate(
    refitters: list[Refitter], fold_count: int, workers: Workers
) -> tuple[list[ValidationScores], list[Diagnostic]]:
    """The scores of each of several fits of the same points, and warnings about them."""
    problems = [refitter.problem for refitter in refitters]
    reference = max(problems, key=_spatial_detail)
    used, units = np.flatnonzero(reference.weights), IndependentUnits.of(reference, *problems)
    labels = spatial_folds(reference, fold_count, units=units)[used]
    folds = [used[labels == label] for label in np.unique(labels)]
    if fold_count > units.count or len(folds) < 2:
        message = f"{counted(units.count, units.noun)} make no {fold_count} folds"
        raise UsageError(message, remedy="Use fewer.")
    warnings = []
    if reference.dataset.places is None:
        message = "the points have no coordinates, so the folds are runs of rows"
        warnings.append(Diagnostic("folds-not-spatial", message))

    tasks = [(model, fold) for model in range(len(refitters)) for fold in folds]
    results = workers.map("cross-validation", _predict_fold, (refitters, units), tasks)
    means, log_densities = np.full((2, len(refitters), len(reference.weights)), np.nan)
    for (model, fold), result in zip(tasks, results):
        means[model, fold], log_densities[model, fold] = result

    scored = units.total(1.0 * ~np.isfinite(means).all(axis=0))[units.codes] == 0
    if lost := len(used) - int(scored.sum()):
        message = (
            f"cross-validation leaves out {counted(lost, 'point')} for every model: they need a "
            "level that the other folds do not have"
        )
        warnings.append(Diagnostic("points-not-validated", message))
    if not scored.any():
        return [ValidationScores()] * len(refitters), warnings
    measured, weights = reference.response[scored], reference.weights[scored]
    if any(not np.array_equal(problem.weights, reference.weights) for problem in problems):
        weights = np.ones(len(measured))
        message = "the models weight the points differently, so CV errors weight all alike"
        warnings.append(Diagnostic("weights-differ", message))

    scores, shares = [], 1 / units.sizes[units.codes][scored]
    for problem, mean, logs in zip(problems, means[:, scored], log_densities[:, scored]):
        repeats = problem.weights[scored] if problem.model.criterion.varying else np.ones(len(logs))
        log_score = float(repeats @ logs / (repeats @ shares))
        if problem.model.has_plain_errors:
            misfit = replace(problem.misfit, link=IDENTITY, measured=measured, weights=weights)
            loss = float(misfit.total(mean) / (weights @ shares))
        else:
            loss = -2 * log_score
        rmse = math.sqrt(np.average((measured - mean) ** 2, weights=weights))
        scores.append(ValidationScores(rmse, loss, None if math.isnan(log_score) else log_score))
    return scores, warnings


def _spatial_detail(problem: Problem) -> tuple[bool, int, bytes]:
    """Ranks models by what they know of where the points are. The last entry only breaks ties."""
    plots = problem.dataset.plots.codes
    return problem.dataset.places is not None, len(np.unique(plots)), plots.tobytes()


def _predict_fold(
    shared: tuple[list[Refitter], IndependentUnits], task: tuple[int, Ints]
) -> Floats:
    """(2, points in the fold): their means and log-densities under one model, fitted without them.

    A row has an equal share of its unit's log-density. Both are NaN at a point that needs a level
    which the other folds lack.
    """
    from scipy.special import logsumexp

    (refitters, units), (model, fold) = shared, task
    problem = refitters[model].problem
    weights = problem.weights.copy()
    weights[fold] = 0
    forecast = refitters[model].forecast(weights)
    result = np.full((2, len(weights)), np.nan)
    if forecast.mixture:
        logs = [component.log_densities(problem.response) for component in forecast.mixture]
        with np.errstate(all="ignore"):
            result[0] = np.mean([component.expected for component in forecast.mixture], axis=0)
            if logs[0] is not None:
                by_unit = [units.total(x) for x in logs if x is not None]
                result[1] = units.shares(logsumexp(by_unit, axis=0) - math.log(len(logs)))
    result[:, _points_that_use(problem, forecast.unknown)] = np.nan
    return result[:, fold]


def _points_that_use(problem: Problem, parameters: Mask) -> Mask:
    """The points whose prediction, or whose criterion's arguments, use any of these parameters."""
    model = problem.model
    points = np.zeros(len(problem.weights), dtype=bool)
    for use in uses(model.modelled, problem.points, problem.dataset.pairs, None, True):
        if isinstance(use.leaf, e.Ref):
            among = parameters[problem.parameters.positions(use.leaf, use.rows)]
            points[use.rows.index[model.points.name][use.entries & among]] = True
    return points
