"""Influence curves: what a typical object or a unit of land adds to the prediction."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.compiler.problem import Problem
from spatialfit.geometry.pairs import Pairs
from spatialfit.inference.effects import BatchEvaluator, Effect, level_keys
from spatialfit.language import expressions as e

_STEPS = 100  # distances of a curve: smooth to the eye at the width of a page
_MOST_CURVES = 24  # of one sum, those with most pairs: five rows of panels


@dataclass(frozen=True, eq=False)
class InfluenceCurve:
    """`lower` and `upper` are pointwise bootstrap limits, if there was a bootstrap."""

    effect: Effect
    distance: Floats
    influence: Floats
    lower: Floats | None = None
    upper: Floats | None = None


def influence_curves(
    problem: Problem, effects: Sequence[Effect], values: Floats, level: float
) -> list[InfluenceCurve]:
    """A curve over the distances at which each level was seen.

    The first row of `values` is the fit's, and any others are resamples.
    """
    fitted = problem.predict(values[0])
    typical = int(np.argsort(fitted)[len(fitted) // 2])
    trials, known = BatchEvaluator(problem, values), BatchEvaluator(problem, np.nan_to_num(values))
    curves, sums = [], {}
    for effect in _commonest(effects):
        total, pair = effect.total, _typical_pair(effect)
        distance = _distances(effect, pair)
        change = trials.summands(total, pair, distance)[0]
        with np.errstate(all="ignore"):
            if effect.unit == "weight":
                change = change / np.fmax.reduce(np.abs(change.mean(axis=1)))
            else:
                # One point for all levels keeps a nonlinear model's curves comparable.
                own = any(problem.model.points.name in key.inputs for key in level_keys(total))
                point = int(pair.point[0]) if own else typical
                if point not in sums:
                    here = known.on(problem.points.take(np.array([point])))
                    sums[point] = {each: here.value(each) for each in problem.model.sums}
                change = _joining(known, point, sums[point], total, change)
            change = change.mean(axis=1)
        change = np.where(np.isfinite(change), change, np.nan)
        curves.append(InfluenceCurve(effect, distance, change[:, 0], *limits(change[:, 1:], level)))
    return curves


def limits(drawn: Floats, level: float) -> tuple[Floats, ...]:
    """The lower and upper limit of each row of resamples; nothing if there are none."""
    if not drawn.shape[1]:
        return ()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a level that no resample informs stays NaN
        quantile = np.nanquantile if np.isnan(drawn).any() else np.quantile
        return tuple(quantile(drawn, [(1 - level) / 2, (1 + level) / 2], axis=1))


def _commonest(effects: Sequence[Effect]) -> list[Effect]:
    kept: set[Effect] = set()
    for table in {effect.table for effect in effects}:
        own = [effect for effect in effects if effect.table == table]
        kept.update(sorted(own, key=lambda effect: -effect.count)[:_MOST_CURVES])
    return [effect for effect in effects if effect in kept]


def _typical_pair(effect: Effect) -> Pairs:
    """The pair nearest the median in every column that the sum computes with."""
    pairs, oddness = effect.sample, np.zeros(len(effect.sample))
    for column in (node for node in effect.total.summand.walk() if isinstance(node, e.Column)):
        if np.isfinite(numbers := pairs.value(column)).all() and numbers.std():
            oddness += np.abs(numbers - np.median(numbers)) / numbers.std()
    return pairs.take(np.array([oddness.argmin()]))


def _distances(effect: Effect, pair: Pairs) -> Floats:
    radius, farthest = effect.total.over.radius, effect.farthest
    if radius is not None and radius.is_data:
        farthest = min(farthest, pair.value(radius)[0])
    return np.linspace(min(effect.nearest, farthest), farthest, _STEPS)


def _joining(
    trials: BatchEvaluator, point: int, sums: dict[e.Sum, Floats], total: e.Sum, added: Floats
) -> Floats:
    """The change of the prediction at a point when one of its sums grows by `added`."""

    def prediction(growth: Floats) -> Floats:
        here = trials.on(trials.problem.points.take(np.array([point])))
        for each, value in sums.items():
            here.assuming(each, value + growth if each == total else value)
        return here.value(trials.problem.model.prediction)

    return np.broadcast_to(prediction(added) - prediction(np.zeros(1)), added.shape)
