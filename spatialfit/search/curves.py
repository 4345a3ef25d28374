"""The family of a term with a continuous axis: its slope is a polynomial, whose top is bounded."""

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
from spatialfit.search.atlas import Atlas, Chart
from spatialfit.search.families import Column, Demand, Family, Quote
from spatialfit.search.space import Box, Place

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


class _View:
    """An atlas's charts side by side, each cut down to its part of a box."""

    def __init__(self, atlas: Atlas, low: Floats, high: Floats) -> None:
        self.source, self.indexes = atlas.charts, atlas.overlapping(low, high)
        charts: list[Chart] = [atlas.charts[i] for i in self.indexes]
        checkpoint(80_000 + len(charts) * (6000 + 2 * charts[0].patch.coefficients.size))
        self.start = np.maximum([x.start for x in charts], atlas.values(low))
        self.end = np.minimum([x.end for x in charts], atlas.values(high))
        self.coefficients = np.array([x.patch.coefficients for x in charts])
        self.errors, self.least, self.most = (
            np.array([getattr(x.patch, name) for x in charts])
            for name in ("error", "least", "most")
        )
        self.sizes = np.array([x.size for x in charts])
        self.even = np.array([x.even for x in charts])
        self.improvable = np.array([x.patch.improvable for x in charts]) | ~self.even
        whole = (self.start == [x.start for x in charts]) & (self.end == [x.end for x in charts])
        self._cut = np.flatnonzero(~whole.all(axis=1))
        first, last = (
            np.array([charts[i].local(ends[i]) for i in self._cut]).reshape(-1, len(low))
            for ends in (self.start, self.end)
        )
        self._narrowing = list(map(chebyshev.narrowing, first.T, last.T, atlas.counts))
        self._to_samples = list(map(_to_samples, atlas.counts))
        self.log_lengths = self.narrowed(np.array([x.log_lengths for x in charts]))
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
    """On each chart of a view the slope is `polynomials`, to within `errors`; and below `most`."""

    view: _View
    polynomials: Floats
    errors: Floats
    most: Floats


