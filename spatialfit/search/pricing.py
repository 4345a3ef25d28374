"""The bound that a pull gives, over every column of a box: step 3 of docs/method.md.

    minimum >= base - 2 * (prices @ limits + the most that each amplitude can make of its slopes)

Once no column improves the mix, what is left of the slopes is rounding, which an unbounded
amplitude would multiply without end. Only then is a term taken to be at most `_REACH` times longer
than the data or the mix.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.search.amplitudes import Amplitudes, Member
from spatialfit.search.families import Demand, Quote
from spatialfit.search.mixing import Blend, SideRows
from spatialfit.search.reduction import Reduced
from spatialfit.search.space import Box

_REACH = 1e3  # times rounding, it still leaves a bound 100 times finer than the gap
_ROUNDING = {True: 1e-13, False: 1e-11}  # of a slope, after one solve and after iterations


@dataclass(frozen=True, eq=False)
class Trial:
    """A working set and its best mix. `vectors` are its signed unit columns, of these `scales`.

    They were mixed as if each unit of length had a slope higher by `margin`. `value` is the
    objective of the mix as it really is.
    """

    members: list[Member]
    vectors: Floats
    scales: list[float]
    side: SideRows
    blend: Blend
    margin: float
    value: float


class Prices:
    """The slopes of a box's columns against a trial's pull.

    `entering` would improve the mix. `leading` are the best members of terms that are held, to be
    kept even if unused. A curve gives no bound unless asked to `certify`, which costs far more.
    """

    def __init__(
        self, reduced: Reduced, box: Box, amplitudes: Amplitudes, trial: Trial, certify: bool
    ) -> None:
        self._reduced, self._amplitudes, self._trial = reduced, amplitudes, trial
        blend = trial.blend
        self._length, pulls = math.sqrt(blend.pull @ blend.pull), trial.vectors @ blend.pull
        used = blend.amounts > 0
        self._shifts, self._credit = amplitudes.charges(
            blend.prices, trial.side.rows[:, used], pulls[used] + trial.margin
        )
        self._leaders = _leaders(trial, pulls) if reduced.enclosed else {}
        self.entering: set[Member] = set()
        self.leading: set[Member] = set()
        self._quotes: dict[tuple[int, int], Quote] = {}
        for index, family in enumerate(reduced.families):
            for sign in amplitudes.signs(index):
                quote = family.quote(box, self._demand(index, sign, certify))
                self._quotes[index, sign] = quote
                self.entering.update([(index, place, sign) for place in quote.entering])
        self.entering.difference_update(trial.members)

    def bound(self, settled: bool) -> float:
        """If the mix is `settled`, the slopes that remain are taken as rounding."""
        reduced, blend, length = self._reduced, self._trial.blend, self._length
        reach = self._reach() if settled or reduced.free.size else 0.0
        gain = self._credit + reach * float(np.abs(blend.pull @ reduced.free).sum())
        for terms, sizes in zip(self._amplitudes.terms, self._amplitudes.sizes):
            gain += max(
                self._gain([self._quotes[index, sign] for index in terms], *size, reach * settled)
                for sign, size in sizes.items()
            )
            if not math.isfinite(gain):
                return 0.0
        if not reduced.misfit.criterion.quadratic:
            return blend.base - 2 * gain
        # The best multiple of the pull and the prices gives the square of this ratio.
        along = float(blend.pull @ reduced.misfit.measured) - reduced.target_error * length
        return (max(along - gain, 0) / length) ** 2 if length else 0.0

    def _demand(self, index: int, sign: int, certify: bool) -> Demand:
        reduced, trial = self._reduced, self._trial
        amplitude = reduced.families[index].amplitude
        terms, (least, most) = (
            self._amplitudes.terms[amplitude],
            self._amplitudes.signs(index)[sign],
        )
        pull = trial.blend.pull if sign > 0 else -reduced.turned(trial.blend.pull)
        shift = self._shifts.item(amplitude) if index == terms[0] else 0.0
        rounding = _ROUNDING[reduced.misfit.criterion.quadratic] * self._length
        held = len(terms) > 1 or least > 0
        demand = Demand(pull, self._length, rounding, sign, shift, held, most < math.inf)
        if self._leaders:
            # The terms share half of what the margin costs; a bounded amplitude can spend its part.
            spare = trial.margin * trial.blend.amounts.sum() / (2 * len(reduced.families))
            slope, leader = self._leaders.get((index, sign), (0.0, None))
            demand.margin, demand.certify = trial.margin, certify
            demand.allowance = spare / (most or 1e-300) / len(terms)
            demand.level = slope - sign * shift + demand.allowance
            if not held:
                demand.level = max(demand.level if demand.capped else 0.0, demand.allowance)
            elif leader:
                self.leading.add(leader)
        return demand

    def _gain(self, quotes: list[Quote], least: float, most: float, reach: float) -> float:
        """The most that an amplitude of this size can make of its slopes, within any `reach`."""
        total: float = sum([quote.slopes.max().item() for quote in quotes])
        if total <= 0 or most == 0:
            return least * total if least else 0.0
        if not reach or math.isnan(total):
            return most * total if total < math.inf else math.inf
        amplitudes, trial = self._amplitudes, self._trial
        if len(quotes) == 1 and not amplitudes.constraints:
            rising = quotes[0].slopes > 0
            with np.errstate(over="ignore", divide="ignore"):
                sizes = (reach / quotes[0].scales[rising]).clip(least, most)
                return float((sizes * quotes[0].slopes[rising]).max())
        shortest = max(quote.scales.min().item() for quote in quotes)
        largest = max(least, reach / shortest if shortest else math.inf)
        if amplitudes.constraints:  # they can ask more of it than its own column's length suggests
            others = amplitudes.shares(trial.members, trial.scales) @ trial.blend.amounts
            largest = max(largest, _REACH * float(np.abs(others).max()))
        return min(most, largest) * total

    def _reach(self) -> float:
        reduced, blend = self._reduced, self._trial.blend
        sizes = (
            np.linalg.norm(x - reduced.offset)
            for x in (reduced.misfit.first_guess(), blend.predictor)
        )
        return _REACH * float(max(*sizes, blend.amounts.max(initial=0), 1e-300))


def _leaders(trial: Trial, pulls: Floats) -> dict[tuple[int, int], tuple[float, Member | None]]:
    """For each family and sign, the member with the highest slope, and a little above that."""
    slopes = ((pulls + trial.margin / 4) * trial.scales).tolist()
    return {(x[0], x[2]): (slope, x) for slope, x in sorted(zip(slopes, trial.members))}
