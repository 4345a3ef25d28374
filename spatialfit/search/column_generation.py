"""Solve a box's convex relaxation by column generation.

In the relaxation, each term may use any conic combination of its columns within the box. Each
round solves the master problem on a working set, prices every column of the box against its dual
vector, and adds those that would improve it. A good enough dual vector goes to the checker.

An unbounded amplitude needs every slope at or below 0, beyond all doubt of rounding. So the master
problem can take each column to be a little steeper than it is, by a *margin*. Its solution then
leaves the true slopes that much below 0.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.proof.boxes import Box
from spatialfit.proof.ledger import Proof
from spatialfit.search.amplitudes import Amplitudes, ColumnKey, Tight
from spatialfit.search.certifying import Proposal, cancellable, certify
from spatialfit.search.master_problem import solve_master
from spatialfit.search.perspective import Lifted
from spatialfit.search.pricing import Iterate, Pricing
from spatialfit.search.reduction import Reduced

_MOST_ROUNDS = 60  # a box that needs more is closed sooner by cutting it
_MOST_REJECTIONS = 3  # by the checker, with no column to show for it
_RUNAWAY = 1e4  # growth of the amounts in one round
_AT_BOUND = 1 + 1e-6  # an amplitude that this factor takes past a bound is held by it
_STALLED = 1e-15  # a change of the objective this small, relatively, is rounding
_MARGIN = 0.25  # of the room above the aim; the enclosures' errors may take as much again
_MOST_ROOM = 0.2  # of the objective: a wider margin would change the solution that it is to bound
_LEAST_ROOM = 1e-8  # likewise: a narrower one could not be told from rounding


@dataclass(frozen=True, eq=False)
class RelaxedSolution:
    """So many `amounts` of some `members`, whose objective is `value`.

    `bound` is the box's: as verified, or in a search that proves nothing, as estimated.
    `rejected` says that the checker refused what should have closed the box. If there is a
    `proposal`, it should close the box, and `bound` is only its estimate.
    """

    bound: float
    value: float
    members: list[ColumnKey]
    amounts: Floats
    tight: frozenset[Tight] = frozenset()
    rejected: bool = False
    proposal: Proposal | None = None


class Relaxation:
    """The relaxation of one box of a proof. Unless `checked`, the checker is not asked.

    With `defers`, what should plainly close a box of a grid is left for the caller to have checked.
    """

    def __init__(
        self, proof: Proof, reduced: Reduced, box: Box, checked: bool, defers: bool = False
    ) -> None:
        self.proof, self.reduced, self.box, self.checked = proof, reduced, box, checked
        self.amplitudes = Amplitudes(reduced, box, proof.constraints)
        self._ends = [
            (box.low[x.axes].tolist(), box.high[x.axes].tolist()) for x in reduced.column_sets
        ]
        self._tight: set[Tight] = set()
        self._rejections = 0
        sizes = self.amplitudes.sizes.values()
        self._is_unbounded = any(math.isinf(most) for x in sizes for _, most in x.values())
        cancel = cancellable(box, self.amplitudes, set(), False)
        is_lifted = isinstance(reduced, Lifted)
        self.can_close = not checked or is_lifted or cancel is not None
        self._defers = defers and not (is_lifted or reduced.enclosed or np.any(cancel))

    @property
    def _needs_margin(self) -> bool:
        if not (self.checked and self.can_close) or isinstance(self.reduced, Lifted):
            return False
        return self.reduced.enclosed or self._is_unbounded or self._rejections > 0

    def solve(
        self, start: RelaxedSolution, cutoff: float, thorough: bool, patient: bool = False
    ) -> RelaxedSolution:
        """Unless `patient`, stop once it is clear that the box cannot be closed. If `thorough`,
        give it the best bound that it can have even then."""
        self._tight, constant = set(start.tight), self.reduced.constant
        members = {self._inside(x) for x in start.members if x[2] in self.amplitudes.signs(x[0])}
        bound, value, previous, margin = 0.0, 0.0, math.inf, 0.0
        iterate: Iterate | None = None
        proposal = None
        for turn in range(_MOST_ROUNDS):
            last, iterate = iterate, self._solve_master(self._completed(members), margin, iterate)
            if margin and last and iterate.master.amounts.sum() > _RUNAWAY * self._length(last):
                self._rejections += 1
                iterate = last  # two columns are opposite, so no margin can be kept for both
                break
            value = min(iterate.value + constant, previous)
            aim = self._aim(value, cutoff, thorough)
            stalled = self.reduced.misfit.criterion.quadratic and not margin
            stalled &= abs(iterate.value + constant - previous) <= _STALLED * value
            pricing = Pricing(self.reduced, self.box, self.amplitudes, iterate)
            settled, entering = stalled or not pricing.entering, pricing.entering
            is_ready = aim < value and self.can_close and (margin or not self._needs_margin)
            if not self.checked:
                bound = max(bound, value if settled else pricing.estimate()[0] + constant)
            elif is_ready and self._defers and pricing.estimate()[0] >= cutoff:
                bound, proposal = cutoff, Proposal.of(iterate, pricing, cutoff)
            elif is_ready and (settled or pricing.estimate()[0] + constant >= aim):
                entering |= self._offer(iterate, pricing, aim, settled)
                bound = self.proof.bounds[self.box]
                settled = stalled or not entering
                self._rejections += settled and bound < aim
            margin = self._margin(iterate, value, aim)
            margin_changed = margin and not iterate.margin / 2 <= margin <= 2 * iterate.margin
            hopeless = not (thorough or patient) and previous - value < (cutoff - value) / 2
            if bound >= min(aim if aim < value else cutoff, cutoff) or hopeless:
                break
            if (settled and not margin_changed) or self._rejections >= _MOST_REJECTIONS:
                break
            if turn > 1 and not self.reduced.unsigned_rows and _uses_both_signs(_used(iterate)):
                break
            # Unused columns go, but not while the objective stands still: they might come back.
            kept = _used(iterate) if value < previous else iterate.members
            members, previous = {*kept, *pricing.leading, *entering}, value
        assert iterate is not None
        amounts, rejected = iterate.master.amounts, self._rejections > 0 and bound < cutoff < value
        used, tight = (_used(iterate), amounts[amounts > 0]), frozenset(self._tight)
        return RelaxedSolution(bound, value, *used, tight, rejected, proposal)

    def _offer(
        self, iterate: Iterate, pricing: Pricing, aim: float, settled: bool
    ) -> set[ColumnKey]:
        """Have the checker verify an iterate. Returns new columns that it found."""
        if isinstance(self.reduced, Lifted):
            coordinates = self.reduced.coordinates(iterate.members, iterate.master.amounts)
            self.proof.check_combination(self.box, coordinates)
            return set()
        stretched = iterate.members, iterate.scales, iterate.master.amounts * _AT_BOUND
        tight = {amplitude for amplitude, _ in self.amplitudes.missed(*stretched)}
        cancel = cancellable(self.box, self.amplitudes, tight, settled and self._rejections > 0)
        assert cancel is not None
        found = certify(self.proof, self.reduced, self.box, iterate, pricing, cancel, aim)
        return found.difference(iterate.members)

    def _solve_master(
        self, members: list[ColumnKey], margin: float, last: Iterate | None
    ) -> Iterate:
        """A bound on an amplitude becomes a side row only once a solution has broken it."""
        reduced, amplitudes = self.reduced, self.amplitudes
        vectors, scales = signed_columns(reduced, members)
        shifts, toward = np.zeros(len(members)), reduced.offset
        if margin and last:
            # With both signs of a shifted column, the master problem would gain without end.
            shifts[[len(amplitudes.signs(index)) == 1 for index, _, _ in members]] = margin
            shifts, toward = shifts * vectors.any(axis=1), self._toward_data(last)
        shifted = vectors + np.outer(shifts, toward) if shifts.any() else vectors
        while True:
            side = amplitudes.side_rows(members, scales, self._tight)
            master = solve_master(reduced, shifted, side, last.master if last else None)
            if not (missed := amplitudes.missed(members, scales, master.amounts) - self._tight):
                break
            self._tight |= missed
        if reduced.misfit.criterion.quadratic and not margin:
            value = float(master.dual @ master.dual)
        else:
            value = float(
                master.misfit.total(master.predictor - (shifts @ master.amounts) * toward)
            )
        return Iterate(members, vectors, scales, side, master, margin, value + master.penalty)

    def _aim(self, value: float, cutoff: float, thorough: bool) -> float:
        """The bound to reach: the cutoff, or where that is beyond the value, one a little below."""
        if value > cutoff * (1 + _LEAST_ROOM):
            return cutoff
        return value - max((cutoff - value) / 4, 10 * _LEAST_ROOM * value) if thorough else value

    def _margin(self, iterate: Iterate, value: float, aim: float) -> float:
        """The margin for each unit of length that costs its share of the room above the aim."""
        if not self._needs_margin or not aim < value < math.inf:
            return 0.0
        length = self._length(iterate)
        return (
            float(_MARGIN * min(value - aim, _MOST_ROOM * value) / (2 * length)) if length else 0.0
        )

    def _length(self, iterate: Iterate) -> float:
        """The total length of the columns in use, or of the residual if that is more."""
        toward = np.linalg.norm(self._toward_data(iterate)) * (
            iterate.value + self.reduced.constant
        )
        return float(max(iterate.master.amounts.sum(), toward / 2))

    def _toward_data(self, iterate: Iterate) -> Floats:
        """A change of the predictor with a slope of 1, which stays within the criterion's range."""
        master = iterate.master
        toward = self.reduced.misfit.first_guess() - master.predictor
        if not master.dual @ toward > (iterate.value - master.penalty) / 10:
            toward = master.dual
        return toward / max(float(master.dual @ toward), 1e-300)

    def _inside(self, member: ColumnKey) -> ColumnKey:
        """A parent's column, moved to the nearest one in this box."""
        index, place, sign = member
        low, high = self._ends[index]
        return index, tuple(map(min, map(max, place, low), high)), sign

    def _completed(self, members: set[ColumnKey]) -> list[ColumnKey]:
        """With a column for each set that has none, so that the side rows can be met."""
        present, axes = {(index, sign) for index, _, sign in members}, self.reduced.axes
        for index, column_set in enumerate(self.reduced.column_sets):
            signs = self.amplitudes.signs(index)
            if not any((index, sign) in present for sign in signs):
                ends = zip(column_set.axes, *self._ends[index])
                middle = tuple(axes[i].middle(low, high) for i, low, high in ends)
                members.update((index, middle, sign) for sign in signs)
        return sorted(members)


def signed_columns(reduced: Reduced, members: list[ColumnKey]) -> tuple[Floats, list[float]]:
    """The members' signed unit columns (members, rows), and their scales."""
    columns = [reduced.column_sets[index].column(place) for index, place, _ in members]
    vectors = np.array([x.unit for x in columns]).reshape(len(members), len(reduced.offset))
    if negative := [i for i, (_, _, sign) in enumerate(members) if sign < 0]:
        vectors[negative] = reduced.negated(vectors[negative])
    return vectors, [x.scale for x in columns]


def _used(iterate: Iterate) -> list[ColumnKey]:
    return [key for key, amount in zip(iterate.members, iterate.master.amounts) if amount > 0]


def _uses_both_signs(members: list[ColumnKey]) -> bool:
    """Columns of both signs span ever more of a subspace; the sign had better be settled first."""
    signed = {(index, sign) for index, _, sign in members}
    return any((index, -sign) in signed for index, sign in signed)
