"""Try to close a batch of boxes with a tangent at each of their corners.

Solve at the corners; estimate each column's sag between them; give the column that much margin;
solve again; and offer the tangents to the checker. Margins cost the square of a box's width.

An amplitude that is near a bound other than 0, or that may have either sign, gets no margin. Its
sag is *paid* for, at the price of its largest value. Where that is too dear, the checker is asked
to cancel its slope, which costs about the amplitude's actual value.
"""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from spatialfit.arrays import Floats, Ints, Mask
from spatialfit.compiler.terms import Term
from spatialfit.monitor import checkpoint
from spatialfit.proof.boxes import Box
from spatialfit.proof.certificate import Certificate
from spatialfit.proof.ledger import Proof
from spatialfit.proof.piecewise import PiecewiseEnclosure
from spatialfit.search.corner_fits import CornerFits
from spatialfit.search.directions import Directions
from spatialfit.search.sags import Sag, sag_of

_ROUNDS = 3  # of widening the margins; a box that needs more is closed sooner by cutting it
_LEAST_MARGIN = 1e-9  # of the gradient's length: well above rounding, and far below the gap
_SAFETY = 1.25, 2.5  # margin over sag: the least, and the most where there is room for it
_NEAR_LIMIT = 0.25  # of an amplitude's bound: from here a margin would cost as much as paying
_WORTH_A_BOUND = 5  # the factor by which a bound that closes nothing must narrow a box's gap
_TINY = 1e-3  # of each range: what seems to be such a box's sag is mostly its pieces' error
_DEAREST = 1e100  # stands for the price of an unbounded amplitude
_NOTICEABLE = 0.3  # of a box's cost, for the enclosures' errors to be worth reducing