class Curve(Family):
    def __init__(self, amplitude: int, axes: Ints, atlas: Atlas) -> None:
        super().__init__(amplitude, axes)
        self.atlas = atlas
        self._latest: tuple[bytes, _View] | None = None

    def _column(self, place: Place) -> Column:
        raw, error = self.atlas.column(place)
        frame = self.atlas.frame
        with np.errstate(all="ignore"):
            raw *= frame.root
            error += _ROUNDING * math.sqrt(raw @ raw)
            column = frame.project(raw)
            scale = math.sqrt(column @ column)
        if not max(2 * error, 1e-100) < scale < 1e100:
            return Column(np.zeros(len(raw)), 1.0, 0.0)
        return Column(column / scale, scale, error)

    def quote(self, box: Box, demand: Demand) -> Quote:
        pull = demand.sign * (self.atlas.frame.root * demand.pull)[self.atlas.touched]
        if not demand.certify:
            return Quote(*_UNKNOWN, self._sampled(box, pull, demand))
        while True:
            quote, coarse = self._certified(box, pull, demand)
            if quote.entering or not self.atlas.split(coarse):
                return quote

    def closest(
        self, box: Box, share: Floats, signs: Sequence[int], mixed: Floats, amounts: Floats
    ) -> tuple[Place, float]:
        tries = [amounts @ mixed / amounts.sum(), *mixed[np.argsort(-amounts)[:2]]]
        places = [self._inside(box, each) for each in tries]
        along = [max(sign * float(self.column(x).unit @ share) for sign in signs) for x in places]
        return places[int(np.argmax(along))], max(along)

    def _sampled(self, box: Box, pull: Floats, demand: Demand) -> list[Place]:
        """Places that look better than the mix, from the steepest sample of each chart."""
        view = self._view(box)
        excess = view.sampled(self._polynomials(view, pull, demand)) - demand.level
        excess = excess.reshape(len(excess), -1)
        rounding = demand.rounding * view.sizes[:, None]
        scores = np.where(excess > rounding, excess / view.lengths.reshape(excess.shape), 0)
        best = scores.max(axis=1)
        charts = np.argsort(-best)[: min(np.count_nonzero(best), _MOST_ENTERING)].tolist()
        picks = [(chart, int(scores[chart].argmax())) for chart in charts]
        if picks and (demand.held or demand.capped):
            picks.append(divmod(int(excess.argmax()), excess.shape[1]))
        counts, places = self.atlas.counts, []
        for chart, sample in picks:
            indexes = np.unravel_index(sample, view.lengths.shape[1:])
            local = np.array([_samples(n)[i] for n, i in zip(counts, indexes)])
            places.append(self._place(box, view, chart, local))
        return places

    def _certified(self, box: Box, pull: Floats, demand: Demand) -> tuple[Quote, Ints]:
        """Ceilings for the slopes, and the charts whose error keeps those above the level."""
        slopes = self._slopes(box, pull, demand)
        view, errors = slopes.view, slopes.errors
        # Columns that cancel count as none: a slope that is their rounding is let pass.
        rounding = RANK_TOLERANCE * demand.length * view.sizes * view.even
        level = np.maximum(demand.level, rounding) if demand.level >= 0 else demand.level + rounding
        skipped = (slopes.most <= level) | np.isinf(errors)
        tops = maximise(slopes.polynomials, np.where(skipped, np.inf, level - errors))
        checkpoint(250_000 + 60 * tops.work)
        ceilings = np.minimum(tops.ceiling + errors, slopes.most)
        over = np.flatnonzero(ceilings > level)
        lengths = view.lengths_at(over, tops.place[over]) if len(over) else np.empty(0)
        excess = tops.height[over] - level[over]
        allowed = demand.margin * lengths / 2 + demand.allowance
        coarse = (errors[over] > np.maximum(allowed, excess)) & view.improvable[over]
        order = np.argsort(-(excess + errors[over])[~coarse] / lengths[~coarse])
        real = over[~coarse][order[:_MOST_ENTERING]].tolist()
        places = [self._place(box, view, chart, tops.place[chart]) for chart in real]
        # On a grid the nearest value may be no better; then only a smaller box can help.
        worth = demand.level - demand.margin * np.array([self.column(x).scale for x in places]) / 2
        gains = [self.column(x).scale * (self.column(x).unit @ demand.pull) for x in places]
        places = [
            x for x, g, w in zip(places, gains, worth) if demand.sign * (g - demand.shift) > w
        ]
        scales = np.where(ceilings <= rounding, view.sizes, 0.0)
        return Quote(ceilings, scales, places), view.indexes[over[coarse]]

    def _slopes(self, box: Box, pull: Floats, demand: Demand) -> _Slopes:
        view = self._view(box)
        with np.errstate(invalid="ignore", over="ignore"):
            errors = np.fmin(view.errors @ np.abs(pull), np.inf)
            most = view.most @ np.maximum(pull, 0) + view.least @ np.minimum(pull, 0)
        most = np.fmin(most, np.inf) - demand.sign * demand.shift
        return _Slopes(view, self._polynomials(view, pull, demand), errors, most)

    def _polynomials(self, view: _View, pull: Floats, demand: Demand) -> Floats:
        checkpoint(80_000 + view.coefficients.size)
        shape = view.coefficients.shape[:-1]
        flat = (view.coefficients.reshape(-1, len(pull)) @ pull).reshape(shape[0], -1)
        flat[:, 0] -= demand.sign * demand.shift
        return view.narrowed(flat.reshape(shape))

    def _view(self, box: Box) -> _View:
        low, high = box.low[self.axes], box.high[self.axes]
        key = low.tobytes() + high.tobytes()
        if not (
            self._latest and self._latest[0] == key and self._latest[1].source is self.atlas.charts
        ):
            self._latest = key, _View(self.atlas, low, high)
        return self._latest[1]

    def _place(self, box: Box, view: _View, chart: int, local: Floats) -> Place:
        values = (view.start[chart] * (1 - local) + view.end[chart] * (1 + local)) / 2
        coordinates = [axis.coordinate(x) for axis, x in zip(self.atlas.axes, values.tolist())]
        return self._inside(box, np.array(coordinates))

    def _inside(self, box: Box, place: Floats) -> Place:
        clipped = place.clip(box.low[self.axes], box.high[self.axes]).tolist()
        axes = self.atlas.axes
        return tuple(x if axis.grid is None else float(round(x)) for axis, x in zip(axes, clipped))
