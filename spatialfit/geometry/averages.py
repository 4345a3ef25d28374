"""A `mean` needs something to average at every point, whatever the estimates."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping

import numpy as np

from spatialfit.arrays import Floats, Mask
from spatialfit.data.rows import Rows
from spatialfit.errors import DataError, counted
from spatialfit.geometry.neighbours import nth_distance
from spatialfit.geometry.pairs import Pairs
from spatialfit.geometry.query import Survey
from spatialfit.geometry.selection import Selection
from spatialfit.geometry.trials import AtValues
from spatialfit.language import expressions as e
from spatialfit.language.model import Estimate

_MOST_ESTIMATES = 4  # in a weight, whose bounds are tried in all 16 combinations


def leave_out_empty(
    survey: Survey, pairs: Mapping[e.Neighbourhood, Pairs], chosen: Selection
) -> None:
    """Leave out the points of the first mean that has any with no weight at all."""
    points = Rows.of(survey.points)
    for weights, needed in _divisors(survey.model.prediction, points, np.ones(len(points), bool)):
        own = pairs[weights.over]
        empty = [needed & (total == 0) for total in _totals(survey, weights, own)]
        always, sometimes = np.all(empty, axis=0), np.any(empty, axis=0)
        if always.any():
            chosen.drop_empty(np.flatnonzero(always), weights)
            return
        if sometimes.any() and survey.values is None:
            raise _too_narrow(survey, weights, own, sometimes)


def _divisors(expr: e.Expr, points: Rows, needed: Mask) -> Iterator[tuple[e.Sum, Mask]]:
    """Each mean's weights, and the points that need it. An `if` on a sum is the user's guard."""
    if isinstance(expr, e.Sum):
        if expr.over.word == "weights":
            yield expr, needed
    elif isinstance(expr, e.If):
        yield from _divisors(expr.condition, points, needed)
        if expr.condition.is_data:
            holds = points.value(expr.condition) != 0
            yield from _divisors(expr.then, points, needed & holds)
            yield from _divisors(expr.otherwise, points, needed & ~holds)
    elif expr.has_sum:
        for child in expr.children:
            yield from _divisors(child, points, needed)


def _totals(survey: Survey, weights: e.Sum, pairs: Pairs) -> Iterator[Floats]:
    """Each point's total weight, with the estimates at each corner of their bounds."""
    names = sorted(weights.estimates)
    ends = [survey.estimates[name].ends() for name in names]
    corners = itertools.product(*ends) if len(names) <= _MOST_ESTIMATES else zip(*ends)
    for corner in corners:
        given: dict[e.Expr, Floats] = {
            ref: np.array(corner[names.index(ref.name)]) for ref in weights.refs
        }
        each = np.broadcast_to(AtValues(given, pairs).value(weights.summand), len(pairs))
        yield np.bincount(pairs.point, np.abs(each), len(survey.points)).astype(float)


def _too_narrow(survey: Survey, weights: e.Sum, pairs: Pairs, empty: Mask) -> DataError:
    points, radius = survey.points, weights.over.radius
    counting = pairs if pairs.measure is None else pairs.take(pairs.measure != 0)
    least = float(nth_distance(counting, 1)[empty].max())
    least = _rounded_up(least - pairs.slack)
    names = " or ".join(f"'{name}'" for name in sorted(weights.estimates))
    remedy = f"The least radius that works is {least:g}. Narrow the bounds of {names} to suit it."
    if isinstance(radius, e.Ref) and weights.estimates == {radius.name}:
        least = _allowed(survey.estimates[radius.name], least)
        remedy = f"The least radius that works is {least:g}: let '{radius.name}' start there."
    return DataError(
        f"for some values of {names}, this mean has nothing to average at "
        f"{counted(int(empty.sum()), 'point')} ({points.origin}, {points.rows_text(empty)})",
        weights.span,
        remedy,
    )


def _rounded_up(value: float) -> float:
    """To four significant digits."""
    if value <= 0:
        return 0.0
    unit = 10.0 ** (math.floor(math.log10(value)) - 3)
    return math.ceil(value / unit - 1e-10) * unit


def _allowed(estimate: Estimate, least: float) -> float:
    return next((value for value in estimate.grid() if value >= least), least)
