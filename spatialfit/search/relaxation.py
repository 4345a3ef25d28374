"""A lower bound for a box: each term may use any mix of its columns, of one sign.

This is the loop of steps 2 to 4 in docs/method.md: mix a working set of columns, price every
column of the box against what is left, and let in those that would improve the mix.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.numerics.constraints import Constraints
from spatialfit.search.amplitudes import Amplitudes, Member, Tight
from spatialfit.search.mixing import blend
from spatialfit.search.pricing import Prices, Trial
from spatialfit.search.reduction import Reduced
from spatialfit.search.space import Box

_MOST_ROUNDS = 60  # a box that needs more is closed sooner by cutting it
_STALLED = 1e-15  # a change of the objective this small, relatively, is rounding
_MARGIN = 0.25  # of the room above the aim; the enclosures' errors may take as much again
_MOST_ROOM = 0.2  # of the objective: a wider margin would change the mix that it is to bound
_LEAST_ROOM = 1e-8  # likewise: a narrower one could not be told from rounding


@dataclass(frozen=True, eq=False)
class Mix:
    """The relaxation's solution: `amounts` of `members`, whose objective is `value`."""

    bound: float
    value: float
    members: list[Member]
    amounts: Floats
    tight: frozenset[Tight] = frozenset()
    predictor: Floats | None = None


