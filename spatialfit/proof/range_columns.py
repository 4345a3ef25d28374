"""The columns of a term with a continuous axis. Their slope is a piecewise polynomial of the
axes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.monitor import checkpoint
from spatialfit.numerics import chebyshev
from spatialfit.numerics.least_squares import RANK_TOLERANCE
from spatialfit.numerics.polynomial_maximum import maximise
from spatialfit.proof.boxes import Box, Place
from spatialfit.proof.column_sets import ColumnSet, Pricing, PricingRequest, UnitColumn
from spatialfit.proof.piecewise import EnclosurePiece, PiecewiseEnclosure

_MOST_ENTERING = 4  # places a round; more would only slow the next least-squares solve
_ROUNDING = 1e-14  # of a projected column, relative to its length before
_UNKNOWN = np.array([np.inf]), np.zeros(1)  # the slopes and scales of a quote that bounds nothing


@cache
def _samples(count: int) -> Floats:
    """Where slopes are looked at for a column to try. They bound nothing."""
    return np.sin(np.linspace(-np.pi / 2, np.pi / 2, count + 1)) if count > 1 else np.zeros(1)


@cache
def _to_samples(count: int) -> Floats:
    return chebyshev.basis(_samples(count), count)


class _PiecesInBox:
    """An enclosure's pieces side by side, each cut down to its part of a box."""

    def __init__(self, enclosure: PiecewiseEnclosure, low: Floats, high: Floats) -> None:
        self.source, self.indexes = enclosure.pieces, enclosure.overlapping(low, high)
        pieces: list[EnclosurePiece] = [enclosure.pieces[i] for i in self.indexes]
        checkpoint(80_000 + len(pieces) * (6000 + 2 * pieces[0].patch.coefficients.size))
        self.start = np.maximum([x.start for x in pieces], enclosure.values(low))
        self.end = np.minimum([x.end for x in pieces], enclosure.values(high))
        self.coefficients = np.array([x.patch.coefficients for x in pieces])
        self.errors, self.least, self.most = (
            np.array([getattr(x.patch, name) for x in pieces])
            for name in ("error", "least", "most")
        )
        self.sizes = np.array([x.size for x in pieces])
        self.even = np.array([x.even for x in pieces])
        self.improvable = np.array([x.patch.improvable for x in pieces]) | ~self.even
        whole = (self.start == [x.start for x in pieces]) & (self.end == [x.end for x in pieces])
        self._cut = np.flatnonzero(~whole.all(axis=1))
        first, last = (
            np.array([pieces[i].local(ends[i]) for i in self._cut]).reshape(-1, len(low))
            for ends in (self.start, self.end)
        )
        self._narrowing = list(map(chebyshev.narrowing, first.T, last.T, enclosure.counts))
        self._to_samples = list(map(_to_samples, enclosure.counts))
        self.log_lengths = self.narrowed(np.array([x.log_lengths for x in pieces]))
        self.lengths = np.exp(self.sampled(self.log_lengths).clip(-300, 300))

    def narrowed(self, polynomials: Floats) -> Floats:
        if len(self._cut):
            polynomials[self._cut] = chebyshev.transformed(polynomials[self._cut], self._narrowing)
        return polynomials

    def sampled(self, polynomials: Floats) -> Floats:
        return chebyshev.transformed(polynomials, self._to_samples)

    def lengths_at(self, which: Ints, places: Floats) -> Floats:
        polynomials = self.log_lengths[which]
        at = [chebyshev.basis(x[:, None], n) for x, n in zip(places.T, polynomials.shape[1:])]
        return np.asarray(np.exp(chebyshev.transformed(polynomials, at).ravel().clip(-300, 300)))


@dataclass(frozen=True, eq=False)
class _Slopes:
    """On each piece of a view the slope is `polynomials`, to within `errors`; and below `most`."""

    view: _PiecesInBox
    polynomials: Floats
    errors: Floats
    most: Floats


