"""The pricing step of column generation: find the columns that would improve a master solution.

The *dual* vector u is half the objective's negative gradient, and a column's *slope* is its product
with u. Pricing also estimates the dual bound that the checker would verify,

    base - 2 * (the most that each amplitude can make of its slopes, within its bounds),

so that the checker is asked only when it is likely to agree.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from spatialfit.arrays import Floats
from spatialfit.compiler.terms import Term
from spatialfit.proof.boxes import Box
from spatialfit.search.amplitudes import Amplitudes, ColumnKey, SideRows
from spatialfit.search.column_sets import PricingRequest
from spatialfit.search.master_problem import MasterSolution
from spatialfit.search.reduction import Reduced

_NO_SLOPE = {True: 1e-13, False: 1e-11}  # of a unit column, after one solve and after iterations


@dataclass(frozen=True, eq=False)
class Iterate:
    """A working set of `members` and its `master` solution.

    `vectors` (members, rows) are the signed unit columns, whose lengths were `scales`. The master
    problem took each to have a slope higher by `margin`. `value` is the true objective of its
    amounts.
    """

    members: list[ColumnKey]
    vectors: Floats
    scales: list[float]
    side: SideRows
    master: MasterSolution
    margin: float
    value: float


class Pricing:
    """The slopes of a box's columns against an iterate's dual vector.

    Attributes:
        entering: The columns that would improve the master solution.
        leading: The best members of terms that are held, to be kept even if they are unused.
        requests: What was asked of each column set, by its index and sign.
        multipliers: Those of the constraints, in the unit of the dual vector.
    """

    def __init__(
        self, reduced: Reduced, box: Box, amplitudes: Amplitudes, iterate: Iterate
    ) -> None:
        self._reduced, self._amplitudes, self._iterate = reduced, amplitudes, iterate
        master = iterate.master
        self._length, slopes = math.sqrt(master.dual @ master.dual), iterate.vectors @ master.dual
        used = master.amounts > 0
        self.multipliers, self._shifts, self._credit = amplitudes.multipliers(
            master.prices, iterate.side.rows[:, used], slopes[used] + iterate.margin
        )
        self._leaders = _leaders(iterate, slopes) if reduced.enclosed else {}
        self.entering: set[ColumnKey] = set()
        self.leading: set[ColumnKey] = set()
        self.requests: dict[tuple[int, int], PricingRequest] = {}
        self._steepest: dict[tuple[int, int], float] = {}
        for index, column_set in enumerate(reduced.column_sets):
            for sign in amplitudes.signs(index):
                self.requests[index, sign] = request = self._request(index, sign)
                self._steepest[index, sign], places = column_set.price(box, request)
                self.entering.update([(index, place, sign) for place in places])
        self.entering.difference_update(iterate.members)

    def estimate(self) -> tuple[float, float]:
        """The dual bound, and the multiple of the dual vector and multipliers that gives it."""
        master, gain = self._iterate.master, self._credit
        for amplitude, sets in self._amplitudes.sets.items():
            gains = []
            for sign, (least, most) in self._amplitudes.sizes[amplitude].items():
                slope = sum([self._steepest[index, sign] for index in sets])
                size = most if slope > 0 else least
                gains.append(size * slope if size else 0.0)
            gain += max(gains)
        if not math.isfinite(gain) or not self._length:
            return 0.0, 1.0
        if not self._reduced.misfit.criterion.quadratic:
            return master.base - 2 * gain, 1.0
        along = max(float(master.dual @ self._reduced.misfit.measured) - gain, 0.0)
        return (along / self._length) ** 2, along / self._length**2 or 1.0

    def targets(self, aim: float) -> dict[tuple[Term, int], float]:
        """`Certificate.targets`: the slopes that the checker must show for the bound `aim`."""
        (estimate, multiple), column_sets = self.estimate(), self._reduced.column_sets
        spare = max(estimate + self._reduced.constant - aim, 0.0) / (2 * len(column_sets))
        targets = {}
        for (index, sign), request in self.requests.items():
            level, steepest = request.level, self._steepest[index, sign]
            if math.isfinite(steepest) and request.capped:
                level = steepest if request.held else max(steepest, 0.0)
                level += spare / (self._amplitudes.signs(index)[sign][1] or 1e-300)
            if term := column_sets[index].term:
                targets[term, sign] = -2 * multiple * (level + sign * request.shift)
        return targets

    def _request(self, index: int, sign: int) -> PricingRequest:
        reduced, iterate = self._reduced, self._iterate
        amplitude = reduced.column_sets[index].amplitude
        sets, (least, most) = self._amplitudes.sets[amplitude], self._amplitudes.signs(index)[sign]
        dual = iterate.master.dual if sign > 0 else -reduced.negated(iterate.master.dual)
        shift = self._shifts.item(amplitude) if index == sets[0] else 0.0
        rounding = _NO_SLOPE[reduced.misfit.criterion.quadratic] * self._length
        held = len(sets) > 1 or least > 0
        request = PricingRequest(dual, rounding, sign, shift, held, most < math.inf)
        if self._leaders:
            # The terms share half of what the margin costs; a bounded amplitude can spend its part.
            spare = iterate.margin * iterate.master.amounts.sum() / (2 * len(reduced.column_sets))
            slope, leader = self._leaders.get((index, sign), (0.0, None))
            request.margin = iterate.margin
            request.allowance = spare / (most or 1e-300) / len(sets)
            request.level = slope - sign * shift + request.allowance
            if not held:
                request.level = max(request.level if request.capped else 0.0, request.allowance)
                request.level -= _NO_SLOPE[False] * abs(shift)
            elif leader:
                self.leading.add(leader)
        return request


def _leaders(
    iterate: Iterate, slopes: Floats
) -> dict[tuple[int, int], tuple[float, ColumnKey | None]]:
    """For each column set and sign, a little more than the highest slope, and its member."""
    heights = ((slopes + iterate.margin / 4) * iterate.scales).tolist()
    return {(x[0], x[2]): (slope, x) for slope, x in sorted(zip(heights, iterate.members))}
