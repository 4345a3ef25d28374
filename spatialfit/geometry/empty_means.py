"""Find the points at which a `mean` would divide by zero, because no object has a weight.

The weights may depend on estimates, so they are tried at the corners of the estimates' bounds.
A point that has no weight at any corner is left out. One that has none at only some corners is an
error, since the points of a fit must not change with its estimates.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from spatialfit.arrays import Floats, Mask
from spatialfit.data.rows import Rows
from spatialfit.errors import DataError, counted
from spatialfit.geometry.kinds.base import Layer
from spatialfit.geometry.pairs import Pairs
from spatialfit.geometry.query import PairingContext
from spatialfit.geometry.selection import PointSelection
from spatialfit.geometry.trial_evaluation import TrialEvaluator
from spatialfit.language import expressions as e

_MOST_ESTIMATES = 4  # in a weight, whose bounds are tried in all 16 combinations
_NEAR_ZERO = 1e-3  # of the upper bound: tried for a lower bound of 0, which no search starts at
_BISECTIONS = 40  # far more than the four digits that are shown need
_Corner = dict[str, float]  # the lower or the upper bound of each estimate, by name


def drop_empty_means(
    context: PairingContext,
    layers: Mapping[str, Layer],
    pairs: Mapping[e.Neighbourhood, Pairs],
    selection: PointSelection,
) -> None:
    """Drop from `selection` the points at which a mean never has anything to average.

    It stops at the first mean that has such points, because the rest must then be paired again.
    Raises DataError if a mean is empty for only some values of its estimates.
    """
    points = Rows.of(context.points)
    everywhere = np.ones(len(points), dtype=bool)
    for total, needed in _sums_of_weights(context.model.modelled, points, everywhere):
        weights = _MeanWeights(context, total, pairs[total.over], needed)
        corners = list(weights.corners())
        empty_by_corner = [weights.empty_at(corner) for corner in corners]
        always_empty = np.all(empty_by_corner, axis=0)
        if always_empty.any():
            selection.drop_empty(np.flatnonzero(always_empty), total)
            return
        for corner, empty in zip(corners, empty_by_corner):
            if empty.any() and context.values is None:
                raise weights.error(corner, merged=layers[total.over.table].integrates(total.over))


def _sums_of_weights(expr: e.Expr, points: Rows, needed: Mask) -> Iterator[tuple[e.Sum, Mask]]:
    """The denominator of each mean in `expr`, and the points at which it is evaluated.

    The branches of an `if` that depends on a sum or an estimate are skipped: that is how a user
    guards against an empty mean.
    """
    if isinstance(expr, e.Sum):
        if expr.over.word == "weights":
            yield expr, needed
    elif isinstance(expr, e.If):
        yield from _sums_of_weights(expr.condition, points, needed)
        if expr.condition.is_data:
            holds = points.value(expr.condition) != 0
            yield from _sums_of_weights(expr.then, points, needed & holds)
            yield from _sums_of_weights(expr.otherwise, points, needed & ~holds)
    elif expr.has_sum:
        for child in expr.children:
            yield from _sums_of_weights(child, points, needed)


@dataclass(frozen=True, eq=False)
class _MeanWeights:
    """The denominator `total` of one mean, with its `pairs` and the points that have `needed` it.

    A trial value of an estimate holds for all of its levels.
    """

    context: PairingContext
    total: e.Sum
    pairs: Pairs
    needed: Mask

    def corners(self) -> Iterator[_Corner]:
        """Every combination of bounds; with many estimates, just all lower and all upper."""
        names = sorted(self.total.estimates)
        bounds = []
        for name in names:
            estimate = self.context.estimates[name]
            low, high = estimate.ends()
            if low == 0 and not estimate.grid_size:
                low = _NEAR_ZERO * high
            bounds.append((low, high))
        corners = itertools.product(*bounds) if len(names) <= _MOST_ESTIMATES else zip(*bounds)
        for corner in corners:
            yield dict(zip(names, corner))

    def empty_at(self, corner: _Corner) -> Mask:
        """The points that need the mean, and whose weights are all 0 at these estimates."""
        given: dict[e.Expr, Floats] = {ref: np.array(corner[ref.name]) for ref in self.total.refs}
        weights = TrialEvaluator(given, self.pairs).value(self.total.summand)
        weighted_points = self.pairs.point[np.broadcast_to(weights != 0, len(self.pairs))]
        counts = np.bincount(weighted_points, minlength=len(self.needed))
        return np.asarray(self.needed & (counts == 0))

    def error(self, corner: _Corner, merged: bool) -> DataError:
        """The error for a mean that is empty at `corner`, with a lower bound that would mend it.

        `merged` pairs are quadrature nodes, which give true distances only to within a step of the
        estimate's grid. For them the value that is named is one of the grid's.
        """
        points, radius = self.context.points, self.total.over.radius
        remedy = "Narrow the bounds, so that some object near each point has a weight."
        for name in corner:
            threshold = self._least_working_value(corner, name)
            if threshold is None:
                continue
            least = _rounded_up(threshold)
            grid = self.context.estimates[name].grid()
            start = next((value for value in grid if value >= threshold), least)
            what = "radius" if isinstance(radius, e.Ref) and radius.name == name else "value"
            remedy = f"The least {what} that works is {start if merged else least:g}: "
            remedy += f"let '{name}' start at {start:g}."
        empty = self.empty_at(corner)
        values = ", ".join(f"{name} = {value:g}" for name, value in corner.items())
        return DataError(
            f"with {values}, this mean has nothing to average at "
            f"{counted(int(empty.sum()), 'point')} ({points.origin}, {points.rows_text(empty)})",
            self.total.span,
            remedy,
        )

    def _least_working_value(self, corner: _Corner, name: str) -> float | None:
        """How far one estimate must rise for no mean to be empty; None if its bound is too low.

        The test answers only yes or no, so bisection is as fast as any root finder.
        """
        low, high = corner[name], self.context.estimates[name].ends()[1]
        if self.empty_at(corner | {name: high}).any():
            return None
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            if self.empty_at(corner | {name: middle}).any():
                low = middle
            else:
                high = middle
        return high


def _rounded_up(value: float) -> float:
    """Round up to four significant digits."""
    if value <= 0:
        return 0.0
    unit = 10.0 ** (math.floor(math.log10(value)) - 3)
    return math.ceil(value / unit - 1e-10) * unit