class RangeColumns(ColumnSet):
    def __init__(self, amplitude: int, axes: Ints, enclosure: PiecewiseEnclosure) -> None:
        super().__init__(amplitude, axes)
        self.enclosure = enclosure
        self._latest: tuple[bytes, _PiecesInBox] | None = None

    def _column(self, place: Place) -> UnitColumn:
        raw, error = self.enclosure.column(place)
        projector = self.enclosure.projector
        with np.errstate(all="ignore"):
            raw *= projector.sqrt_weights
            error += _ROUNDING * math.sqrt(raw @ raw)
            column = projector.project(raw)
            scale = math.sqrt(column @ column)
        if not max(2 * error, 1e-100) < scale < 1e100:
            return UnitColumn(np.zeros(len(raw)), 1.0, 0.0)
        return UnitColumn(column / scale, scale, error)

    def price(self, box: Box, request: PricingRequest) -> Pricing:
        dual = (
            request.sign
            * (self.enclosure.projector.sqrt_weights * request.dual)[self.enclosure.touched]
        )
        if not request.certify:
            return Pricing(*_UNKNOWN, self._sampled(box, dual, request))
        while True:
            price, coarse = self._certified(box, dual, request)
            if price.entering or not self.enclosure.split(coarse):
                return price

    def closest(
        self, box: Box, share: Floats, signs: Sequence[int], places_used: Floats, amounts: Floats
    ) -> tuple[Place, float]:
        tries = [amounts @ places_used / amounts.sum(), *places_used[np.argsort(-amounts)[:2]]]
        places = [self._inside(box, each) for each in tries]
        along = [max(sign * float(self.column(x).unit @ share) for sign in signs) for x in places]
        return places[int(np.argmax(along))], max(along)

    def _sampled(self, box: Box, dual: Floats, request: PricingRequest) -> list[Place]:
        """Places that look better than the combination, from the steepest sample of each piece."""
        view = self._view(box)
        excess = view.sampled(self._polynomials(view, dual, request)) - request.level
        excess = excess.reshape(len(excess), -1)
        rounding = request.rounding * view.sizes[:, None]
        scores = np.where(excess > rounding, excess / view.lengths.reshape(excess.shape), 0)
        best = scores.max(axis=1)
        pieces = np.argsort(-best)[: min(np.count_nonzero(best), _MOST_ENTERING)].tolist()
        picks = [(piece, int(scores[piece].argmax())) for piece in pieces]
        if picks and (request.held or request.capped):
            picks.append(divmod(int(excess.argmax()), excess.shape[1]))
        counts, places = self.enclosure.counts, []
        for piece, sample in picks:
            indexes = np.unravel_index(sample, view.lengths.shape[1:])
            local = np.array([_samples(n)[i] for n, i in zip(counts, indexes)])
            places.append(self._place(box, view, piece, local))
        return places

    def _certified(self, box: Box, dual: Floats, request: PricingRequest) -> tuple[Pricing, Ints]:
        """Ceilings for the slopes, and the pieces whose error keeps those above the level."""
        slopes = self._slopes(box, dual, request)
        view, errors = slopes.view, slopes.errors
        # Columns that cancel count as none: a slope that is their rounding is let pass.
        rounding = RANK_TOLERANCE * request.length * view.sizes * view.even
        level = (
            np.maximum(request.level, rounding) if request.level >= 0 else request.level + rounding
        )
        skipped = (slopes.most <= level) | np.isinf(errors)
        tops = maximise(slopes.polynomials, np.where(skipped, np.inf, level - errors))
        checkpoint(250_000 + 60 * tops.work)
        ceilings = np.minimum(tops.upper_bound + errors, slopes.most)
        over = np.flatnonzero(ceilings > level)
        lengths = view.lengths_at(over, tops.place[over]) if len(over) else np.empty(0)
        excess = tops.best_value[over] - level[over]
        allowed = request.margin * lengths / 2 + request.allowance
        coarse = (errors[over] > np.maximum(allowed, excess)) & view.improvable[over]
        order = np.argsort(-(excess + errors[over])[~coarse] / lengths[~coarse])
        real = over[~coarse][order[:_MOST_ENTERING]].tolist()
        places = [self._place(box, view, piece, tops.place[piece]) for piece in real]
        # On a grid the nearest value may be no better; then only a smaller box can help.
        worth = (
            request.level - request.margin * np.array([self.column(x).scale for x in places]) / 2
        )
        gains = [self.column(x).scale * (self.column(x).unit @ request.dual) for x in places]
        places = [
            x for x, g, w in zip(places, gains, worth) if request.sign * (g - request.shift) > w
        ]
        scales = np.where(ceilings <= rounding, view.sizes, 0.0)
        return Pricing(ceilings, scales, places), view.indexes[over[coarse]]

    def _slopes(self, box: Box, dual: Floats, request: PricingRequest) -> _Slopes:
        view = self._view(box)
        with np.errstate(invalid="ignore", over="ignore"):
            errors = np.fmin(view.errors @ np.abs(dual), np.inf)
            most = view.most @ np.maximum(dual, 0) + view.least @ np.minimum(dual, 0)
        most = np.fmin(most, np.inf) - request.sign * request.shift
        return _Slopes(view, self._polynomials(view, dual, request), errors, most)

    def _polynomials(self, view: _PiecesInBox, dual: Floats, request: PricingRequest) -> Floats:
        checkpoint(80_000 + view.coefficients.size)
        shape = view.coefficients.shape[:-1]
        flat = (view.coefficients.reshape(-1, len(dual)) @ dual).reshape(shape[0], -1)
        flat[:, 0] -= request.sign * request.shift
        return view.narrowed(flat.reshape(shape))

    def _view(self, box: Box) -> _PiecesInBox:
        low, high = box.low[self.axes], box.high[self.axes]
        key = low.tobytes() + high.tobytes()
        if not (
            self._latest
            and self._latest[0] == key
            and self._latest[1].source is self.enclosure.pieces
        ):
            self._latest = key, _PiecesInBox(self.enclosure, low, high)
        return self._latest[1]

    def _place(self, box: Box, view: _PiecesInBox, piece: int, local: Floats) -> Place:
        values = (view.start[piece] * (1 - local) + view.end[piece] * (1 + local)) / 2
        coordinates = [axis.coordinate(x) for axis, x in zip(self.enclosure.axes, values.tolist())]
        return self._inside(box, np.array(coordinates))

    def _inside(self, box: Box, place: Floats) -> Place:
        clipped = place.clip(box.low[self.axes], box.high[self.axes]).tolist()
        axes = self.enclosure.axes
        return tuple(x if axis.grid is None else float(round(x)) for axis, x in zip(axes, clipped))
