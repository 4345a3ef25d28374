"""What a family may need to know of how its responses were recorded: groups of rows, and limits.

There are n rows and g groups.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spatialfit.arrays import Floats, Ints, Mask


@dataclass(frozen=True, eq=False)
class Groups:
    """A partition of the rows. `codes`, (n,), numbers the groups from 0, and skips no number."""

    codes: Ints

    @cached_property
    def sizes(self) -> Ints:
        """The number of rows in each group, (g,)."""
        return np.bincount(self.codes)

    @cached_property
    def order(self) -> Ints:
        """The rows, (n,), sorted by group and otherwise in their own order."""
        return np.argsort(self.codes, kind="stable")

    @cached_property
    def _starts(self) -> Ints:
        return np.cumsum(self.sizes) - self.sizes

    @cached_property
    def first(self) -> Ints:
        """The first row of each group, (g,)."""
        return self.order[self._starts]

    def total(self, values: Floats) -> Floats:
        """The sums, (g, ...), of values that are (n, ...), or one for all the rows."""
        if np.ndim(values) > 1:
            return np.add.reduceat(values[self.order], self._starts)
        weights = np.broadcast_to(values, len(self.codes))
        return np.bincount(self.codes, weights).astype(float, copy=False)

    def totals_by_row(self, values: Floats) -> Floats:
        """For values (..., n), the sum over each row's group, (..., n)."""
        totals = np.add.reduceat(values.take(self.order, axis=-1), self._starts, axis=-1)
        return totals.take(self.codes, axis=-1)

    def largest_by_row(self, values: Floats) -> Floats:
        """The same for the maximum."""
        largest = np.maximum.reduceat(values.take(self.order, axis=-1), self._starts, axis=-1)
        return largest.take(self.codes, axis=-1)

    def mean(self, values: Floats) -> Floats:
        """The means, (g,), of (n,) values."""
        return self.total(values) / self.sizes

    def shares(self, totals: Floats) -> Floats:
        """Each row's equal share, (n,), of its group's entry in `totals`, (g,)."""
        return np.asarray(totals / self.sizes)[self.codes]

    def largest(self, values: Floats) -> Floats:
        """The maxima, (g,), of (n,) values."""
        return np.maximum.reduceat(values[self.order], self._starts)

    def differs(self, values: Floats, tolerance: float = 0.0) -> Mask:
        """The rows, (n,), that differ from their group's first by more than a relative error."""
        values = np.broadcast_to(values, len(self.codes))
        first = values[self.first][self.codes]
        with np.errstate(invalid="ignore"):
            allowed = tolerance * np.minimum(np.abs(values), np.abs(first))
            return np.asarray(np.abs(values - first) > allowed)


@dataclass(frozen=True, eq=False)
class DetectionLimits:
    """The range in which each row's response could be measured. Both ends are (n,), or infinite.

    A response at an end is censored: the true value lies there or beyond.
    """

    lower: Floats
    upper: Floats

    @classmethod
    def of(cls, values: Floats, sides: Floats) -> DetectionLimits:
        """The limits of recorded `values`. `sides` is -1 for a cell like <0.35, 1 for >200, or 0.

        A measured value does not tell its limits. It gets the nearest that other rows have on each
        side of it. That choice affects simulated responses, and not the likelihood.
        """

        def lower_limits(values: Floats, is_limit: Mask) -> Floats:
            known = np.append(-np.inf, np.unique(values[is_limit]))
            return np.where(is_limit, values, known[np.searchsorted(known, values) - 1])

        return cls(lower_limits(values, sides < 0), -lower_limits(-values, sides > 0))

    def sides(self, measured: Floats) -> Floats:
        """-1 where a response is at or below its lower limit, 1 likewise above, and else 0."""
        return np.asarray((measured >= self.upper) * 1.0 - (measured <= self.lower))


@dataclass(frozen=True, eq=False)
class Sample:
    """The recorded `response`, (n,), with its `groups` and `limits` if the model has them."""

    response: Floats
    groups: Groups | None = None
    limits: DetectionLimits | None = None
