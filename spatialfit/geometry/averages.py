"""A `mean` needs something to average at every point, whatever the estimates."""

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
from spatialfit.geometry.query import Survey
from spatialfit.geometry.selection import Selection
from spatialfit.geometry.trials import AtValues
from spatialfit.language import expressions as e

_MOST_ESTIMATES = 4  # in a weight, whose bounds are tried in all 16 combinations
_NEAR_ZERO = 1e-3  # of the upper bound: tried for a lower bound of 0, which no search starts at
_HALVINGS = 40  # of the bounds, far more than the four digits that are shown need
_Corner = dict[str, float]


def leave_out_empty(
    survey: Survey,
    layers: Mapping[str, Layer],
    pairs: Mapping[e.Neighbourhood, Pairs],
    chosen: Selection,
) -> None:
    """Leave out the points of the first mean that has any with no weight at all."""
    points = Rows.of(survey.points)
    for weights, needed in _divisors(survey.model.prediction, points, np.ones(len(points), bool)):
        trial = _Trial(survey, weights, pairs[weights.over], needed)
        corners = list(trial.corners())
        empty = [trial.empty(corner) for corner in corners]
        if (always := np.all(empty, axis=0)).any():
            chosen.drop_empty(np.flatnonzero(always), weights)
            return
        for corner, own in zip(corners, empty):
            if own.any() and survey.values is None:
                raise trial.error(corner, merged=layers[weights.over.table].dimension > 0)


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


@dataclass(frozen=True, eq=False)
class _Trial:
    """A mean's weights at chosen values of their estimates, the same for all levels."""

    survey: Survey
    weights: e.Sum
    pairs: Pairs
    needed: Mask

    def corners(self) -> Iterator[_Corner]:
        names = sorted(self.weights.estimates)
        ends = []
        for estimate in (self.survey.estimates[name] for name in names):
            low, high = estimate.ends()
            ends.append((low if low or estimate.grid_size else _NEAR_ZERO * high, high))
        for corner in itertools.product(*ends) if len(names) <= _MOST_ESTIMATES else zip(*ends):
            yield dict(zip(names, corner))

    def empty(self, corner: _Corner) -> Mask:
        given: dict[e.Expr, Floats] = {ref: np.array(corner[ref.name]) for ref in self.weights.refs}
        each = AtValues(given, self.pairs).value(self.weights.summand)
        counting = self.pairs.point[np.broadcast_to(each != 0, len(self.pairs))]
        return np.asarray(self.needed & (np.bincount(counting, minlength=len(self.needed)) == 0))

    def error(self, corner: _Corner, merged: bool) -> DataError:
        """Merged pairs are at true distances only as far as an estimate's grid can tell."""
        points, empty, radius = self.survey.points, self.empty(corner), self.weights.over.radius
        remedy = "Narrow the bounds, so that some object near each point has a weight."
        for name, low in corner.items():
            estimate = self.survey.estimates[name]
            if self.empty(corner | {name: (high := estimate.ends()[1])}).any():
                continue
            for _ in range(_HALVINGS):
                middle = (low + high) / 2
                low, high = (
                    (middle, high) if self.empty(corner | {name: middle}).any() else (low, middle)
                )
            least = _rounded_up(high)
            start = next((value for value in estimate.grid() if value >= high), least)
            what = "radius" if isinstance(radius, e.Ref) and radius.name == name else "value"
            remedy = f"The least {what} that works is {start if merged else least:g}: "
            remedy += f"let '{name}' start at {start:g}."
        values = ", ".join(f"{name} = {value:g}" for name, value in corner.items())
        return DataError(
            f"with {values}, this mean has nothing to average at "
            f"{counted(int(empty.sum()), 'point')} ({points.origin}, {points.rows_text(empty)})",
            self.weights.span,
            remedy,
        )


def _rounded_up(value: float) -> float:
    """To four significant digits."""
    if value <= 0:
        return 0.0
    unit = 10.0 ** (math.floor(math.log10(value)) - 3)
    return math.ceil(value / unit - 1e-10) * unit