class Relaxation:
    """The relaxation of one box. `constraints` are on the amplitudes."""

    def __init__(self, reduced: Reduced, box: Box, constraints: Constraints) -> None:
        self.reduced, self.box = reduced, box
        self.amplitudes = Amplitudes(reduced, box, constraints)
        self._ends = [
            (box.low[x.axes].tolist(), box.high[x.axes].tolist()) for x in reduced.families
        ]
        self._tight: set[Tight] = set()

    def solve(self, start: Mix, cutoff: float, thorough: bool) -> Mix:
        """Unless `thorough`, stop once it is clear that the box cannot be set aside."""
        self._tight, constant = set(start.tight), self.reduced.constant
        cutoff -= constant
        members = {self._inside(x) for x in start.members if x[2] in self.amplitudes.signs(x[0])}
        bound, previous, margin, trial = 0.0, math.inf, 0.0, None
        for turn in range(_MOST_ROUNDS):
            trial = self._mix(self._completed(members), margin, trial)
            value = min(trial.value, previous)
            aim = self._aim(value, cutoff, thorough)
            stalled = self.reduced.misfit.criterion.quadratic and not margin
            stalled &= abs(trial.value - previous) <= _STALLED * value
            prices = self._price(trial, stalled)
            settled = stalled or not prices.entering
            bound = max(bound, prices.bound(settled))

            margin = self._margin(trial, value, aim)
            retilted = margin and not trial.margin / 2 <= margin <= 2 * trial.margin
            hopeless = value < cutoff and not thorough and previous - value < (cutoff - value) / 2
            if bound >= (aim if margin else cutoff) or (settled and not retilted) or hopeless:
                break
            if turn > 1 and not self.reduced.unsigned_rows and _mixes_signs(_used(trial)):
                break
            # Unused columns go, but not while the objective stands still: they might come back.
            kept = _used(trial) if value < previous else trial.members
            members, previous = {*kept, *prices.leading, *prices.entering}, value
        assert trial is not None
        amounts = trial.blend.amounts
        bound, value = bound + constant, value + constant
        tight, predictor = frozenset(self._tight), trial.blend.predictor
        return Mix(bound, value, _used(trial), amounts[amounts > 0], tight, predictor)

    def _mix(self, members: list[Member], margin: float, last: Trial | None) -> Trial:
        """Step 2. A bound on an amplitude becomes a side row once a mix has broken it."""
        reduced, amplitudes = self.reduced, self.amplitudes
        vectors, scales = signed_columns(reduced, members)
        tilts, toward = np.zeros(len(members)), reduced.offset
        if margin and last:
            # Mixing both signs of a tilted column would gain without end.
            tilts[[len(amplitudes.signs(index)) == 1 for index, _, _ in members]] = margin
            tilts, toward = tilts * vectors.any(axis=1), self._toward_data(last)
        tilted = vectors + np.outer(tilts, toward) if tilts.any() else vectors
        while True:
            side = amplitudes.side_rows(members, scales, self._tight)
            found = blend(reduced, tilted, side, last.blend if last else None)
            if not (missed := amplitudes.missed(members, scales, found.amounts) - self._tight):
                break
            self._tight |= missed
        if reduced.misfit.criterion.quadratic and not margin:
            value = float(found.pull @ found.pull)
        else:
            value = float(found.misfit.total(found.predictor - (tilts @ found.amounts) * toward))
        return Trial(members, vectors, scales, side, found, margin, value)

    def _price(self, trial: Trial, stalled: bool) -> Prices:
        """Step 3. Curves are first looked along, and only enclosed once that finds nothing."""
        prices = Prices(self.reduced, self.box, self.amplitudes, trial, certify=False)
        if trial.margin and (stalled or not prices.entering):
            return Prices(self.reduced, self.box, self.amplitudes, trial, certify=True)
        return prices

    def _aim(self, value: float, cutoff: float, thorough: bool) -> float:
        """The bound to reach: the cutoff, or where that is beyond the mix, one a little below."""
        if value > cutoff * (1 + _LEAST_ROOM):
            return cutoff
        return value - max((cutoff - value) / 4, 10 * _LEAST_ROOM * value) if thorough else value

    def _margin(self, trial: Trial, value: float, aim: float) -> float:
        """Step 4. Slopes that are pushed below 0 by this much leave room for an enclosure."""
        if not self.reduced.enclosed or not aim < value < math.inf:
            return 0.0
        length = max(
            trial.blend.amounts.sum(), np.linalg.norm(self._toward_data(trial)) * value / 2
        )
        return (
            float(_MARGIN * min(value - aim, _MOST_ROOM * value) / (2 * length)) if length else 0.0
        )

    def _toward_data(self, trial: Trial) -> Floats:
        """A change of the predictor with a slope of 1, which stays within the criterion's range."""
        pull, toward = trial.blend.pull, self.reduced.misfit.first_guess() - trial.blend.predictor
        if not pull @ toward > trial.value / 10:
            toward = pull
        return toward / max(float(pull @ toward), 1e-300)

    def _inside(self, member: Member) -> Member:
        """A parent's column, moved to the nearest one in this box."""
        index, place, sign = member
        return (
            index,
            tuple(map(min, map(max, place, self._ends[index][0]), self._ends[index][1])),
            sign,
        )

    def _completed(self, members: set[Member]) -> list[Member]:
        """With a column for each term and sign that has none, so that side rows can be met."""
        present, axes = {(index, sign) for index, _, sign in members}, self.reduced.axes
        for index, family in enumerate(self.reduced.families):
            signs = self.amplitudes.signs(index)
            if not any((index, sign) in present for sign in signs):
                middle = tuple(axes[i].middle(*x) for i, *x in zip(family.axes, *self._ends[index]))
                members.update((index, middle, sign) for sign in signs)
        return sorted(members)


def signed_columns(reduced: Reduced, members: list[Member]) -> tuple[Floats, list[float]]:
    """The members' signed unit columns, as rows, and their scales."""
    columns = [reduced.families[index].column(place) for index, place, _ in members]
    vectors = np.array([x.unit for x in columns]).reshape(len(members), len(reduced.offset))
    if negative := [i for i, (_, _, sign) in enumerate(members) if sign < 0]:
        vectors[negative] = reduced.turned(vectors[negative])
    return vectors, [x.scale for x in columns]


def _used(trial: Trial) -> list[Member]:
    return [member for member, amount in zip(trial.members, trial.blend.amounts) if amount > 0]


def _mixes_signs(members: list[Member]) -> bool:
    """Columns of both signs span ever more of a subspace; the sign had better be settled first."""
    signed = {(index, sign) for index, _, sign in members}
    return any((index, -sign) in signed for index, sign in signed)
