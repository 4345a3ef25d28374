"""The bound that a dual vector gives, over every column of a box: step 3 of docs/method.md.

    minimum >= base - 2 * (prices @ limits + the most that each amplitude can make of its slopes)

Once no column improves the combination, what is left of the slopes is rounding, which an unbounded
amplitude would multiply without end. Only then is a term taken to be at most `_REACH` times longer
than the data or the combination.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.proof.amplitudes import Amplitudes, ColumnKey
from spatialfit.proof.boxes import Box
from spatialfit.proof.column_sets import Pricing, PricingRequest
from spatialfit.proof.dual_solution import MasterSolution, SideRows
from spatialfit.proof.reduction import Reduced

_REACH = 1e3  # times rounding, it still leaves a bound 100 times finer than the gap
_ROUNDING = {True: 1e-13, False: 1e-11}  # of a slope, after one solve and after iterations


@dataclass(frozen=True, eq=False)
class Iterate:
    """A working set and its best combination. `vectors` are its signed unit columns, of these
    `scales`.

    They were combined as if each unit of length had a slope higher by `margin`. `value` is the
    objective of the combination as it really is.
    """

    members: list[ColumnKey]
    vectors: Floats
    scales: list[float]
    side: SideRows
    master: MasterSolution
    margin: float
    value: float


class DualBound:
    """The slopes of a box's columns against a trial's dual vector.

    `entering` would improve the combination. `leading` are the best members of terms that are held,
    to be kept even if unused. A range's column set gives no bound unless asked to `certify`, which
    costs far more.
    """

    def __init__(
        self, reduced: Reduced, box: Box, amplitudes: Amplitudes, iterate: Iterate, certify: bool
    ) -> None:
        self._reduced, self._amplitudes, self._trial = reduced, amplitudes, iterate
        master = iterate.master
        self._length, slopes = math.sqrt(master.dual @ master.dual), iterate.vectors @ master.dual
        used = master.amounts > 0
        self._shifts, self._credit = amplitudes.charges(
            master.prices, iterate.side.rows[:, used], slopes[used] + iterate.margin
        )
        self._leaders = _leaders(iterate, slopes) if reduced.enclosed else {}
        self.entering: set[ColumnKey] = set()
        self.leading: set[ColumnKey] = set()
        self._pricings: dict[tuple[int, int], Pricing] = {}
        for index, column_set in enumerate(reduced.column_sets):
            for sign in amplitudes.signs(index):
                price = column_set.price(box, self._request(index, sign, certify))
                self._pricings[index, sign] = price
                self.entering.update([(index, place, sign) for place in price.entering])
        self.entering.difference_update(iterate.members)

    def bound(self, settled: bool) -> float:
        """If the combination is `settled`, the slopes that remain are taken as rounding."""
        reduced, master, length = self._reduced, self._trial.master, self._length
        reach = self._reach() if settled or reduced.free.size else 0.0
        gain = self._credit + reach * float(np.abs(master.dual @ reduced.free).sum())
        for terms, sizes in zip(self._amplitudes.terms, self._amplitudes.sizes):
            gain += max(
                self._gain([self._pricings[index, sign] for index in terms], *size, reach * settled)
                for sign, size in sizes.items()
            )
            if not math.isfinite(gain):
                return 0.0
        if not reduced.misfit.criterion.quadratic:
            return master.base - 2 * gain
        # The best multiple of the dual vector and the prices gives the square of this ratio.
        along = float(master.dual @ reduced.misfit.measured) - reduced.target_error * length
        return (max(along - gain, 0) / length) ** 2 if length else 0.0

    def _request(self, index: int, sign: int, certify: bool) -> PricingRequest:
        reduced, iterate = self._reduced, self._trial
        amplitude = reduced.column_sets[index].amplitude
        terms, (least, most) = (
            self._amplitudes.terms[amplitude],
            self._amplitudes.signs(index)[sign],
        )
        dual = iterate.master.dual if sign > 0 else -reduced.negated(iterate.master.dual)
        shift = self._shifts.item(amplitude) if index == terms[0] else 0.0
        rounding = _ROUNDING[reduced.misfit.criterion.quadratic] * self._length
        held = len(terms) > 1 or least > 0
        request = PricingRequest(dual, self._length, rounding, sign, shift, held, most < math.inf)
        if self._leaders:
            # The terms share half of what the margin costs; a bounded amplitude can spend its part.
            spare = iterate.margin * iterate.master.amounts.sum() / (2 * len(reduced.column_sets))
            slope, leader = self._leaders.get((index, sign), (0.0, None))
            request.margin, request.certify = iterate.margin, certify
            request.allowance = spare / (most or 1e-300) / len(terms)
            request.level = slope - sign * shift + request.allowance
            if not held:
                request.level = max(request.level if request.capped else 0.0, request.allowance)
            elif leader:
                self.leading.add(leader)
        return request

    def _gain(self, pricings: list[Pricing], least: float, most: float, reach: float) -> float:
        """The most that an amplitude of this size can make of its slopes, within any `reach`."""
        total: float = sum([price.slopes.max().item() for price in pricings])
        if total <= 0 or most == 0:
            return least * total if least else 0.0
        if not reach or math.isnan(total):
            return most * total if total < math.inf else math.inf
        amplitudes, iterate = self._amplitudes, self._trial
        if len(pricings) == 1 and not amplitudes.constraints:
            rising = pricings[0].slopes > 0
            with np.errstate(over="ignore", divide="ignore"):
                sizes = (reach / pricings[0].scales[rising]).clip(least, most)
                return float((sizes * pricings[0].slopes[rising]).max())
        shortest = max(price.scales.min().item() for price in pricings)
        largest = max(least, reach / shortest if shortest else math.inf)
        if amplitudes.constraints:  # they can ask more of it than its own column's length suggests
            others = amplitudes.shares(iterate.members, iterate.scales) @ iterate.master.amounts
            largest = max(largest, _REACH * float(np.abs(others).max()))
        return min(most, largest) * total

    def _reach(self) -> float:
        reduced, master = self._reduced, self._trial.master
        sizes = (
            np.linalg.norm(x - reduced.offset)
            for x in (reduced.misfit.first_guess(), master.predictor)
        )
        return _REACH * float(max(*sizes, master.amounts.max(initial=0), 1e-300))


def _leaders(
    iterate: Iterate, slopes: Floats
) -> dict[tuple[int, int], tuple[float, ColumnKey | None]]:
    """For each column set and sign, the member with the highest slope, and a little above that."""
    heights = ((slopes + iterate.margin / 4) * iterate.scales).tolist()
    return {(x[0], x[2]): (slope, x) for slope, x in sorted(zip(heights, iterate.members))}
