"""Influence curves: what a typical object, or a unit of land, adds to the prediction by distance.

The curve of a sum or an integral is the change in the prediction at one typical point when one more
typical object is put at each distance. The curve of a mean is its weight, relative to the greatest.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.compiler.problem import Problem
from spatialfit.geometry.pairs import Pairs
from spatialfit.inference.batch_evaluation import BatchEvaluator
from spatialfit.inference.effects import Effect, level_keys
from spatialfit.language import expressions as e

_DISTANCES = 100  # in one curve: smooth to the eye at the width of a page
_MAX_CURVES = 24  # of one sum, those with most pairs: five rows of panels


@dataclass(frozen=True, eq=False)
class InfluenceCurve:
    """The `influence` of one effect at each `distance`, averaged over directions.

    `lower` and `upper` are pointwise bootstrap limits, if there was a bootstrap.
    """

    effect: Effect
    distance: Floats
    influence: Floats
    lower: Floats | None = None
    upper: Floats | None = None


def influence_curves(
    problem: Problem, effects: Sequence[Effect], values: Floats, level: float
) -> list[InfluenceCurve]:
    """A curve for each of the commonest effects, over the distances at which it was seen.

    `values` is (1 + resamples, parameters), with the fit's in the first row. The bands hold a
    share `level` of the resamples.
    """
    fitted = problem.predict(values[0])
    median_point = int(np.argsort(fitted)[len(fitted) // 2])
    batch = BatchEvaluator(problem, values)
    # A level that a resample does not inform is NaN. It must not spoil the other levels' curves.
    background = BatchEvaluator(problem, np.nan_to_num(values))
    curves, sums_at = [], {}
    for effect in _commonest(effects):
        total, pair = effect.total, _typical_pair(effect)
        distances = _distances(effect, pair)
        change = batch.summands(total, pair, distances)[0]  # (distances, directions, 1 + resamples)
        with np.errstate(all="ignore"):
            if effect.unit == "weight":
                change = change / np.fmax.reduce(np.abs(change.mean(axis=1)))
            else:
                # One point for all levels keeps a nonlinear model's curves comparable, unless the
                # level depends on the point.
                by_point = any(problem.model.points.name in key.inputs for key in level_keys(total))
                point = int(pair.point[0]) if by_point else median_point
                if point not in sums_at:
                    evaluator = background.on(problem.points.take(np.array([point])))
                    sums_at[point] = {x: evaluator.value(x) for x in problem.model.sums}
                change = _change_in_prediction(background, point, sums_at[point], total, change)
            change = change.mean(axis=1)
        change = np.where(np.isfinite(change), change, np.nan)
        band = percentile_limits(change[:, 1:], level)
        curves.append(InfluenceCurve(effect, distances, change[:, 0], *band))
    return curves


def percentile_limits(resamples: Floats, level: float) -> tuple[Floats, ...]:
    """The lower and the upper limits that hold a share `level` of each row; () with no columns."""
    if not resamples.shape[1]:
        return ()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a level that no resample informs stays NaN
        quantile = np.nanquantile if np.isnan(resamples).any() else np.quantile  # which is faster
        return tuple(quantile(resamples, [(1 - level) / 2, (1 + level) / 2], axis=1))


def _commonest(effects: Sequence[Effect]) -> list[Effect]:
    kept: set[Effect] = set()
    for table in {effect.table for effect in effects}:
        of_one_sum = [effect for effect in effects if effect.table == table]
        kept.update(sorted(of_one_sum, key=lambda effect: -effect.count)[:_MAX_CURVES])
    return [effect for effect in effects if effect in kept]


def _typical_pair(effect: Effect) -> Pairs:
    """The pair nearest the median in every column that the sum computes with."""
    pairs = effect.sample
    deviation = np.zeros(len(pairs))
    for column in (node for node in effect.total.summand.walk() if isinstance(node, e.Column)):
        numbers = pairs.value(column)
        if np.isfinite(numbers).all() and numbers.std():
            deviation += np.abs(numbers - np.median(numbers)) / numbers.std()
    return pairs.take(np.array([deviation.argmin()]))


def _distances(effect: Effect, pair: Pairs) -> Floats:
    radius, farthest = effect.total.over.radius, effect.farthest
    if radius is not None and radius.is_data:
        farthest = min(farthest, pair.value(radius)[0])
    return np.linspace(min(effect.nearest, farthest), farthest, _DISTANCES)


def _change_in_prediction(
    batch: BatchEvaluator, point: int, sums: dict[e.Sum, Floats], total: e.Sum, added: Floats
) -> Floats:
    """How a point's prediction changes when `total`, one of its `sums`, grows by `added`."""

    def prediction(growth: Floats) -> Floats:
        evaluator = batch.on(batch.problem.points.take(np.array([point])))
        for expr, value in sums.items():
            evaluator.assuming(expr, value + growth if expr == total else value)
        return evaluator.value(batch.problem.model.prediction)

    return np.broadcast_to(prediction(added) - prediction(np.zeros(1)), added.shape)
