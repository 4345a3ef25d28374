"""Round a combination to one place, and cut the box where the rounding loses most."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.proof.boxes import Axis, Box
from spatialfit.proof.reduction import Reduced
from spatialfit.search.column_generation import Relaxation, RelaxedSolution, signed_columns

_SLIVER = 0.05  # of a range: the least that a cut takes off, so that boxes surely shrink


@dataclass(frozen=True, eq=False)
class _Share:
    """One term's part of a combination: so many `amounts` of the `vectors` at these `places`."""

    places: Floats
    amounts: Floats
    vectors: Floats


class Rounding:
    """The `point` that is closest to a combination, and how far each term's column is from its
    share.

    Where terms share an axis, the largest term decides it.
    """

    def __init__(self, reduced: Reduced, relaxation: Relaxation, relaxed: RelaxedSolution) -> None:
        self.relaxation, self.relaxed = relaxation, relaxed
        column_sets, box = reduced.column_sets, relaxation.box
        vectors, owners = (
            signed_columns(reduced, relaxed.members)[0],
            [x[0] for x in relaxed.members],
        )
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
        left = replace(box, low=box.low.copy(), high=box.high.copy())
        self.losses: dict[int, float] = {}
        for index in sorted(squares, key=lambda index: -squares[index]):
            share, signs = self.shares[index], list(relaxation.amplitudes.signs(index))
            place, along = column_sets[index].closest(
                left, totals[index], signs, share.places, share.amounts
            )
            self.losses[index] = (
                max(squares[index] - max(along, 0) ** 2, 0) + 1e-18 * squares[index]
            )
            left.low[column_sets[index].axes] = left.high[column_sets[index].axes] = place
        ends = zip(relaxation.reduced.axes, left.low.tolist(), left.high.tolist())
        self.point = np.array([axis.middle(low, high) for axis, low, high in ends])

    def cut(self, violated_axes: Ints) -> tuple[Box, Box] | None:
        """Two boxes that cover this one, if it can be cut. `violated_axes` axes break a
        constraint."""
        reduced, box = self.relaxation.reduced, self.relaxation.box
        if (amplitude := self._sign_in_doubt()) is not None:
            return box.signs(amplitude)
        widths = box.shares(reduced.axes)
        if widths[violated_axes].any():
            return box.halves(
                reduced.axes, int(violated_axes[widths[violated_axes].argmax()]), None
            )
        for index in sorted(self.losses, key=lambda index: -self.losses[index]):
            axes, share = reduced.column_sets[index].axes.tolist(), self.shares[index]
            if (gap := _widest_gap(share, [reduced.axes[i] for i in axes])) and widths[
                axes[gap[0]]
            ]:
                return self._halves(axes[gap[0]], *gap[1:])
            for axis, place in zip(axes, share.places[0].tolist()):
                # It is another term that wants a different value.
                if (
                    abs(place - self.point[axis]) > 1e-9 * (box.high - box.low)[axis]
                    and widths[axis]
                ):
                    ends = sorted([place, float(self.point[axis])])
                    return self._halves(axis, sum(ends) / 2, *ends)
        # The combination is one point, and only rounding keeps its bound short: narrow in on it.
        if len(unsigned := np.flatnonzero((box.lower < 0) & (box.upper > 0))) and reduced.enclosed:
            return box.signs(int(unsigned[0]))
        in_use = np.zeros(len(widths), dtype=bool)
        for index in self.losses:
            in_use[reduced.column_sets[index].axes] = True
        if not widths.any():
            return None
        axis = int((widths * in_use if (widths * in_use).any() else widths).argmax())
        on_grid = reduced.axes[axis].grid is not None
        return box.halves(reduced.axes, axis, self.point[axis] - 1 if on_grid else None)

    def _sign_in_doubt(self) -> int | None:
        """Combining both signs spans a whole subspace, which bounds nothing: signs come first."""
        amplitudes, box = self.relaxation.amplitudes, self.relaxation.box
        by_sign = np.zeros((len(box.lower), 2))
        for (index, _, sign), amount in zip(self.relaxed.members, self.relaxed.amounts.tolist()):
            by_sign[amplitudes.column_sets[index].amplitude, int(sign > 0)] += amount
        shared = [len(terms) > 1 for terms in amplitudes.terms]
        doubt = np.where(shared, by_sign.sum(axis=1), by_sign.min(axis=1))
        doubt *= (box.lower < 0) & (box.upper > 0)
        return int(doubt.argmax()) if doubt.any() else None

    def _halves(self, which: int, near: float, below: float, above: float) -> tuple[Box, Box]:
        axes, box = self.relaxation.reduced.axes, self.relaxation.box
        if axes[which].grid is not None:
            return box.halves(axes, which, min(max(near, below), above - 1))
        low, high = float(box.low[which]), float(box.high[which])
        near = min(max(near, below + (above - below) / 4), above - (above - below) / 4)
        middle = axes[which].middle(low, high)
        least, most = (end + 2 * _SLIVER * (middle - end) for end in (low, high))
        return box.halves(axes, which, min(max(near, least), most))


def _widest_gap(share: _Share, axes: list[Axis]) -> tuple[int, float, float, float] | None:
    """The cut that parts a term's combination into its most unlike halves.

    That is its axis, the combination's centre on that axis, and the places on each side of the gap.
    """
    parts = share.amounts / share.amounts.sum()
    slopes = (share.vectors - parts @ share.vectors) * parts[:, None]
    best, found = -1.0, None
    for axis, along in enumerate(share.places.T):
        order = np.argsort(along)
        if len(gaps := np.flatnonzero(np.diff(along[order]))):
            left, moment = np.cumsum(parts[order])[gaps], np.cumsum(slopes[order], axis=0)[gaps]
            scores = np.einsum("ij,ij->i", moment, moment) / (left * (1 - left) + 1e-300)
            # Several axes can part the same columns; the one on which they lie farthest does most.
            scores *= np.ptp(along) / (axes[axis].last - axes[axis].first)
            if scores.max() > best:
                below, above = along[order][gaps[scores.argmax()] :][:2].tolist()
                best, found = scores.max(), (axis, float(along @ parts), below, above)
    return found
