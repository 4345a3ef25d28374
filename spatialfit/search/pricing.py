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


@dataclass(frozen=True, eq=False)
class Prices:
    """The bound without and with `_REACH`; columns that would improve the mix; those to keep."""

    strict: float
    settled: float
    entering: set[Member]
    leading: set[Member]


def price(
    reduced: Reduced, box: Box, amplitudes: Amplitudes, trial: Trial, certify: bool
) -> Prices:
    """A curve gives no bound unless asked to `certify`, which costs far more than looking."""
    blend, misfit = trial.blend, reduced.misfit
    pull, amounts, length = blend.pull, blend.amounts, math.sqrt(blend.pull @ blend.pull)
    used, pulls = amounts > 0, trial.vectors @ pull
    shifts, credit = amplitudes.charges(
        blend.prices, trial.side.rows[:, used], pulls[used] + trial.margin
    )
    reach = _REACH * max(_data_length(reduced, blend), float(amounts.max(initial=0)), 1e-300)
    # A constraint can ask more of an amplitude than the length of its own column suggests.
    tied = 0.0
    if amplitudes.constraints:
        tied = _REACH * float(
            np.abs(amplitudes.shares(trial.members, trial.scales) @ amounts).max()
        )
    strict = settled = credit + reach * float(np.abs(pull @ reduced.free).sum())
    rounding = _ROUNDING[misfit.criterion.quadratic] * length
    allowance = trial.margin * amounts.sum() / (2 * len(reduced.families) or 1)
    leaders = _leaders(trial, pulls) if reduced.enclosed else {}
    entering, leading, signed = set(), set(), {1: pull, -1: -reduced.turned(pull)}
    for amplitude, terms in enumerate(amplitudes.terms):
        gains = []
        for sign, (least, most) in amplitudes.sizes[amplitude].items():
            quotes, held = [], len(terms) > 1 or least > 0
            for index in terms:
                shift = float(shifts[amplitude]) if index == terms[0] else 0.0
                demand = Demand(signed[sign], length, rounding, sign, shift, held, most < math.inf)
                if leaders:
                    slope, leader = leaders.get((index, sign), (0.0, None))
                    demand.margin, demand.certify = trial.margin, certify
                    demand.allowance = allowance / (most or 1e-300) / len(terms)
                    demand.level = slope - sign * shift + demand.allowance
                    if not held:
                        demand.level = max(demand.level if demand.capped else 0.0, demand.allowance)
                    elif leader:
                        leading.add(leader)
                quotes.append(reduced.families[index].quote(box, demand))
                entering.update([(index, place, sign) for place in quotes[-1].entering])
            gains.append(_gains(quotes, least, most, reach, tied))
        strict += max(gain for gain, _ in gains)
        settled += max(gain for _, gain in gains)
    strict, settled = (_bound(reduced, blend, length, gain) for gain in (strict, settled))
    return Prices(strict, settled, entering.difference(trial.members), leading)


def _data_length(reduced: Reduced, blend: Blend) -> float:
    misfit = reduced.misfit
    if misfit.criterion.quadratic:
        return math.sqrt(misfit.measured @ misfit.measured)
    sizes = (np.linalg.norm(x - reduced.offset) for x in (misfit.first_guess(), blend.predictor))
    return float(max(sizes))


def _leaders(trial: Trial, pulls: Floats) -> dict[tuple[int, int], tuple[float, Member | None]]:
    """For each family and sign, the member with the highest slope, and a little above that."""
    slopes = ((pulls + trial.margin / 4) * trial.scales).tolist()
    return {(x[0], x[2]): (slope, x) for slope, x in sorted(zip(slopes, trial.members))}


def _gains(
    quotes: list[Quote], least: float, most: float, reach: float, tied: float
) -> tuple[float, float]:
    """The most that an amplitude of this size can make of its slopes; and that within `reach`."""
    total = sum([quote.slopes.max().item() for quote in quotes])
    if total <= 0 or most == 0:
        return (least * total, least * total) if least else (0.0, 0.0)
    if len(quotes) == 1 and not tied:
        rising = quotes[0].slopes > 0
        with np.errstate(over="ignore", divide="ignore"):
            sizes = (reach / quotes[0].scales[rising]).clip(least, most)
            return most * total, float((sizes * quotes[0].slopes[rising]).max())
    shortest = max(quote.scales.min().item() for quote in quotes)
    return most * total, min(
        most, max(least, reach / shortest if shortest else math.inf, tied)
    ) * total


def _bound(reduced: Reduced, blend: Blend, length: float, gain: float) -> float:
    if not reduced.misfit.criterion.quadratic:
        return blend.base - 2 * gain if math.isfinite(gain) else 0.0
    # The best multiple of the pull and the prices gives the square of this ratio.
    along = float(blend.pull @ reduced.misfit.measured) - reduced.target_error * length
    return (max(along - gain, 0) / length) ** 2 if length and math.isfinite(gain) else 0.0
