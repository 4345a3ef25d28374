"""Choose how to provide for each slope's deviation between the corners of a box, and at what cost.

There are three ways:

- An amplitude of one sign that is far from its other bound gets a *margin*: the corners are solved
  so that its slope is that far on the safe side. This costs the margin times the amplitude.
- One of either sign that is far from its bounds has its slope *cancelled* by the checker, if the
  columns are independent all over the box. This costs a little more than the amplitude.
- For any other the deviation is *charged* at the amplitude's bound.
"""

from __future__ import annotations

from collections import Counter

import numpy as np

from spatialfit.arrays import Floats, Ints, Mask
from spatialfit.proof.boxes import Box
from spatialfit.proof.checker import Checker
from spatialfit.search.corner_columns import CornerColumns
from spatialfit.search.directions import Directions

UNBOUNDED = 1e100  # stands for the bound of an amplitude that has none
_CHARGED_SHARE = 0.4  # of a box's room, which may go on deviations that could have been cancelled
_NEAR_LIMIT = 0.25  # of an amplitude's bound: from here a margin would cost as much as a charge


class Provision:
    """The choice for some boxes that have the bounds of `box`. Arrays are (boxes, k).

    Attributes:
        sign: (k,). The only sign in which an amplitude can be large, or 0 if there are two.
        has_margin, may_cancel: Which amplitudes get a margin, and which may be cancelled.
        cancel: Those that are to be. `directions` has their `Certificate.directions`, by box.
        is_relative: Those whose columns can be scaled at will, as only their cone matters.
        sizes: (boxes, corners, k). The unit of each deviation: the length of such a column, and
            otherwise the greatest length in the box.
        largest: Each amplitude's greatest size at the corners.
        parts: The same times the length of its column.
        rates: What a unit of deviation costs, as an amplitude.
    """

    def __init__(self, checker: Checker, box: Box, amplitudes: Floats, lengths: Floats) -> None:
        """`amplitudes` and their columns' `lengths` are (boxes, corners, k)."""
        self._checker, lower, upper = checker, box.lower, box.upper
        self.sign = np.where(lower >= 0, 1, np.where(upper <= 0, -1, 0))
        self.sign += (self.sign == 0) * (np.isinf(upper).astype(int) - np.isinf(lower))
        self._limit, self.largest = np.maximum(-lower, upper), np.abs(amplitudes).max(axis=1)
        self.parts = (np.abs(amplitudes) * lengths).max(axis=1)
        is_far, terms = self.largest < _NEAR_LIMIT * self._limit, Counter(checker.slots.values())
        self.has_margin = is_far & (self.sign != 0)
        self.rates = np.where(self.has_margin, self.largest, np.minimum(self._limit, UNBOUNDED))

        self.varies: Mask = np.isin(np.arange(len(lower)), list(terms))
        is_unbounded = np.isinf(lower) & np.isinf(upper)
        self.may_cancel = is_far & (self.sign == 0) & (self.varies | is_unbounded)
        self.cancel = np.tile(is_unbounded & ~self.varies, (len(amplitudes), 1))
        self.directions: dict[int, Floats] = {}

        is_alone = [terms[slot] == 1 for slot in range(len(lower))]
        is_cone = is_alone & ~checker.fixed.values[0].any(axis=1) & ((lower == 0) | (upper == 0))
        self.is_relative = self.has_margin & is_cone & ~checker.constraints.matrix.any(axis=0)
        longest = lengths.max(axis=1, keepdims=True)
        sizes = np.where(self.is_relative[:, None], lengths, longest)
        self.sizes = np.maximum(sizes, 1e-12 * longest + 1e-140)

    def costs(self, boxes: Ints, amplitudes: Floats, deviations: Floats) -> Floats:
        """What providing for `deviations` takes from the objective at the corners of these boxes,
        which have these `amplitudes`. It is (boxes, corners)."""
        rates = np.where(self.has_margin[boxes, None], np.abs(amplitudes), self.rates[boxes, None])
        return np.asarray((rates * deviations[:, None] * self.sizes[boxes]).sum(axis=2))

    def least_rates(self, boxes: Ints) -> Floats:
        """The `rates` if all that may be cancelled were, at no extra cost."""
        return np.where(self.may_cancel[boxes], self.largest[boxes], self.rates[boxes])

    def plan_cancelling(
        self,
        boxes: Ints,
        columns: CornerColumns,
        corners: Ints,
        curvature: Floats,
        deviations: Floats,
        room: Floats,
    ) -> None:
        """Plan for these boxes. `corners` and `curvature` are as in `Directions`.

        Fewer columns are more easily shown to be independent. So the cheapest are charged, for as
        long as that takes a modest share of each box's `room`.
        """
        slopes = deviations * ~self.has_margin[boxes] * self.sizes[boxes, 0] + 1e-140
        charges = np.where(self.may_cancel[boxes], slopes * self._limit, 0.0)
        cheaper = np.where(charges[:, None] <= charges[..., None], charges[:, None], 0.0)
        wanted = self.may_cancel[boxes] & ~(cheaper.sum(axis=2) < _CHARGED_SHARE * room[:, None])
        directions = Directions(
            columns, corners, curvature, wanted & ~self._checker.redundant, self._limit
        )
        corrections, shifts = directions.corrections(slopes)
        cancel = np.isfinite(corrections).all(axis=1, keepdims=True) & directions.cancel
        with np.errstate(all="ignore"):
            # The costs of all the corrections are put on the cancelled slopes, in proportion.
            shifts = np.where(cancel | ~self.varies, 0.0, shifts * np.fmin(self._limit, UNBOUNDED))
            shifts = np.where(self.has_margin[boxes], 0.0, shifts)
            largest = self.largest[boxes] * cancel
            growth = (corrections * largest + shifts).sum(axis=1) / (slopes * largest).sum(axis=1)
        rates = np.where(cancel, largest * growth[:, None], self._limit)
        self.rates[boxes] = np.where(
            self.may_cancel[boxes], np.fmin(rates, UNBOUNDED), self.rates[boxes]
        )
        self.cancel[boxes] = cancel | (self.cancel[boxes] & ~self.varies)
        self.directions.update(zip(boxes.tolist(), directions.rows))
