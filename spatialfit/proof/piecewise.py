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

from spatialfit.arrays import Floats, Ints, Mask
from spatialfit.memory import memory_bytes
from spatialfit.monitor import BudgetSpent, checkpoint
from spatialfit.numerics import chebyshev
from spatialfit.numerics.polynomial_maximum import maximise
from spatialfit.proof import tolerances
from spatialfit.proof.boxes import Axis, Box, values_at
from spatialfit.proof.patches import Patch, Patcher
from spatialfit.proof.slopes import SlopeBound, SlopeQuery
from spatialfit.proof.sums import matrix_product, summation_error

_MEMORY_SHARE = 1 / 20  # for one term's pieces, as other terms have theirs


@dataclass(frozen=True, eq=False)
class EnclosurePiece:
    """A `patch` on the coordinates from `low` to `high`, which are the values `start` to `end`."""

    low: Floats
    high: Floats
    start: Floats
    end: Floats
    patch: Patch


class Cover:
    """The pieces that cover some boxes. A *part* is what one piece has in common with one box.

    Attributes:
        indexes: Of the `pieces` in the enclosure. `errors`, `sizes`, `least` and `most`
            (pieces, touched) are those of their patches.
        other_errors: The errors that are left beside the polynomials of `gated`.
        piece, box: (parts,). Which of those pieces, and which box, each part belongs to.
        start, end: (parts, axes). The parts' values.
    """

    def __init__(self, enclosure: PiecewiseEnclosure, low: Floats, high: Floats) -> None:
        """`low` and `high` (boxes, axes) are coordinates on the term's own axes."""
        overlaps = enclosure.overlapping(low, high)
        self.source, self.indexes = enclosure.pieces, np.flatnonzero(overlaps.any(axis=1))
        self.pieces = pieces = [enclosure.pieces[i] for i in self.indexes]
        self.piece, self.box = np.nonzero(overlaps[self.indexes])
        checkpoint(100_000 + len(pieces) * (6000 + 10 * len(enclosure.term.touched)))
        self.errors, self.sizes, self.least, self.most = (
            np.array([getattr(piece.patch, name) for piece in pieces])
            for name in ("error", "size", "least", "most")
        )
        self.other_errors = np.array([(x.patch.gate_error or x.patch).error for x in pieces])
        starts, ends = np.array([(x.start, x.end) for x in pieces])[self.piece].swapaxes(0, 1)
        self._ends = [values_at(enclosure.axes, side)[self.box] for side in (low, high)]
        self.start, self.end = np.maximum(starts, self._ends[0]), np.minimum(ends, self._ends[1])
        self._cut = np.flatnonzero(((self.start != starts) | (self.end != ends)).any(axis=1))
        first, last = (local(side, starts, ends)[self._cut] for side in (self.start, self.end))
        self._narrowing = list(map(chebyshev.narrowings, first.T, last.T, enclosure.counts))
        self._counts, self._places = enclosure.counts, enclosure.places.tolist()

    def narrowed(self, polynomials: Floats) -> Floats:
        """Polynomials (parts, degrees..., any) on whole pieces, re-expanded on their parts."""
        if len(self._cut):
            polynomials[self._cut] = chebyshev.transformed(polynomials[self._cut], self._narrowing)
        return polynomials

    def products(self, vectors: Floats) -> Floats:
        """The columns' products with `vectors` (boxes, m, touched), as (parts, m, degrees...)."""
        return self._products([piece.patch.coefficients for piece in self.pieces], vectors)

    def gated(self, vectors: Floats) -> Floats | None:
        """The same for the polynomials of any `GateError`s, with the sizes of the vectors."""
        gate_errors = [piece.patch.gate_error for piece in self.pieces]
        if not any(gate_errors):
            return None
        return self._products([x.coefficients if x else None for x in gate_errors], np.abs(vectors))

    def _products(self, by_piece: Sequence[Floats | None], vectors: Floats) -> Floats:
        count, (_, m, length) = math.prod(self._counts), vectors.shape
        work = count * (length / 8 + 40)
        checkpoint(60_000 + 10_000 * len(self.pieces) + len(self.box) * m * work)
        firsts = np.searchsorted(self.piece, np.arange(len(self.pieces) + 1)).tolist()
        flat = np.zeros((len(self.box) * m, count))
        for coefficients, first, end in zip(by_piece, firsts, firsts[1:]):
            if coefficients is not None:
                own = vectors if end - first == len(vectors) else vectors[self.box[first:end]]
                table = coefficients.reshape(count, length)
                flat[first * m : end * m] = matrix_product(own.reshape(-1, length), table.T)
        polynomials = np.moveaxis(flat.reshape(-1, m, *self._counts), 1, -1)
        return np.moveaxis(self.narrowed(polynomials), -1, 1)

    def weighted(self, entries: Floats, weights: Floats) -> Floats:
        """Each part's sum of its piece's `entries` (pieces, touched) times its box's `weights`
        (boxes, touched). Neither is negative, and 0 times infinity is 0."""
        with np.errstate(invalid="ignore", over="ignore"):
            sums = entries @ weights.T
            if np.isnan(sums).any():
                unknown = ~np.isfinite(entries)
                sums = np.where(unknown, 0, entries) @ weights.T
                sums[unknown @ (weights.T != 0)] = np.inf
        return np.asarray(np.fmin(sums[self.piece, self.box], np.inf))

    def shares(self) -> tuple[Floats, Floats]:
        """Where each part starts and ends (parts, axes) within its box, from 0 to 1."""
        first, last = ((local(side, *self._ends) + 1) / 2 for side in (self.start, self.end))
        return first, last

    def interpolated(self, polynomials: Floats, corner_axes: tuple[int, ...]) -> Floats:
        """Combine the corners' polynomials (parts, corners, degrees...) by multilinear weights.

        Along an axis that the term lacks the result is linear, and so least at a corner. Those
        corners stay apart, on the second axis.
        """
        copies = 1
        for corner_axis in corner_axes:
            if corner_axis not in self._places:
                copies *= 2
                continue
            which, degrees = self._places.index(corner_axis), polynomials.shape[2:]
            pairs = polynomials.reshape(len(polynomials), copies, 2, -1, *degrees)
            first, last = (side[:, which] for side in self.shares())
            blended = chebyshev.blend(pairs[:, :, 0], pairs[:, :, 1], first, last, 3 + which)
            polynomials = blended.reshape(len(blended), -1, *blended.shape[3:])
        return polynomials


