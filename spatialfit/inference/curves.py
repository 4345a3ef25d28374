"""Influence curves: what one typical object adds to the prediction, by its distance."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.compiler.evaluation import Evaluator
from spatialfit.compiler.problem import Problem
from spatialfit.data.rows import Rows
from spatialfit.language import expressions as e
from spatialfit.language.printing import show

_STEPS = 100
_MOST_CURVES = 24  # of one sum: those with most pairs


@dataclass(frozen=True, eq=False)
class Curve:
    """`lower` and `upper` are pointwise bootstrap limits, if there was a bootstrap."""

    table: str
    label: str
    pairs: int
    distance: Floats
    influence: Floats
    lower: Floats | None = None
    upper: Floats | None = None


def influence_curves(
    problem: Problem, values: Floats, resamples: Floats | None, level: float
) -> list[Curve]:
    """A curve for each sum and level, over the distances at which that level was seen."""
    curves, sums = [], problem.model.sums
    fitted = problem.predict(values)
    typical = int(np.argsort(fitted)[len(fitted) // 2])
    for number, total in enumerate(sums, 1):
        pairs = problem.dataset.pairs[total.over]
        keys = _keys(total)
        name = total.over.table if len(sums) == 1 else f"{total.over.table} (sum {number})"
        for label, members in _levels(pairs, keys):
            probe = _probe(problem, total, pairs.take(members))
            # One point for all levels keeps a nonlinear model's curves comparable.
            own = any(problem.model.points.name in key.inputs for key in keys)
            point = int(probe.index[problem.model.points.name][0]) if own else typical
            assert probe.distance is not None
            influence = _effect(problem, total, probe, point, values)
            curve = Curve(name, label or name, len(members), probe.distance, influence)
            if resamples is not None:
                drawn = [_effect(problem, total, probe, point, each) for each in resamples]
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")  # a level that no resample informs stays NaN
                    lower, upper = np.nanquantile(drawn, [(1 - level) / 2, (1 + level) / 2], axis=0)
                curve = replace(curve, lower=lower, upper=upper)
            curves.append(curve)
    return curves


def _keys(total: e.Sum) -> list[e.Expr]:
    """What tells one curve from another: `per` columns, and comparisons of labels."""
    nodes = list(total.summand.walk())
    keys: list[e.Expr] = [c for node in nodes if isinstance(node, e.Ref) for c in node.per]
    keys += [node for node in nodes if isinstance(node, e.Same)]
    lookups: list[e.Expr] = [node.column for node in nodes if isinstance(node, e.Lookup)]
    return list(dict.fromkeys(keys or lookups))


def _levels(pairs: Rows, keys: list[e.Expr]) -> list[tuple[str, Ints]]:
    if not keys or not len(pairs):
        return [("", np.arange(len(pairs)))] if len(pairs) else []
    codes = [pairs.codes(k) if isinstance(k, e.Column) else pairs.value(k) == 1 for k in keys]
    levels, which, counts = np.unique(
        np.array(codes).T, axis=0, return_inverse=True, return_counts=True
    )

    def word(key: e.Expr, code: int) -> str:
        if isinstance(key, e.Column):
            return pairs.names(key)[code] if code >= 0 else "(missing)"
        return show(key if code else e.call("not", key))

    return [
        (", ".join(map(word, keys, levels[i].tolist())), np.flatnonzero(which.ravel() == i))
        for i in sorted(np.argsort(-counts, kind="stable")[:_MOST_CURVES])
    ]


def _probe(problem: Problem, total: e.Sum, pairs: Rows) -> Rows:
    """The pair nearest the median in every column that the sum computes with, at many distances."""
    assert pairs.distance is not None
    oddness = np.zeros(len(pairs))
    for column in (node for node in total.summand.walk() if isinstance(node, e.Column)):
        if np.isfinite(numbers := pairs.value(column)).all() and numbers.std():
            oddness += np.abs(numbers - np.median(numbers)) / numbers.std()
    probe = pairs.take(np.full(_STEPS, oddness.argmin()))
    nearest, farthest = np.quantile(pairs.distance, 0.002), pairs.distance.max()
    radius = total.over.radius
    if radius is not None and radius.is_data:
        farthest = min(farthest, probe.value(radius)[0])
    distance = np.linspace(min(nearest, farthest), farthest, _STEPS)
    return Rows(probe.tables, probe.index, distance, probe.slack)


def _effect(problem: Problem, total: e.Sum, probe: Rows, point: int, values: Floats) -> Floats:
    """The change of the prediction at a point when the probe's object joins its neighbours."""
    parameters, pairs = problem.parameters, problem.dataset.pairs
    added = Evaluator(parameters, pairs, probe, values).value(total.summand)
    here = Evaluator(
        parameters, pairs, problem.points.take(np.array([point])), np.nan_to_num(values)
    )
    before, present = here.value(problem.model.prediction), here.value(total)
    after = here.on(here.rows).assuming(total, present + added).value(problem.model.prediction)
    change = np.broadcast_to(after - before, _STEPS)
    return np.where(np.isfinite(change), change, np.nan)
