"""Round a relaxed solution to one point of the axes, and choose where to branch."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.proof.boxes import Axis, Box, values_at
from spatialfit.search.column_generation import Relaxation, RelaxedSolution, signed_columns
from spatialfit.search.reduction import Reduced

_SLIVER = 0.05  # of a range: the least that a cut takes off, so that boxes surely shrink
_MISSED = 1e-6  # of a constraint, relatively: far above what the master's penalties leave


@dataclass(frozen=True, eq=False)
class _Share:
    """One term's part of a solution: so many `amounts` of the `vectors` at these `places`."""

    places: Floats
    amounts: Floats
    vectors: Floats


class Rounding:
    """The `point` that is closest to a relaxed solution.

    Where terms share an axis, the largest term decides it. `losses` says, by the index of each
    term's column set, how much of the square of its share the rounded column misses.
    """

    def __init__(self, reduced: Reduced, relaxation: Relaxation, relaxed: RelaxedSolution) -> None:
        self.relaxation, self.relaxed = relaxation, relaxed
        self._proof, self._box, self._axes = relaxation.proof, relaxation.box, reduced.axes
        self._column_sets = column_sets = reduced.column_sets
        vectors, self._scales = signed_columns(reduced, relaxed.members)
        owners = [index for index, _, _ in relaxed.members]
        edges = np.searchsorted(owners, np.arange(len(column_sets) + 1)).tolist()
        self.shares = {
            index: _Share(
                np.array([x[1] for x in relaxed.members[a:b]]), relaxed.amounts[a:b], vectors[a:b]
            )
            for index, (a, b) in enumerate(zip(edges, edges[1:]))  # noqa: RUF007
            if a < b and len(column_sets[index].axes)
        }
        totals = {index: share.amounts @ share.vectors for index, share in self.shares.items()}
        squares = {index: float(total @ total) for index, total in totals.items()}
        low, high = self._box.low.copy(), self._box.high.copy()
        left = replace(self._box, low=low.view(), high=high.view())  # it narrows as these do
        self.losses: dict[int, float] = {}
        for index in sorted(squares, key=lambda index: -squares[index]):
            share, signs = self.shares[index], list(relaxation.amplitudes.signs(index))
            place, along = column_sets[index].closest(
                left, totals[index], signs, share.places, share.amounts
            )
            self.losses[index] = max(squares[index] - max(along, 0) ** 2, 1e-18 * squares[index])
            low[column_sets[index].axes] = high[column_sets[index].axes] = place
        ends = zip(self._axes, low.tolist(), high.tolist())
        self.point = np.array([axis.middle(first, last) for axis, first, last in ends])

    def branch(self, could_close: bool) -> tuple[Box, Box] | None:
        """Have the proof cut the box where rounding loses most; None if it is too small to cut.

        `could_close` says that the relaxation is already good enough, so that only what the
        checker needs is still missing.
        """
        proof, box = self._proof, self._box
        if (amplitude := self._sign_to_settle(could_close)) is not None:
            return proof.split_sign(box, amplitude)
        widths, violated = box.shares(self._axes), self._violated_axes()
        if widths[violated].any():
            return proof.split(box, int(violated[widths[violated].argmax()]))
        for index in sorted(self.losses, key=lambda index: -self.losses[index]):
            axes, share = self._column_sets[index].axes.tolist(), self.shares[index]
            gap = _widest_gap(share, [self._axes[i] for i in axes])
            if gap and widths[axes[gap[0]]]:
                return self._split_between(axes[gap[0]], *gap[1:])
            for axis, place in zip(axes, share.places[0].tolist()):
                distance = abs(place - self.point[axis])  # another term wants a different value
                if widths[axis] and distance > 1e-9 * (box.high[axis] - box.low[axis]):
                    ends = sorted([place, float(self.point[axis])])
                    return self._split_between(axis, sum(ends) / 2, *ends)
        # The solution is one point, and only rounding keeps its bound short: narrow in on it.
        if not widths.any():
            return None
        in_use = np.zeros(len(widths), dtype=bool)
        for index in self.losses:
            in_use[self._column_sets[index].axes] = True
        axis = int((widths * in_use if (widths * in_use).any() else widths).argmax())
        on_grid = self._axes[axis].grid is not None
        return proof.split(box, axis, self.point[axis] - 1 if on_grid else None)

    def _sign_to_settle(self, could_close: bool) -> int | None:
        """Columns of both signs span a whole subspace, which bounds nothing: signs come first."""
        amplitudes, box = self.relaxation.amplitudes, self._box
        by_sign = np.zeros((len(box.lower), 2))
        for (index, _, sign), amount in zip(self.relaxed.members, self.relaxed.amounts.tolist()):
            by_sign[self._column_sets[index].amplitude, int(sign > 0)] += amount
        doubt, varies = by_sign.min(axis=1), np.zeros(len(box.lower), dtype=bool)
        for amplitude, sets in amplitudes.sets.items():
            if len(sets) > 1:
                doubt[amplitude] = by_sign[amplitude].sum()
            axes = np.concatenate([self._column_sets[index].axes for index in sets])
            varies[amplitude] = (box.low[axes] < box.high[axes]).any()
        is_open = varies & (box.lower < 0) & (box.upper > 0)
        if (doubt * is_open).any():
            return int((doubt * is_open).argmax())
        if not self.relaxation.can_close:
            is_open &= np.isinf(box.upper - box.lower)
        elif not (self.relaxation.reduced.enclosed and could_close):
            return None
        return int(np.where(is_open, by_sign.sum(axis=1), -1).argmax()) if is_open.any() else None

    def _violated_axes(self) -> Ints:
        """The axes of the constraints that the rounded point and the relaxed amplitudes miss."""
        constraints = self._proof.constraints
        if not len(constraints.lower):
            return np.empty(0, dtype=np.intp)
        sets, amplitudes = self.relaxation.amplitudes.sets, np.zeros(len(self._box.lower))
        for key, amount, scale in zip(self.relaxed.members, self.relaxed.amounts, self._scales):
            amplitude = self._column_sets[key[0]].amplitude
            amplitudes[amplitude] += key[2] * amount / scale / len(sets[amplitude])
        values = values_at(self._axes, self.point)
        level = constraints.on_axes @ values + constraints.on_amplitudes @ amplitudes
        excess = np.maximum(level - constraints.upper, constraints.lower - level)
        missed = excess > _MISSED * (np.abs(constraints.on_axes) @ np.abs(values))
        return np.flatnonzero(constraints.on_axes[missed].any(axis=0))

    def _split_between(
        self, which: int, near: float, below: float, above: float
    ) -> tuple[Box, Box]:
        """Cut an axis near a coordinate, but well between two others."""
        box = self._box
        if self._axes[which].grid is not None:
            return self._proof.split(box, which, min(max(near, below), above - 1))
        low, high = float(box.low[which]), float(box.high[which])
        near = min(max(near, below + (above - below) / 4), above - (above - below) / 4)
        middle = self._axes[which].middle(low, high)
        least, most = (end + 2 * _SLIVER * (middle - end) for end in (low, high))
        return self._proof.split(box, which, min(max(near, least), most))


def _widest_gap(share: _Share, axes: list[Axis]) -> tuple[int, float, float, float] | None:
    """The cut that parts a term's share into its most unlike halves.

    That is its axis, the share's centre on that axis, and the places on each side of the gap.
    """
    parts = share.amounts / share.amounts.sum()
    deviations = (share.vectors - parts @ share.vectors) * parts[:, None]
    best, found = -1.0, None
    for axis, along in enumerate(share.places.T):
        order = np.argsort(along)
        if len(gaps := np.flatnonzero(np.diff(along[order]))):
            left, moment = np.cumsum(parts[order])[gaps], np.cumsum(deviations[order], axis=0)[gaps]
            scores = np.einsum("ij,ij->i", moment, moment) / (left * (1 - left) + 1e-300)
            # Several axes can part the same columns; the one on which they lie farthest does most.
            scores *= np.ptp(along) / (axes[axis].last - axes[axis].first)
            if scores.max() > best:
                below, above = along[order][gaps[scores.argmax()] :][:2].tolist()
                best, found = scores.max(), (axis, float(along @ parts), below, above)
    return found