def local(values: Floats, start: Floats, end: Floats) -> Floats:
    """Values as the variables that run from -1 at `start` to 1 at `end`."""
    width = np.where(end > start, end - start, 1.0)
    return np.asarray(((values - start) - (end - values)) / width)


class PiecewiseEnclosure:
    """Pieces that cover a term's `axes` between them. `places` are those axes' positions in a
    box."""

    def __init__(self, patcher: Patcher, axes: Sequence[Axis], places: Ints) -> None:
        self.patcher, self.axes, self.places = patcher, tuple(axes), places
        self.term, self.counts = patcher.term, patcher.counts
        self.pieces: list[EnclosurePiece] = []
        low, high = np.array([(axis.first, axis.last) for axis in axes]).T
        self._keep([self._piece(low, high, None)])
        self._latest: tuple[bytes, Cover] | None = None

    def overlapping(self, low: Floats, high: Floats) -> Mask:
        """Which pieces are needed to cover which boxes, as (pieces, boxes).

        One that only shares a box's border is not.
        """
        lows, highs = self._lows[:, None], self._highs[:, None]
        closed = (low == high) | (lows == highs) | [axis.grid is not None for axis in self.axes]
        inside, touching = (lows < high) & (highs > low), (lows <= high) & (highs >= low)
        return np.asarray(np.where(closed, touching, inside).all(axis=2))

    def cover(self, boxes: Sequence[Box]) -> Cover:
        """The pieces in these boxes. The last answer is kept."""
        ends = np.array([(box.low, box.high) for box in boxes])[..., self.places]
        key, latest = ends.tobytes(), self._latest
        if latest is None or latest[0] != key or latest[1].source is not self.pieces:
            self._latest = latest = key, Cover(self, ends[:, 0], ends[:, 1])
        return latest[1]

    def split(self, cuts: Mapping[int, int]) -> None:
        """Halve each piece `i` along its axis `cuts[i]`."""
        pieces = [piece for i, piece in enumerate(self.pieces) if i not in cuts]
        for i, which in cuts.items():
            piece = self.pieces[i]
            for low, high in self.halves(piece, which):
                pieces.append(self._piece(low, high, piece.patch))
        self._keep(pieces)

    def halves(self, piece: EnclosurePiece, which: int) -> list[tuple[Floats, Floats]]:
        """The coordinates of the two halves that `split` would make."""
        axis, ends = self.axes[which], (float(piece.low[which]), float(piece.high[which]))
        high, low = piece.high.copy(), piece.low.copy()
        high[which], low[which] = axis.cut(*ends, axis.middle(*ends))
        return [(piece.low, high), (low, piece.high)]

    def least_slope(self, query: SlopeQuery) -> SlopeBound:
        """On each part, the better of two bounds: by its polynomial, and by plain intervals."""
        cover, touched = self.cover(query.boxes), self.term.touched
        gradient, radius = (x.take(touched, axis=-1) for x in (query.gradient, query.radius))
        baseline, target = query.baseline[cover.box], query.target[cover.box]
        low, high = gradient.min(axis=1) - radius, gradient.max(axis=1) + radius
        largest = np.maximum(-low, high)
        errors = cover.weighted(cover.other_errors, largest)
        errors += cover.weighted(cover.sizes, summation_error(len(touched)) * largest + radius)
        plain = _by_intervals(cover, low, high) - baseline.max(axis=1)

        polynomials, gated = cover.products(gradient), cover.gated(gradient)
        if gated is not None:
            polynomials -= gated
        polynomials.T[(0,) * len(self.counts)] -= baseline.T
        polynomials = cover.interpolated(polynomials, query.corner_axes)
        count, copies = polynomials.shape[:2]
        skipped = (plain >= target) | np.isinf(errors)
        levels = np.repeat(np.where(skipped, np.inf, -target - errors), copies)
        maxima = maximise(-polynomials.reshape(count * copies, *polynomials.shape[2:]), levels)
        checkpoint(300_000 + 30 * maxima.work)
        upper = maxima.upper_bound.reshape(count, copies)
        least = np.fmax(np.fmax(-upper.max(axis=1) - errors, plain), -np.inf)
        least -= tolerances.POLYNOMIAL * np.abs(baseline).max(axis=1)
        by_box = np.full(len(query.boxes), -np.inf)
        by_box[cover.box] = np.inf
        np.minimum.at(by_box, cover.box, least)

        missed = np.flatnonzero(least < target)
        worst = missed * copies + upper[missed].argmax(axis=1)
        place = maxima.place[worst]
        places = (cover.start[missed] * (1 - place) + cover.end[missed] * (1 + place)) / 2
        shortfalls = target[missed] + maxima.best_value[worst]
        bounds, errors = query.baseline + by_box[:, None], errors[missed]
        if gated is not None and len(missed):  # only a finer piece lessens that part of a shortfall
            bases = list(map(chebyshev.basis, place.T[:, :, None], self.counts))
            lost = chebyshev.transformed(gated[missed].mean(axis=1), bases).ravel()
            shortfalls, errors = shortfalls - lost, errors + lost
        return SlopeBound(bounds, missed, places, shortfalls, errors)

    def product_limits(
        self, boxes: Sequence[Box], vectors: Floats, corner_axes: tuple[int, ...]
    ) -> Floats:
        """The least and the most (2, boxes, m) of the columns' products with `vectors`
        (boxes, m, rows). With `corner_axes`, those are first interpolated, which leaves fewer."""
        cover, vectors = self.cover(boxes), vectors.take(self.term.touched, axis=-1)
        polynomials = cover.interpolated(cover.products(vectors), corner_axes)
        flat = polynomials.reshape(*polynomials.shape[:2], -1)
        doubts = cover.errors + summation_error(vectors.shape[2]) * cover.sizes
        errors = np.transpose([cover.weighted(doubts, x) for x in np.abs(vectors).swapaxes(0, 1)])
        spread = np.abs(flat[..., 1:]).sum(axis=2)
        spread += errors.max(axis=1, keepdims=True) if corner_axes else errors
        most = np.full((2, len(boxes), flat.shape[1]), -np.inf)
        for side, sign in zip(most, (-1, 1)):
            np.maximum.at(side, cover.box, np.fmin(sign * flat[..., 0] + spread, np.inf))
        most[np.isinf(most)] = np.inf  # a box that no piece covers is unknown
        return np.array([-most[0], most[1]])

    def _keep(self, pieces: list[EnclosurePiece]) -> None:
        self.pieces = pieces
        self._lows = np.array([piece.low for piece in pieces])
        self._highs = np.array([piece.high for piece in pieces])

    def _piece(self, low: Floats, high: Floats, around: Patch | None) -> EnclosurePiece:
        numbers = math.prod(self.counts) * len(self.term.touched)
        numbers *= 2 if around and around.gate_error else 1
        if 8 * numbers * (len(self.pieces) + 1) > memory_bytes() * _MEMORY_SHARE:
            raise BudgetSpent
        start, end = values_at(self.axes, low), values_at(self.axes, high)
        return EnclosurePiece(low, high, start, end, self.patcher.patch(start, end, around))


def _by_intervals(cover: Cover, low: Floats, high: Floats) -> Floats:
    """The least product (parts,) of columns within their limits and a gradient within its own.

    It takes the columns' positive and negative parts in turn. This serves where a column may be 0,
    since it keeps a slope of exactly 0 exact.
    """
    gains, losses = np.zeros((2, len(cover.box)))
    for least, most, worst in ((cover.least, cover.most, low), (-cover.most, -cover.least, -high)):
        if (most > 0).any():
            gains += cover.weighted(np.maximum(least, 0), np.maximum(worst, 0))
            losses += cover.weighted(np.maximum(most, 0), np.maximum(-worst, 0))
    relative = tolerances.COLUMN + low.shape[1] * tolerances.ARITHMETIC
    gains[np.isinf(gains)] = 0
    return np.asarray(gains * (1 - relative) - losses * (1 + relative))
