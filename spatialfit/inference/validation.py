"""Cross-validation over spatial blocks, with the same folds and the same scores for every model.

A forecast uses no residual of the fold that it is for. At a level of a random estimate that the
other folds lack, it averages over the effect's distribution.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.criteria.links import IDENTITY
from spatialfit.data.usage import uses
from spatialfit.errors import UsageError, counted
from spatialfit.inference.blocks import spatial_folds
from spatialfit.inference.parallel import Workers
from spatialfit.inference.refitting import Refitter
from spatialfit.language import expressions as e


class Scores(NamedTuple):
    rmse: float | None = None
    loss: float | None = None
    log_score: float | None = None


def _held_out(refitters: list[Refitter], task: tuple[int, Ints]) -> Floats:
    """Some points' expected values and log-likelihoods; NaN where they need an unseen level."""
    from scipy.special import logsumexp

    refitter, points = refitters[task[0]], task[1]
    problem, model = refitter.problem, refitter.problem.model
    weights = problem.weights.copy()
    weights[points] = 0
    forecast, found = refitter.forecast(weights), np.full((2, len(weights)), np.nan)
    if mixture := forecast.mixture:
        logs = [each.log_densities(problem.response) for each in mixture]
        with np.errstate(all="ignore"):
            found[0] = np.mean([each.expected for each in mixture], axis=0)
            if logs[0] is not None:
                found[1] = logsumexp(logs, axis=0) - math.log(len(logs))
    whole = e.chain("+", [model.prediction, *model.arguments], e.ZERO)
    for use in uses(whole, problem.points, problem.dataset.pairs, None, True):
        if isinstance(use.leaf, e.Ref):
            unseen = forecast.unknown[problem.parameters.positions(use.leaf, use.rows)]
            found[:, use.rows.index[model.points.name][use.entries & unseen]] = np.nan
    return found[:, points]


def cross_validate(
    refitters: list[Refitter], count: int, workers: Workers, warnings: list[str]
) -> list[Scores]:
    problems = [refitter.problem for refitter in refitters]
    # The folds follow the model that knows most of where the points are.
    mapped = max(
        problems,
        key=lambda each: (
            each.dataset.places is not None,
            len(np.unique(each.dataset.plots.codes)),
            each.dataset.plots.codes.tobytes(),
        ),
    )
    used = np.flatnonzero(mapped.weights)
    folds = spatial_folds(mapped, count)[used]
    if count > len(used) or len(np.unique(folds)) < 2:
        raise UsageError(
            f"{counted(len(used), 'point')} make no {count} folds", remedy="Use fewer."
        )
    if mapped.dataset.places is None:
        warnings.append("the points have no coordinates, so the folds are runs of rows")
    tasks = [(m, used[folds == f]) for m in range(len(refitters)) for f in np.unique(folds)]
    expected, logs = np.full((2, len(refitters), len(mapped.weights)), np.nan)
    for task, found in zip(tasks, workers.map("cross-validation", _held_out, refitters, tasks)):
        expected[task], logs[task] = found
    scored = np.isfinite(expected).all(axis=0)
    if lost := len(used) - int(scored.sum()):
        warnings.append(
            f"cross-validation leaves out {counted(lost, 'point')} for every model: they need a "
            "level that the other folds do not have"
        )
    if not scored.any():
        return [Scores()] * len(refitters)
    y, weights = mapped.response[scored], mapped.weights[scored]
    if any(not np.array_equal(each.weights, mapped.weights) for each in problems):
        weights = np.ones(len(y))
        warnings.append("the models weight the points differently, so CV errors weight all alike")
    scores = []
    for problem, mean, own in zip(problems, expected[:, scored], logs[:, scored]):
        repeats = problem.weights[scored] if problem.model.criterion.varying else None
        score = float(np.average(own, weights=repeats))
        loss = -2 * score
        if problem.model.plain:
            misfit = replace(problem.misfit, link=IDENTITY, measured=y, weights=weights)
            loss = float(misfit.total(mean) / weights.sum())
        rmse = math.sqrt(np.average((y - mean) ** 2, weights=weights))
        scores.append(Scores(rmse, loss, None if math.isnan(score) else score))
    return scores
