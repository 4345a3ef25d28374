"""The columns of a term with a continuous axis, taken from the checker's piecewise enclosure.

Pricing samples each piece's polynomial, which bounds nothing. Pieces that are too coarse for the
checker to succeed are divided.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.compiler.columns import term_columns
from spatialfit.monitor import checkpoint
from spatialfit.numerics import chebyshev
from spatialfit.proof.boxes import Box, Place, values_at
from spatialfit.proof.piecewise import Cover, PiecewiseEnclosure, local
from spatialfit.proof.slopes import SlopeBound
from spatialfit.search.column_sets import ColumnSet, PricingRequest, UnitColumn
from spatialfit.search.dividing import PieceDivider
from spatialfit.search.projector import Projector

_MOST_ENTERING = 4  # places a round; more would only slow the next least-squares solve
_ROUNDING = 1e-14  # of a projected column, relative to its length before
_ACCURATE = 1e-10  # a patch this good stands in for the exact column, 1e4 times below the gap


@cache
def _samples(count: int) -> Floats:
    """Where slopes are looked at along one axis of a piece, its ends included."""
    return np.sin(np.linspace(-np.pi / 2, np.pi / 2, count + 1)) if count > 1 else np.zeros(1)


@cache
def _to_samples(count: int) -> Floats:
    return chebyshev.basis(_samples(count), count)


class RangeColumns(ColumnSet):
    """The columns of an `enclosure`, as the `projector` leaves them."""

    def __init__(self, amplitude: int, enclosure: PiecewiseEnclosure, projector: Projector) -> None:
        super().__init__(enclosure.term, amplitude, enclosure.places)
        self.enclosure, self.projector = enclosure, projector
        self._touched = enclosure.term.touched
        self._divider = PieceDivider(enclosure, projector)
        self._latest: tuple[Cover, Floats, Floats] | None = None

    def _column(self, place: Place) -> UnitColumn:
        raw, error = np.zeros(len(self.projector.sqrt_weights)), 0.0
        raw[self._touched], error = self._values(np.array(place))
        with np.errstate(all="ignore"):
            raw *= self.projector.sqrt_weights
            error += _ROUNDING * math.sqrt(raw @ raw)
            column = self.projector.project(raw)
            scale = math.sqrt(column @ column)
        if not max(2 * error, 1e-140) < scale < 1e100:
            return UnitColumn(np.zeros(len(raw)), 1.0, 0.0)
        return UnitColumn(column / scale, scale, error)

    def _values(self, place: Floats) -> tuple[Floats, float]:
        """The column at the touched points and its error: from a piece, if that is accurate."""
        enclosure, weights = self.enclosure, self.projector.sqrt_weights[self._touched]
        values = values_at(enclosure.axes, place)
        for index in np.flatnonzero(enclosure.overlapping(place[None], place[None]))[:1]:
            piece = enclosure.pieces[index]
            column = piece.patch.coefficients
            checkpoint(30_000 + column.size)
            for x, count in zip(local(values, piece.start, piece.end), enclosure.counts):
                column = chebyshev.basis(np.array(x), count) @ column.reshape(count, -1)
            with np.errstate(invalid="ignore"):
                error = float(np.linalg.norm(piece.patch.error * weights))
            if error <= _ACCURATE * np.linalg.norm(column * weights):
                return column, error
        term = enclosure.patcher.term
        checkpoint(100_000 + 30 * term.entries)
        grids = {axis: values[[i]] for i, axis in enumerate(term.axes)}
        return term_columns(enclosure.patcher.problem, term, grids).ravel(), 0.0

    def price(self, box: Box, request: PricingRequest) -> tuple[float, list[Place]]:
        """The steepest sample of each piece. No slope is estimated."""
        view, longest, lengths = self._view(box)
        excess = self._excess(view, request)
        scores = np.where(excess > request.rounding * longest[:, None], excess / lengths, 0)
        best = scores.max(axis=1)
        pieces = np.argsort(-best)[: min(np.count_nonzero(best), _MOST_ENTERING)].tolist()
        picks = [(piece, int(scores[piece].argmax())) for piece in pieces]
        if picks and (request.held or request.capped):
            picks.append(divmod(int(excess.argmax()), excess.shape[1]))
        samples, places = list(map(_samples, self.enclosure.counts)), []
        for piece, sample in picks:
            indexes = np.unravel_index(sample, list(map(len, samples)))
            x = np.array([along[i] for along, i in zip(samples, indexes)])
            values = (view.start[piece] * (1 - x) + view.end[piece] * (1 + x)) / 2
            places.append(self._place(box, values))
        return math.inf, places

    def refine_ahead(self, box: Box, request: PricingRequest) -> bool:
        """Divide the pieces whose error would surely defeat the checker. True if there were any."""
        view, _, lengths = self._view(box)
        dual = self._dual(request)
        with np.errstate(invalid="ignore", over="ignore"):
            errors = np.fmin(view.errors @ np.abs(dual), np.inf)
            most = view.most @ np.maximum(dual, 0) + view.least @ np.minimum(dual, 0)
            passes = most - request.sign * request.shift <= request.level
        allowed = request.margin * lengths.min(axis=1) / 2 + request.allowance
        suspect = ~passes & (errors > allowed)
        if not suspect.any():
            return False
        excess = self._excess(view, request).max(axis=1)
        return self._divider.divide(view.indexes[suspect & (errors > np.abs(excess))], np.abs(dual))

    def respond(
        self, box: Box, request: PricingRequest, missed: SlopeBound, unit: float
    ) -> list[Place] | None:
        """Act on the pieces that the checker found wanting, whose slopes are `unit` times ours.

        Returns the places of columns that are really too steep; or None if there are none, but
        some pieces were too coarse and have been divided.
        """
        view, _, lengths = self._view(box)
        if not len(missed.parts):
            return []
        excess, errors = missed.shortfalls / unit, missed.errors / unit
        shortest = lengths.min(axis=1)[missed.parts]
        allowed = request.margin * shortest / 2 + request.allowance
        coarse = errors > np.maximum(allowed, excess)
        order = np.argsort(-(excess + errors)[~coarse] / shortest[~coarse])[:_MOST_ENTERING]
        places = []
        for values in missed.places[~coarse][order]:
            column = self.column(place := self._place(box, values))
            slope = request.sign * (column.scale * (column.unit @ request.dual) - request.shift)
            # On a grid the nearest value may be no steeper; then only a smaller box can help.
            if slope > request.level - request.margin * column.scale / 2:
                places.append(place)
        pieces, weights = view.indexes[missed.parts[coarse]], np.abs(self._dual(request))
        return None if not places and self._divider.divide(pieces, weights) else places

    def closest(
        self, box: Box, share: Floats, signs: Sequence[int], places: Floats, amounts: Floats
    ) -> tuple[Place, float]:
        tries = [amounts @ places / amounts.sum(), *places[np.argsort(-amounts)[:2]]]
        inside = [self._inside(box, each) for each in tries]
        along = [max(sign * float(self.column(x).unit @ share) for sign in signs) for x in inside]
        return inside[int(np.argmax(along))], max(along)

    def _dual(self, request: PricingRequest) -> Floats:
        return request.sign * (self.projector.sqrt_weights * request.dual)[self._touched]

    def _excess(self, view: Cover, request: PricingRequest) -> Floats:
        """By how much the slopes pass the level, at the samples: (pieces, samples)."""
        slopes = self._sampled(view.products(self._dual(request)[None, None])[:, 0])
        return slopes - request.sign * request.shift - request.level

    def _sampled(self, polynomials: Floats) -> Floats:
        matrices = list(map(_to_samples, self.enclosure.counts))
        return chebyshev.transformed(polynomials, matrices).reshape(len(polynomials), -1)

    def _view(self, box: Box) -> tuple[Cover, Floats, Floats]:
        """The pieces in a box, their longest columns, and the lengths (pieces, samples)."""
        view = self.enclosure.cover([box])
        if self._latest is None or self._latest[0] is not view:
            known = [self._divider.lengths_of(piece) for piece in view.pieces]
            logs = self._sampled(view.narrowed(np.array([each.logs for each in known])))
            self._latest = view, np.array([x.longest for x in known]), np.exp(logs.clip(-300, 300))
        return self._latest

    def _place(self, box: Box, values: Floats) -> Place:
        coordinates = [axis.coordinate(x) for axis, x in zip(self.enclosure.axes, values.tolist())]
        return self._inside(box, np.array(coordinates))

    def _inside(self, box: Box, place: Floats) -> Place:
        clipped = place.clip(box.low[self.axes], box.high[self.axes]).tolist()
        axes = self.enclosure.axes
        return tuple(x if axis.grid is None else float(round(x)) for axis, x in zip(axes, clipped))
