"""Enclose the slopes of a term with a continuous axis, by a piecewise Chebyshev enclosure.

On each piece the column is a polynomial of the axes plus a bounded error (see `patches`). Its
product with a gradient is therefore a polynomial too, whose minimum `polynomial_maximum` bounds.
A search divides the pieces where their error matters.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.compiler.terms import Term
from spatialfit.memory import memory_bytes
from spatialfit.monitor import BudgetSpent, checkpoint
from spatialfit.numerics import chebyshev
from spatialfit.numerics.polynomial_maximum import maximise
from spatialfit.proof import tolerances
from spatialfit.proof.boxes import Axis, Box, values_at
from spatialfit.proof.patches import Patch, Patcher
from spatialfit.proof.slopes import SlopeBound, SlopeQuery
from spatialfit.proof.sums import inner_products, summation_error

_MEMORY_SHARE = 1 / 20  # for one term's pieces, as other terms have theirs


@dataclass(frozen=True, eq=False)
class EnclosurePiece:
    """A `patch` on the coordinates from `low` to `high`, which are the values `start` to `end`."""

    low: Floats
    high: Floats
    start: Floats
    end: Floats
    patch: Patch

    def local(self, values: Floats) -> Floats:
        """Values as the patch's own variables, from -1 to 1."""
        width = np.where(self.end > self.start, self.end - self.start, 1.0)
        return np.asarray(((values - self.start) - (self.end - values)) / width)


class PiecesInBox:
    """The pieces that cover a box, each cut down to its part of it.

    `start` and `end` (pieces, axes) are those parts. The other arrays are (pieces, touched).
    """

    def __init__(self, enclosure: PiecewiseEnclosure, low: Floats, high: Floats) -> None:
        self.source, self.indexes = enclosure.pieces, enclosure.overlapping(low, high)
        self.pieces = pieces = [enclosure.pieces[i] for i in self.indexes]
        checkpoint(60_000 + len(pieces) * (6000 + 10 * len(enclosure.term.touched)))
        starts, ends = np.array([x.start for x in pieces]), np.array([x.end for x in pieces])
        self.start = np.maximum(starts, values_at(enclosure.axes, low))
        self.end = np.minimum(ends, values_at(enclosure.axes, high))
        self.errors, self.sizes, self.least, self.most = (
            np.array([getattr(piece.patch, name) for piece in pieces])
            for name in ("error", "size", "least", "most")
        )
        self._cut = np.flatnonzero(((self.start != starts) | (self.end != ends)).any(axis=1))
        first, last = (
            np.array([pieces[i].local(side[i]) for i in self._cut]).reshape(-1, len(low))
            for side in (self.start, self.end)
        )
        self._narrowing = list(map(chebyshev.narrowing, first.T, last.T, enclosure.counts))
        self._counts = enclosure.counts

    def narrowed(self, polynomials: Floats) -> Floats:
        """Polynomials (pieces, degrees...) on the whole pieces, re-expanded on their parts."""
        if len(self._cut):
            polynomials[self._cut] = chebyshev.transformed(polynomials[self._cut], self._narrowing)
        return polynomials

    def products(self, vector: Floats) -> Floats:
        """The polynomials (pieces, degrees...) of the columns' products with `vector`."""
        count = math.prod(self._counts)
        checkpoint(60_000 + len(self.pieces) * (10_000 + count * len(vector)))
        tables = (piece.patch.coefficients.reshape(count, -1) for piece in self.pieces)
        flat = np.array([inner_products(table, vector) for table in tables])
        return self.narrowed(flat.reshape(-1, *self._counts))


