"""Values for a kernel's arguments: their ranges, single trial values, and boxes of values.

A kernel is a function of distance that the quadrature must integrate. Its arguments are all else
that it depends on: estimates, columns, and the direction.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.geometry.trial_evaluation import TrialEvaluator
from spatialfit.language import expressions as e
from spatialfit.language.intervals import Interval
from spatialfit.language.pair_variables import PAIR_VARIABLES

DIRECTION = e.PairVariable("")  # the argument that every pair variable is a function of
_NEAR_ZERO = 1e-5  # of the upper bound: the least trial above a lower bound of 0


@dataclass(frozen=True, eq=False)
class ArgumentRange:
    """What an argument can be: one of the sorted `values` or, if `continuous`, anything between."""

    values: Floats
    continuous: bool = False

    def sample(self, quantiles: Floats) -> Floats:
        """A value for each quantile in [0, 1). They alternate between a log and a linear scale."""
        low, high = self.values[0], self.values[-1]
        samples: Floats = low + quantiles * (high - low)
        if low >= 0 and high > 0:
            least = low or _NEAR_ZERO * high
            samples[::2] = (least * (high / least) ** quantiles)[::2]
        if self.continuous:
            return samples.clip(low, high)
        rank = np.searchsorted(self.values, samples).clip(max=len(self.values) - 1)
        rank[1::2] = quantiles[1::2] * len(self.values)  # for a list, linear in the rank
        return np.asarray(self.values[rank])

    def cut(self, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        """The allowed values on either side of the middle, on a log scale if all are positive."""
        middle = np.sqrt(low) * np.sqrt(high) if self.values[0] > 0 else (low + high) / 2
        middle = middle.clip(low, high)
        if self.continuous:
            return middle, middle
        above = np.minimum(
            self.values.searchsorted(middle, "right"), self.values.searchsorted(high)
        )
        return np.maximum(self.values[np.maximum(above - 1, 0)], low), self.values[above]

    def share(self, low: Floats, high: Floats) -> Floats:
        """How much of the whole range lies from `low` to `high`, on the scale of `cut`."""
        scale = np.log if self.values[0] > 0 else np.positive
        whole = scale(self.values[-1]) - scale(self.values[0])
        return np.asarray((scale(high) - scale(low)) / (whole or 1))


@dataclass(frozen=True, eq=False)
class TrialValues:
    """`count` trials. For each argument, `values` has an array (count,)."""

    values: dict[e.Expr, Floats]
    count: int

    def take(self, which: slice | np.ndarray) -> TrialValues:
        count = len(np.arange(self.count)[which])
        return TrialValues({key: values[which] for key, values in self.values.items()}, count)

    def joined(self, other: TrialValues) -> TrialValues:
        """These trials, followed by the other's."""
        values = {key: np.r_[self.values[key], other.values[key]] for key in self.values}
        return TrialValues(values, self.count + other.count)

    def evaluate(self, expr: e.Expr, distance: Floats, direction: Floats | None = None) -> Floats:
        """The expression's values, as (trials, ...).

        `distance` is (trials, ...) or (1, ...). `direction` broadcasts against it, and replaces
        the trials' own directions.
        """
        other_axes = [1] * (distance.ndim - 1)
        given = {key: values.reshape(-1, *other_axes) for key, values in self.values.items()}
        given[e.Distance()] = distance
        if DIRECTION in given:
            direction = given[DIRECTION] if direction is None else direction
            for name, function in PAIR_VARIABLES.items():
                given[e.PairVariable(name)] = function(distance, direction)
        direction_shape = () if direction is None else direction.shape
        shape = np.broadcast_shapes((self.count, *other_axes), distance.shape, direction_shape)
        return np.broadcast_to(TrialEvaluator(given).value(expr), shape)


@dataclass(frozen=True, eq=False)
class ArgumentBoxes:
    """`count` boxes, in which each argument runs from `low` to `high`. The arrays are (count,)."""

    low: dict[e.Expr, Floats]
    high: dict[e.Expr, Floats]
    count: int

    @classmethod
    def at(cls, trials: TrialValues) -> ArgumentBoxes:
        """Boxes that are single points."""
        return cls(trials.values, trials.values, trials.count)

    @property
    def are_points(self) -> bool:
        return all(np.array_equal(self.low[key], self.high[key]) for key in self.low)

    @property
    def intervals(self) -> dict[e.Expr, Interval]:
        """Each argument's interval, as arrays (count, 1). A point has one array for both ends."""
        low = {key: values[:, None] for key, values in self.low.items()}
        if self.are_points:
            return {key: (values, values) for key, values in low.items()}
        return {key: (values, self.high[key][:, None]) for key, values in low.items()}

    def take(self, which: slice | np.ndarray) -> ArgumentBoxes:
        low, high = (TrialValues(ends, self.count).take(which) for ends in (self.low, self.high))
        return ArgumentBoxes(low.values, high.values, low.count)

    def centres(self, ranges: Mapping[e.Expr, ArgumentRange]) -> TrialValues:
        """An allowed value near the middle of each box."""
        values = {key: ranges[key].cut(self.low[key], self.high[key])[0] for key in self.low}
        return TrialValues(values, self.count)

    def halved(self, ranges: Mapping[e.Expr, ArgumentRange]) -> ArgumentBoxes:
        """Each box cut in two, across the argument of which it holds the largest share."""
        if not self.low:
            return self
        shares = np.array([ranges[key].share(self.low[key], self.high[key]) for key in self.low])
        widest, is_cut = shares.argmax(axis=0), shares.max(axis=0) > 0
        low, high = {}, {}
        for axis, key in enumerate(self.low):
            first, last, here = self.low[key], self.high[key], widest == axis
            below, above = ranges[key].cut(first, last)
            low[key] = np.concatenate([first, np.where(here, above, first)[is_cut]])
            high[key] = np.concatenate([np.where(here, below, last), last[is_cut]])
        return ArgumentBoxes(low, high, self.count + int(is_cut.sum()))
