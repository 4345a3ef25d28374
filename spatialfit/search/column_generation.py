"""Solve a box's convex relaxation by column generation.

In the relaxation, each term may use any conic combination of its columns within the box. Each
round solves the master problem on a working set, prices every column of the box against its dual
vector, and adds those that would improve it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.numerics.constraints import Constraints
from spatialfit.proof.amplitudes import Amplitudes, ColumnKey, Tight
from spatialfit.proof.boxes import Box
from spatialfit.proof.dual_bound import DualBound, Iterate
from spatialfit.proof.reduction import Reduced
from spatialfit.search.master_problem import solve_master

_MOST_ROUNDS = 60  # a box that needs more is closed sooner by cutting it
_STALLED = 1e-15  # a change of the objective this small, relatively, is rounding
_MARGIN = 0.25  # of the room above the aim; the enclosures' errors may take as much again
_MOST_ROOM = (
    0.2  # of the objective: a wider margin would change the combination that it is to bound
)
_LEAST_ROOM = 1e-8  # likewise: a narrower one could not be told from rounding


@dataclass(frozen=True, eq=False)
class RelaxedSolution:
    """The relaxation's solution: `amounts` of `members`, whose objective is `value`."""

    bound: float
    value: float
    members: list[ColumnKey]
    amounts: Floats
    tight: frozenset[Tight] = frozenset()
    predictor: Floats | None = None


