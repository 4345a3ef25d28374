"""Try to close a batch of boxes with a tangent at each of their corners.

Solve at the corners; estimate how far each slope deviates from its interpolation between them;
solve again with margins for that; and offer the tangents to the checker. The deviations, and so
their cost, fall with the square of a box's width.
"""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Sequence

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.compiler.terms import Term
from spatialfit.monitor import checkpoint
from spatialfit.proof.boxes import Box
from spatialfit.proof.certificate import Certificate
from spatialfit.proof.ledger import Proof
from spatialfit.search.corner_fits import CornerFits
from spatialfit.search.corner_margins import Provision
from spatialfit.search.corner_shortfalls import Shortfalls
from spatialfit.search.deviations import Deviation, deviation_of

_ROUNDS = 3  # of widening the margins; a box that needs more is closed sooner by cutting it
_LEAST_MARGIN = 1e-9  # of the gradient's length: well above rounding, and far below the gap
_SAFETY = 1.25, 2.5  # margin over deviation: the least, and the most where there is room for it
_WORTH_A_BOUND = 5  # the factor by which a bound that closes nothing must narrow a box's gap


class CornerBatch:
    """Boxes with the same bounds on the amplitudes. Arrays by corner are (boxes, corners, ...).

    Attributes:
        coordinates: (boxes, corners, axes). They lie in the middle of an axis that has no corners.
        objectives, amplitudes: Those of the fits at the corners, before any margin.
        shortfalls: What keeps each box open, once `close` has been tried.
    """

    def __init__(
        self, proof: Proof, boxes: Sequence[Box], corner_axes: tuple[int, ...], starts: Floats
    ) -> None:
        """`starts` (boxes, corners, k) are amplitudes to start from."""
        self.proof, self.boxes, self.corner_axes = proof, boxes, corner_axes
        self.coordinates, self._shape = _corners(proof, boxes, corner_axes), starts.shape
        flat = self.coordinates.reshape(-1, len(proof.axes))
        self._places = np.arange(len(flat)).reshape(len(boxes), -1)  # in the batch of fits
        self._fits = fits = CornerFits(proof, boxes[0], flat, starts.reshape(len(flat), -1))
        fits.solve_without_margins()
        self.objectives, self.amplitudes = fits.values[self._places], fits.amplitudes[self._places]
        lengths = fits.columns.lengths[self._places]
        self._provision = Provision(proof.checker, boxes[0], self.amplitudes, lengths)
        self.shortfalls = Shortfalls(proof, boxes, corner_axes, fits.columns, self._provision)

    def close(self, cutoff: float) -> None:
        """Raise the boxes' bounds to the cutoff, where that can be done.

        A box that stays open is still given a bound, if that would leave a far smaller gap.
        """
        provision = self._provision
        gaps = cutoff - np.array([self.proof.bounds[box] for box in self.boxes])
        aims = np.full(len(gaps), cutoff)
        open_ = np.flatnonzero(np.isfinite(self.objectives).all(axis=1))
        provided = np.zeros((len(self.boxes), self._shape[2]))
        predictor, gradient = self._tangents(open_)
        for turn in range(_ROUNDS):
            if not len(open_):
                break
            by_term = self._deviations(open_, gradient)
            needed = self._by_amplitude(open_, by_term, gradient)
            needed = np.maximum(needed, provided[open_] * provision.has_margin[open_])
            objectives, worthwhile = self.objectives[open_], gaps[open_] / _WORTH_A_BOUND
            room = objectives - cutoff
            with np.errstate(all="ignore"):
                self._plan_cancelling(open_, predictor, needed, room, worthwhile)
                costs = provision.costs(open_, self.amplitudes[open_], needed)
                failed = np.asarray(~(room >= _SAFETY[0] * costs).all(axis=1))
                self.shortfalls.note(open_, by_term, gradient, _SAFETY[0] * costs, room, failed)
                lower = (objectives - 2 * _SAFETY[1] * costs).min(axis=1)
                settles = failed & (cutoff - lower < worthwhile) & (turn == 0)
                aims[open_[settles]] = lower[settles]
                safety = ((objectives - aims[open_, None]) / costs).min(axis=1)
            is_hopeful = settles | ~failed
            open_, safety = open_[is_hopeful], np.fmin(safety[is_hopeful, None] / 2, np.inf)
            provided[open_] = safety.clip(*_SAFETY) * needed[is_hopeful]
            open_, predictor, gradient = self._try(open_, provided, aims)

    def _try(self, boxes: Ints, provided: Floats, aims: Floats) -> tuple[Ints, Floats, Floats]:
        """Solve with margins and ask the checker. Returns the boxes that wider margins might yet
        close, and their tangents."""
        provision, fits = self._provision, self._fits
        if len(boxes):
            margins = provision.sign * provision.has_margin[boxes] * provided[boxes]
            places = self._places[boxes]
            by_corner = margins[:, None] * provision.sizes[boxes]
            fits.solve(places.ravel(), by_corner.reshape(places.size, -1))
            costs = provision.costs(boxes, fits.amplitudes[places], provided[boxes])
            boxes = boxes[(fits.values[places] - costs).min(axis=1) > aims[boxes]]
        predictor, gradient = self._tangents(boxes)
        if not len(boxes):
            return boxes, predictor, gradient
        again = self._offer(boxes, predictor, gradient, provided[boxes]) < aims[boxes]
        again &= ~provision.cancel[boxes][:, provision.varies].any(axis=1)
        return boxes[again], predictor[again], gradient[again]

    def _tangents(self, boxes: Ints) -> tuple[Floats, Floats]:
        shape = len(boxes), self._shape[1], len(self.proof.separable.problem.points)
        if not len(boxes):
            return np.zeros(shape), np.zeros(shape)
        predictor, gradient = self._fits.tangents(self._places[boxes].ravel())
        return predictor.reshape(shape), gradient.reshape(shape)

    def _slopes(self, boxes: Ints, term: Term, gradient: Floats) -> Floats:
        places, flat = self._places[boxes], gradient.reshape(-1, gradient.shape[2])
        return self._fits.columns.slopes(places.ravel(), term, flat).reshape(places.shape)

    def _deviations(self, which: Ints, gradient: Floats) -> dict[Term, Deviation]:
        checker, boxes, found = self.proof.checker, [self.boxes[i] for i in which], {}
        for term, enclosure in checker.piecewise.items():
            checkpoint(500_000 + 10 * gradient[..., :1].size * len(term.touched))
            sizes = self._provision.sizes[which, :, checker.slots[term]]
            slopes = self._slopes(which, term, gradient)
            found[term] = deviation_of(enclosure, boxes, self.corner_axes, gradient, slopes, sizes)
        return found

    def _by_amplitude(
        self, boxes: Ints, by_term: dict[Term, Deviation], gradient: Floats
    ) -> Floats:
        """The deviations (boxes, k) on the side that matters, with the enclosures' errors."""
        least = _LEAST_MARGIN * np.linalg.norm(gradient, axis=2).max(axis=1)
        total = least[:, None] * self._provision.has_margin[boxes]
        for term, deviation in by_term.items():
            slot = self.proof.checker.slots[term]
            sign = self._provision.sign[slot]
            total[:, slot] += np.maximum(deviation.down * (sign >= 0), deviation.up * (sign <= 0))
            total[:, slot] += deviation.largest_error
        return np.asarray(np.minimum(total, 1e150))

    def _plan_cancelling(
        self, boxes: Ints, predictor: Floats, deviations: Floats, room: Floats, extra: Floats
    ) -> None:
        """Plan for those of the boxes in which cancelling could cost less than the `room`
        at their corners, with some `extra` for a bound that closes nothing."""
        provision = self._provision
        if not provision.may_cancel[boxes][:, provision.varies].any():
            return
        provision.rates[boxes] = provision.least_rates(boxes)
        costs = provision.costs(boxes, self.amplitudes[boxes], deviations)
        is_hopeful = (_SAFETY[0] * costs < room + extra[:, None]).all(axis=1)
        if len(boxes := boxes[is_hopeful]):
            misfit = self.proof.separable.problem.misfit
            curvature = np.square(misfit.working(predictor[is_hopeful].mean(axis=1))[0])
            curvature /= self.objectives[boxes].min(axis=1, keepdims=True)
            corners = self._fits.columns, self._places[boxes]
            left = (room - _SAFETY[0] * costs).min(axis=1)[is_hopeful]
            provision.plan_cancelling(boxes, *corners, curvature, deviations[is_hopeful], left)

    def _offer(self, which: Ints, predictor: Floats, gradient: Floats, provided: Floats) -> Floats:
        """The bounds that the checker gives these boxes, in which deviations (boxes, k) up to
        those `provided` for are expected."""
        checker, provision, places = (
            self.proof.checker,
            self._provision,
            self._places[which].ravel(),
        )
        checkpoint(1e6 + 60 * gradient.size)
        sharing, targets, baselines = Counter(checker.slots.values()), {}, {}
        for term, slot in checker.slots.items():
            is_absolute = ~provision.is_relative[which, slot]
            if is_absolute.any():
                slopes = self._slopes(which, term, gradient)
                baselines[term] = (slopes * is_absolute[:, None]).ravel()
            target = -0.95 * is_absolute * provided[:, slot] * provision.sizes[which, 0, slot]
            targets[term, 1] = targets[term, -1] = target / sharing[slot]
        directions = None
        if provision.cancel[which][:, provision.varies].any():
            none = np.zeros((self._shape[2], gradient.shape[2]))
            directions = np.array([provision.directions.get(i, none) for i in which.tolist()])
        certificate = Certificate(
            predictor.reshape(len(places), -1),
            gradient.reshape(len(places), -1),
            self._fits.multipliers[places],
            np.repeat(provision.cancel[which], self._shape[1], axis=0),
            self._fits.amplitudes[places],
            self.corner_axes,
            targets,
            baselines,
            directions,
        )
        return self.proof.check_all([self.boxes[i] for i in which], certificate).bounds


def _corners(proof: Proof, boxes: Sequence[Box], corner_axes: tuple[int, ...]) -> Floats:
    """The coordinates (boxes, corners, axes)."""
    low, high = np.array([(box.low, box.high) for box in boxes]).swapaxes(0, 1)
    corners = np.empty((len(boxes), 2 ** len(corner_axes), len(proof.axes)))
    for i, axis in enumerate(proof.axes):
        if i not in corner_axes:
            corners[..., i] = [[axis.middle(*ends)] for ends in zip(low[:, i], high[:, i])]
    is_high = np.array(list(itertools.product((False, True), repeat=len(corner_axes))))
    own = list(corner_axes)
    corners[..., own] = np.where(is_high, high[:, None, own], low[:, None, own])
    return corners