class PiecewiseEnclosure:
    """Pieces that cover a term's `axes` between them. `places` are those axes' positions in a
    box."""

    def __init__(self, patcher: Patcher, axes: Sequence[Axis], places: Ints) -> None:
        self.patcher, self.axes, self.places = patcher, tuple(axes), places
        self.term, self.counts = patcher.term, patcher.counts
        self.pieces: list[EnclosurePiece] = []
        low, high = np.array([(axis.first, axis.last) for axis in axes]).T
        self._keep([self._piece(low, high, self.term)])
        self._latest: tuple[bytes, PiecesInBox] | None = None

    def overlapping(self, low: Floats, high: Floats) -> Ints:
        """The pieces that are needed to cover a box; none that only shares its border."""
        is_grid = [axis.grid is not None for axis in self.axes]
        closed = (low == high) | (self._lows == self._highs) | is_grid
        inside = (self._lows < high) & (self._highs > low)
        touching = (self._lows <= high) & (self._highs >= low)
        return np.flatnonzero(np.where(closed, touching, inside).all(axis=1))

    def within(self, box: Box) -> PiecesInBox:
        """The pieces in a box. The last answer is kept."""
        low, high = box.low[self.places], box.high[self.places]
        key = low.tobytes() + high.tobytes()
        latest = self._latest
        if latest is None or latest[0] != key or latest[1].source is not self.pieces:
            self._latest = latest = key, PiecesInBox(self, low, high)
        return latest[1]

    def split(self, cuts: Mapping[int, int]) -> None:
        """Halve each piece `i` along its axis `cuts[i]`."""
        pieces = [piece for i, piece in enumerate(self.pieces) if i not in cuts]
        for i, which in cuts.items():
            piece = self.pieces[i]
            for low, high in self.halves(piece, which):
                pieces.append(self._piece(low, high, piece.patch.live))
        self._keep(pieces)

    def halves(self, piece: EnclosurePiece, which: int) -> list[tuple[Floats, Floats]]:
        """The coordinates of the two halves that `split` would make."""
        axis, ends = self.axes[which], (float(piece.low[which]), float(piece.high[which]))
        high, low = piece.high.copy(), piece.low.copy()
        high[which], low[which] = axis.cut(*ends, axis.middle(*ends))
        return [(piece.low, high), (low, piece.high)]

    def least_slope(self, query: SlopeQuery) -> SlopeBound:
        """On each piece, the better of two bounds: by its polynomial, and by plain intervals."""
        view, touched = self.within(query.box), self.term.touched
        gradient, radius = query.gradient[:, touched], query.radius[touched]
        with np.errstate(invalid="ignore", over="ignore"):
            largest = np.abs(gradient).max(axis=0)
            doubt = summation_error(len(touched)) * largest + radius
            errors = np.fmin(view.errors @ (largest + radius) + view.sizes @ doubt, np.inf)
            plain = _by_intervals(
                view, gradient.min(axis=0) - radius, gradient.max(axis=0) + radius
            )
        plain -= query.baseline.max()

        polynomials = np.stack([view.products(corner) for corner in gradient], axis=1)
        polynomials.reshape(*polynomials.shape[:2], -1)[:, :, 0] -= query.baseline
        polynomials = self._interpolated(polynomials, view, query)
        count, copies = polynomials.shape[:2]
        skipped = (plain >= query.target) | np.isinf(errors)
        levels = np.repeat(np.where(skipped, np.inf, -query.target - errors), copies)
        maxima = maximise(-polynomials.reshape(count * copies, *polynomials.shape[2:]), levels)
        checkpoint(200_000 + 60 * maxima.work)
        upper = maxima.upper_bound.reshape(count, copies)
        worst = np.arange(count) * copies + upper.argmax(axis=1)
        baseline_rounding = tolerances.POLYNOMIAL * np.abs(query.baseline).max()
        least = np.fmax(-upper.max(axis=1) - errors, plain) - baseline_rounding

        missed = np.flatnonzero(~(least >= query.target))
        local = maxima.place[worst[missed]]
        places = (view.start[missed] * (1 - local) + view.end[missed] * (1 + local)) / 2
        shortfalls = query.target + maxima.best_value[worst[missed]]
        bounds = query.baseline + least.min()
        return SlopeBound(bounds, view.indexes[missed], places, shortfalls, errors[missed])

    def _interpolated(self, polynomials: Floats, view: PiecesInBox, query: SlopeQuery) -> Floats:
        """Combine the corners' polynomials (pieces, corners, degrees...) by multilinear weights.

        Along an axis that the term lacks the result is linear, and so least at a corner. Those
        corners stay apart, on the second axis.
        """
        box, places = query.box, self.places.tolist()
        copies = 1
        for corner_axis in query.corner_axes:
            if corner_axis not in places:
                copies *= 2
                continue
            which, degrees = places.index(corner_axis), polynomials.shape[2:]
            pairs = polynomials.reshape(len(polynomials), copies, 2, -1, *degrees)
            low, width = box.low[corner_axis], box.high[corner_axis] - box.low[corner_axis]
            first, last = ((side[:, which] - low) / width for side in (view.start, view.end))
            blended = chebyshev.blend(pairs[:, :, 0], pairs[:, :, 1], first, last, 3 + which)
            polynomials = blended.reshape(len(blended), -1, *blended.shape[3:])
        return polynomials

    def _keep(self, pieces: list[EnclosurePiece]) -> None:
        self.pieces = pieces
        self._lows = np.array([piece.low for piece in pieces])
        self._highs = np.array([piece.high for piece in pieces])

    def _piece(self, low: Floats, high: Floats, live: Term) -> EnclosurePiece:
        numbers = math.prod(self.counts) * len(self.term.touched)
        if 8 * numbers * (len(self.pieces) + 1) > memory_bytes() * _MEMORY_SHARE:
            raise BudgetSpent
        start, end = values_at(self.axes, low), values_at(self.axes, high)
        return EnclosurePiece(low, high, start, end, self.patcher.patch(start, end, live))


def _by_intervals(view: PiecesInBox, low: Floats, high: Floats) -> Floats:
    """The least product (pieces,) of columns within their limits and a gradient within its own.

    This serves where a column may be 0, since it keeps a slope of exactly 0 exact.
    """
    corners = np.array([side * end for side in (view.least, view.most) for end in (low, high)])
    products = np.where(np.isnan(corners), 0.0, corners).min(axis=0)
    relative = tolerances.COLUMN + products.shape[1] * tolerances.ARITHMETIC
    return np.asarray(np.fmax((products - relative * np.abs(products)).sum(axis=1), -np.inf))