class Relaxation:
    """The relaxation of one box. `constraints` are on the amplitudes."""

    def __init__(self, reduced: Reduced, box: Box, constraints: Constraints) -> None:
        self.reduced, self.box = reduced, box
        self.amplitudes = Amplitudes(reduced, box, constraints)
        self._ends = [
            (box.low[x.axes].tolist(), box.high[x.axes].tolist()) for x in reduced.column_sets
        ]
        self._tight: set[Tight] = set()

    def solve(self, start: RelaxedSolution, cutoff: float, thorough: bool) -> RelaxedSolution:
        """Unless `thorough`, stop once it is clear that the box cannot be set aside."""
        self._tight, constant = set(start.tight), self.reduced.constant
        cutoff -= constant
        members = {self._inside(x) for x in start.members if x[2] in self.amplitudes.signs(x[0])}
        bound, previous, margin, iterate = 0.0, math.inf, 0.0, None
        for turn in range(_MOST_ROUNDS):
            iterate = self._solve_master(self._completed(members), margin, iterate)
            value = min(iterate.value, previous)
            aim = self._aim(value, cutoff, thorough)
            stalled = self.reduced.misfit.criterion.quadratic and not margin
            stalled &= abs(iterate.value - previous) <= _STALLED * value
            prices = self._price(iterate, stalled)
            settled = stalled or not prices.entering
            bound = max(bound, prices.bound(settled))

            margin = self._margin(iterate, value, aim)
            margin_changed = margin and not iterate.margin / 2 <= margin <= 2 * iterate.margin
            hopeless = value < cutoff and not thorough and previous - value < (cutoff - value) / 2
            if bound >= (aim if margin else cutoff) or (settled and not margin_changed) or hopeless:
                break
            if turn > 1 and not self.reduced.unsigned_rows and _mixes_signs(_used(iterate)):
                break
            # Unused columns go, but not while the objective stands still: they might come back.
            kept = _used(iterate) if value < previous else iterate.members
            members, previous = {*kept, *prices.leading, *prices.entering}, value
        assert iterate is not None
        amounts = iterate.master.amounts
        bound, value = bound + constant, value + constant
        tight, predictor = frozenset(self._tight), iterate.master.predictor
        return RelaxedSolution(bound, value, _used(iterate), amounts[amounts > 0], tight, predictor)

    def _solve_master(
        self, members: list[ColumnKey], margin: float, last: Iterate | None
    ) -> Iterate:
        """Step 2. A bound on an amplitude becomes a side row once a combination has broken it."""
        reduced, amplitudes = self.reduced, self.amplitudes
        vectors, scales = signed_columns(reduced, members)
        shifts, toward = np.zeros(len(members)), reduced.offset
        if margin and last:
            # Combining both signs of a tilted column would gain without end.
            shifts[[len(amplitudes.signs(index)) == 1 for index, _, _ in members]] = margin
            shifts, toward = shifts * vectors.any(axis=1), self._toward_data(last)
        shifted = vectors + np.outer(shifts, toward) if shifts.any() else vectors
        while True:
            side = amplitudes.side_rows(members, scales, self._tight)
            found = solve_master(reduced, shifted, side, last.master if last else None)
            if not (missed := amplitudes.missed(members, scales, found.amounts) - self._tight):
                break
            self._tight |= missed
        if reduced.misfit.criterion.quadratic and not margin:
            value = float(found.dual @ found.dual)
        else:
            value = float(found.misfit.total(found.predictor - (shifts @ found.amounts) * toward))
        return Iterate(members, vectors, scales, side, found, margin, value)

    def _price(self, iterate: Iterate, stalled: bool) -> DualBound:
        """Step 3. Range columns are first looked along, and only enclosed once that finds
        nothing."""
        prices = DualBound(self.reduced, self.box, self.amplitudes, iterate, certify=False)
        if iterate.margin and (stalled or not prices.entering):
            return DualBound(self.reduced, self.box, self.amplitudes, iterate, certify=True)
        return prices

    def _aim(self, value: float, cutoff: float, thorough: bool) -> float:
        """The bound to reach: the cutoff, or where that is beyond the combination, one a little
        below."""
        if value > cutoff * (1 + _LEAST_ROOM):
            return cutoff
        return value - max((cutoff - value) / 4, 10 * _LEAST_ROOM * value) if thorough else value

    def _margin(self, iterate: Iterate, value: float, aim: float) -> float:
        """Step 4. Slopes that are pushed below 0 by this much leave room for an enclosure."""
        if not self.reduced.enclosed or not aim < value < math.inf:
            return 0.0
        length = max(
            iterate.master.amounts.sum(), np.linalg.norm(self._toward_data(iterate)) * value / 2
        )
        return (
            float(_MARGIN * min(value - aim, _MOST_ROOM * value) / (2 * length)) if length else 0.0
        )

    def _toward_data(self, iterate: Iterate) -> Floats:
        """A change of the predictor with a slope of 1, which stays within the criterion's range."""
        dual, toward = (
            iterate.master.dual,
            self.reduced.misfit.first_guess() - iterate.master.predictor,
        )
        if not dual @ toward > iterate.value / 10:
            toward = dual
        return toward / max(float(dual @ toward), 1e-300)

    def _inside(self, member: ColumnKey) -> ColumnKey:
        """A parent's column, moved to the nearest one in this box."""
        index, place, sign = member
        return (
            index,
            tuple(map(min, map(max, place, self._ends[index][0]), self._ends[index][1])),
            sign,
        )

    def _completed(self, members: set[ColumnKey]) -> list[ColumnKey]:
        """With a column for each term and sign that has none, so that side rows can be met."""
        present, axes = {(index, sign) for index, _, sign in members}, self.reduced.axes
        for index, column_set in enumerate(self.reduced.column_sets):
            signs = self.amplitudes.signs(index)
            if not any((index, sign) in present for sign in signs):
                middle = tuple(
                    axes[i].middle(*x) for i, *x in zip(column_set.axes, *self._ends[index])
                )
                members.update((index, middle, sign) for sign in signs)
        return sorted(members)


def signed_columns(reduced: Reduced, members: list[ColumnKey]) -> tuple[Floats, list[float]]:
    """The members' signed unit columns, as rows, and their scales."""
    columns = [reduced.column_sets[index].column(place) for index, place, _ in members]
    vectors = np.array([x.unit for x in columns]).reshape(len(members), len(reduced.offset))
    if negative := [i for i, (_, _, sign) in enumerate(members) if sign < 0]:
        vectors[negative] = reduced.negated(vectors[negative])
    return vectors, [x.scale for x in columns]


def _used(iterate: Iterate) -> list[ColumnKey]:
    return [member for member, amount in zip(iterate.members, iterate.master.amounts) if amount > 0]


def _mixes_signs(members: list[ColumnKey]) -> bool:
    """Columns of both signs span ever more of a subspace; the sign had better be settled first."""
    signed = {(index, sign) for index, _, sign in members}
    return any((index, -sign) in signed for index, sign in signed)