class CornerBatch:
    """Boxes with the same bounds on the amplitudes. Arrays by corner are (boxes, corners, ...).

    Attributes:
        coordinates: (boxes, corners, axes). They lie in the middle of an axis that has no corners.
        objectives: (boxes, corners). Those of the fits before any margin.
        coarse: By term, the pieces whose errors kept a box open, and how much each point matters.
        waiting: (boxes,). Which boxes those are.
        across: (boxes,). The share of each box's cost that the axes without corners cause.
    """

    def __init__(
        self, proof: Proof, boxes: Sequence[Box], corner_axes: tuple[int, ...], starts: Floats
    ) -> None:
        """`starts` (boxes, corners, k) are amplitudes to start from."""
        self.proof, self.boxes, self.corner_axes = proof, boxes, corner_axes
        self.coordinates = _corners(proof, boxes, corner_axes)
        self._shape = starts.shape
        flat = self.coordinates.reshape(-1, len(proof.axes))
        self.fits = CornerFits(proof, boxes[0], flat, starts.reshape(len(flat), -1))
        self.fits.solve(np.arange(len(flat)), np.zeros((len(flat), self._shape[2])))
        self.objectives = self.fits.values.reshape(self._shape[:2]).copy()
        self.amplitudes = self.fits.amplitudes.reshape(self._shape).copy()
        self.lengths = self.fits.columns.lengths.reshape(self._shape)
        self.coarse: dict[Term, tuple[set[int], Floats]] = {}
        self.waiting, self.across = np.zeros(len(boxes), dtype=bool), np.zeros(len(boxes))

        checker, lower, upper = proof.checker, boxes[0].lower, boxes[0].upper
        self._sign = np.where(lower >= 0, 1, np.where(upper <= 0, -1, 0))
        self._sign += (self._sign == 0) * (np.isinf(upper).astype(int) - np.isinf(lower))
        self._limit = np.maximum(-lower, upper)
        is_far = np.abs(self.amplitudes).max(axis=1) < _NEAR_LIMIT * self._limit
        self._has_margin = is_far & (self._sign != 0)
        terms = Counter(checker.slots.values())
        self._varies = np.isin(np.arange(len(lower)), list(terms))
        # What a unit of sag costs, as an amplitude (boxes, k); and what is cancelled instead.
        largest = np.abs(self.amplitudes).max(axis=1)
        self._prices = np.where(self._has_margin, largest, np.minimum(self._limit, _DEAREST))
        is_endless = np.isinf(lower) & np.isinf(upper)
        self._wanted = is_far & (self._sign == 0) & (self._varies | is_endless)
        self._cancel = np.tile(is_endless & ~self._varies, (len(boxes), 1))
        self._directions: dict[int, Floats] = {}
        is_alone = [terms[slot] == 1 for slot in range(len(lower))]
        is_cone = is_alone & ~checker.fixed.values[0].any(axis=1) & ((lower == 0) | (upper == 0))
        self._is_relative = self._has_margin & is_cone & ~proof.constraints.matrix.any(axis=0)
        longest = self.lengths.max(axis=1, keepdims=True)
        sizes = np.where(self._is_relative[:, None], self.lengths, longest)
        self._sizes = np.maximum(sizes, 1e-12 * longest + 1e-140)

    def close(self, cutoff: float) -> None:
        """Raise the boxes' bounds to the cutoff, where that can be done.

        A box that stays open is still given a bound, if that would leave a far smaller gap.
        """
        gaps = cutoff - np.array([self.proof.bounds[box] for box in self.boxes])
        aims = np.full(len(gaps), cutoff)
        open_ = np.flatnonzero(np.isfinite(self.objectives).all(axis=1))
        margins = np.zeros((len(self.boxes), self._shape[2]))
        tangents = self._tangents(open_)
        for turn in range(_ROUNDS):
            if not len(open_):
                break
            sags = self._sags(open_, tangents[1])
            needed, paid = self._needs(open_, sags)
            needed += _LEAST_MARGIN * np.linalg.norm(tangents[1], axis=2).max(axis=1)[:, None]
            needed = np.maximum(needed, margins[open_]) * self._has_margin[open_]
            room = self.objectives[open_] - cutoff
            if self._wanted[open_][:, self._varies].any():
                lowest = room + gaps[open_, None] / _WORTH_A_BOUND
                self._plan_cancelling(open_, tangents[0], needed, paid, lowest)
            with np.errstate(all="ignore"):
                costs = self._costs(open_, needed, paid)
                failed = np.asarray(~(room >= _SAFETY[0] * costs).all(axis=1))
                self._blame(open_, sags, tangents[1], costs, room, failed)
                lower = (self.objectives[open_] - 2 * _SAFETY[1] * costs).min(axis=1)
                settles = failed & (cutoff - lower < gaps[open_] / _WORTH_A_BOUND) & (turn == 0)
                aims[open_[settles]] = lower[settles]
                safety = ((self.objectives[open_] - aims[open_, None]) / costs).min(axis=1)
            is_hopeful = settles | ~failed
            safety = np.fmin(safety[is_hopeful, None] / 2, np.inf).clip(*_SAFETY)
            open_, paid = open_[is_hopeful], safety * paid[is_hopeful]
            margins[open_] = safety * needed[is_hopeful]
            open_, tangents = self._try(open_, margins[open_], paid, aims)

    def _try(
        self, boxes: Ints, margins: Floats, paid: Floats, aims: Floats
    ) -> tuple[Ints, tuple[Floats, Floats]]:
        """Solve with the margins and ask the checker. Returns the boxes that wider margins might
        yet close, and their tangents."""
        if len(boxes):
            by_corner = (self._sign * margins)[:, None] * self._sizes[boxes]
            self.fits.solve(self._flat(boxes), by_corner.reshape(-1, self._shape[2]))
            values = self.fits.values.reshape(self._shape[:2])[boxes]
            left = (values - self._costs(boxes, margins, paid, solved=True)).min(axis=1)
            boxes, sags = boxes[left > aims[boxes]], (margins + paid)[left > aims[boxes]]
        predictor, gradient = self._tangents(boxes)
        if not len(boxes):
            return boxes, (predictor, gradient)
        again = self._offer(boxes, predictor, gradient, sags) < aims[boxes]
        again &= ~self._cancel[boxes][:, self._varies].any(axis=1)
        return boxes[again], (predictor[again], gradient[again])

    @cached_property
    def differences(self) -> Floats:
        """Roughly what each corner axis adds to a box's cost, (boxes, corner axes): how far the
        columns turn along it, squared, times their parts in the fit."""
        count, rank = len(self.boxes), len(self.corner_axes)
        corners = self._flat(np.arange(count)).reshape(count, *[2] * rank)
        parts = np.nan_to_num(np.abs(self.amplitudes) * self.lengths).max(axis=1)
        parts += 1e-3 * parts.max(axis=1, keepdims=True) + 1e-300
        found = []
        for axis in range(1, rank + 1):
            turns = self.fits.columns.turns(*(corners.take(end, axis).ravel() for end in (0, 1)))
            found.append(
                (turns.reshape(count, -1, self._shape[2]).mean(axis=1) * parts).sum(axis=1)
            )
        return np.asarray(np.nan_to_num(np.stack(found, axis=1)))

    def _flat(self, boxes: Ints) -> Ints:
        """The places of these boxes' corners in the batch of fits."""
        return np.asarray(boxes[:, None] * self._shape[1] + np.arange(self._shape[1])).ravel()

    def _tangents(self, boxes: Ints) -> tuple[Floats, Floats]:
        shape = len(boxes), self._shape[1], len(self.proof.separable.problem.points)
        if not len(boxes):
            return np.zeros(shape), np.zeros(shape)
        predictor, gradient = self.fits.tangents(self._flat(boxes))
        return predictor.reshape(shape), gradient.reshape(shape)

    def _enclosures(self) -> list[tuple[Term, int, PiecewiseEnclosure]]:
        checker = self.proof.checker
        each = ((term, checker.slots[term], x) for term, x in checker.enclosures.items())
        return [(term, slot, x) for term, slot, x in each if isinstance(x, PiecewiseEnclosure)]

    def _slopes(self, boxes: Ints, term: Term, gradient: Floats) -> Floats:
        flat = gradient.reshape(-1, gradient.shape[2])
        return self.fits.columns.slopes(self._flat(boxes), term, flat).reshape(gradient.shape[:2])

    def _sags(self, which: Ints, gradient: Floats) -> dict[Term, Sag]:
        boxes, sags = [self.boxes[i] for i in which], {}
        for term, slot, enclosure in self._enclosures():
            checkpoint(500_000 + 10 * gradient[..., :1].size * len(term.touched))
            slopes, sizes = self._slopes(which, term, gradient), self._sizes[which, :, slot]
            sags[term] = sag_of(enclosure, boxes, self.corner_axes, gradient, slopes, sizes)
        return sags

    def _needs(self, boxes: Ints, sags: dict[Term, Sag]) -> tuple[Floats, Floats]:
        """The margins that the columns need, and the sags to pay for, each (boxes, k)."""
        total = np.zeros((len(boxes), self._shape[2]))
        for term, slot, _ in self._enclosures():
            sag, sign = sags[term], self._sign[slot]
            total[:, slot] += np.maximum(sag.down * (sign >= 0), sag.up * (sign <= 0))
            total[:, slot] += sag.most(sag.errors)
        total = np.minimum(total, 1e150)
        return total * self._has_margin[boxes], total * ~self._has_margin[boxes]

    def _costs(self, boxes: Ints, margins: Floats, paid: Floats, solved: bool = False) -> Floats:
        """What margins and paid sags (boxes, k) take from each corner's objective.

        Before they are `solved` for, the margins' cost is only known to first order.
        """
        amplitudes = self.fits.amplitudes.reshape(self._shape) if solved else self.amplitudes
        each = np.abs(amplitudes[boxes]) * margins[:, None] + (self._prices[boxes] * paid)[:, None]
        return np.asarray((each * self._sizes[boxes]).sum(axis=2))

    def _plan_cancelling(
        self, boxes: Ints, predictor: Floats, needed: Floats, paid: Floats, room: Floats
    ) -> None:
        """Cancel the amplitudes of either sign in those boxes where that could close them."""
        largest = np.abs(self.amplitudes[boxes]).max(axis=1)
        self._prices[boxes] = np.where(self._wanted[boxes], largest, self._prices[boxes])
        with np.errstate(all="ignore"):
            is_hopeful = (_SAFETY[0] * self._costs(boxes, needed, paid) < room).all(axis=1)
        if not len(hopeful := boxes[is_hopeful]):
            return
        checker, misfit = self.proof.checker, self.proof.separable.problem.misfit
        curvature = np.square(misfit.working(predictor[is_hopeful].mean(axis=1))[0])
        curvature /= self.objectives[hopeful].min(axis=1, keepdims=True)
        corners, wanted = self._flat(hopeful).reshape(len(hopeful), -1), self._wanted[hopeful]
        directions = Directions(
            self.fits.columns, corners, curvature, wanted & ~checker.redundant, self._limit
        )
        slopes = paid[is_hopeful] * self._sizes[hopeful, 0] + 1e-140
        corrections = directions.corrections(slopes)
        works = np.isfinite(corrections).all(axis=1, keepdims=True)
        cancel = works & directions.cancel
        with np.errstate(all="ignore"):
            # The corrections for the fixed columns are charged to the others, in proportion.
            largest = largest[is_hopeful] * cancel
            growth = (corrections * largest).sum(axis=1) / (slopes * largest).sum(axis=1)
        prices = np.where(cancel, largest * growth[:, None], self._limit)
        self._prices[hopeful] = np.where(wanted, np.fmin(prices, _DEAREST), self._prices[hopeful])
        self._cancel[hopeful] = cancel | (self._cancel[hopeful] & ~self._varies)
        self._directions.update(zip(hopeful.tolist(), directions.rows))

    def _blame(
        self,
        boxes: Ints,
        sags: dict[Term, Sag],
        gradient: Floats,
        costs: Floats,
        room: Floats,
        failed: Mask,
    ) -> None:
        """Note what keeps the `failed` boxes open: coarse pieces, or axes without corners."""
        prices = self._prices[boxes] * self._sizes[boxes].max(axis=1)
        prices = np.where(
            self._wanted[boxes],
            np.abs(self.amplitudes[boxes]).max(axis=1) * self._sizes[boxes, 0],
            prices,
        )
        cost, across = costs.max(axis=1) + 1e-300, np.zeros(len(boxes))
        enough = _NOTICEABLE * np.where(cost < _DEAREST, cost, room.max(axis=1)) / len(sags)
        # Finer pieces are of no use to a box that its sags would keep open in any case.
        with np.errstate(invalid="ignore", over="ignore"):
            slots = self.proof.checker.slots
            sagging = sum(prices[:, slots[x]] * np.maximum(y.down, y.up) for x, y in sags.items())
        is_tiny = np.array([self.boxes[i].shares(self.proof.axes).max() < _TINY for i in boxes])
        is_blind = ~(cost < _DEAREST)
        failed = failed & (is_blind | (sagging < np.abs(room.min(axis=1))) | is_tiny)
        for term, slot, _ in self._enclosures():
            sag, owner = sags[term], sags[term].cover.box
            across += prices[:, slot] * sag.across
            with np.errstate(invalid="ignore", over="ignore"):
                is_coarse = failed[owner] & ~(prices[owner, slot] * sag.errors < enough[owner])
            if is_coarse.any():
                weights = np.abs(gradient[failed]).mean(axis=(0, 1))[term.touched]
                pieces = self.coarse.setdefault(term, (set(), weights))[0]
                pieces.update(sag.cover.indexes[sag.cover.piece[is_coarse]].tolist())
                self.waiting[boxes[owner[is_coarse]]] = True
        self.across[boxes] = across / (sagging + 1e-300)

    def _offer(self, which: Ints, predictor: Floats, gradient: Floats, sags: Floats) -> Floats:
        """The bounds that the checker gives these boxes, whose `sags` (boxes, k) are provided
        for."""
        flat, targets, baselines = self._flat(which), {}, {}
        checkpoint(1e6 + 60 * gradient.size)
        sharing = Counter(self.proof.checker.slots.values())
        for term, slot, _ in self._enclosures():
            is_absolute = ~self._is_relative[which, slot]
            if is_absolute.any():
                slopes = self._slopes(which, term, gradient) * is_absolute[:, None]
                baselines[term] = slopes.ravel()
            target = -0.95 * is_absolute * sags[:, slot] * self._sizes[which, 0, slot]
            target /= sharing[slot]
            targets[term, 1] = targets[term, -1] = target
        directions = None
        if self._cancel[which][:, self._varies].any():
            none = np.zeros((self._shape[2], gradient.shape[2]))
            directions = np.array([self._directions.get(i, none) for i in which.tolist()])
        certificate = Certificate(
            predictor.reshape(len(flat), -1),
            gradient.reshape(len(flat), -1),
            self.fits.multipliers[flat],
            np.repeat(self._cancel[which], self._shape[1], axis=0),
            self.fits.amplitudes[flat],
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
