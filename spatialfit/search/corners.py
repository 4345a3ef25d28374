"""Branch and bound by the corners of boxes, for terms that share continuous axes.

One tangent for a whole box lets each term choose its own value of a shared axis, so that bound is
off by the box's width. A tangent at each corner is off only by its square. Boxes are taken many at
a time, the largest first.
"""

from __future__ import annotations

import heapq
import itertools
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.monitor import checkpoint
from spatialfit.proof.boxes import Box, values_at
from spatialfit.proof.ledger import Proof
from spatialfit.search.corner_bounds import CornerBatch
from spatialfit.search.corner_fits import is_batched
from spatialfit.search.dividing import PieceDivider
from spatialfit.search.projector import Projector
from spatialfit.search.record import Record
from spatialfit.search.single_points import offer_point

_MOST_AXES = 4  # with corners; the boxes that are needed grow about tenfold with each
_BATCH_NUMBERS = 600_000  # in one array of a batch's predictors
_MOST_BOXES = 128  # in a batch; more would save no time, and delay the news of a better fit
_CUTS_AT_ONCE = 2  # of one box, while batches are small; a third made more boxes than it saved time
_CUTS_AROUND_THE_BEST = 16  # about twenty are needed there in all
_MOST_SIGNS = {False: 3, True: 8}  # to split at once, by whether there is no other way
_MOST_ON_ONE_AXIS = 300  # boxes for each choice of signs; a few dozen are usual
_FEW_RADII = 200  # up to which column generation can afford a piece for each
_MOST_UNVERIFIED = 20  # boxes too small to cut; a proof is then given up


@dataclass(order=True)
class _OpenBox:
    """`depth` counts the cuts that made it. `start` (corners, k) has its parent's amplitudes."""

    depth: int
    order: int
    box: Box = field(compare=False)
    start: Floats = field(compare=False)


def suits_corners(proof: Proof) -> bool:
    """Whether there are few enough continuous axes, and terms share one or the only term has one
    beside a radius."""
    checker, corner_axes = proof.checker, _corner_axes(proof)
    users = Counter(place for places in checker.places.values() for place in places.tolist())
    is_shared = any(users[i] > 1 for i in corner_axes)
    are_pieces = len(checker.piecewise) == len(checker.enclosures)
    return are_pieces and 0 < len(corner_axes) <= _MOST_AXES and (is_shared or _has_radius(proof))


def _has_radius(proof: Proof) -> bool:
    """Whether only one term varies, and a radius or threshold lets its pairs in one by one."""
    terms = list(proof.checker.places)
    if len(terms) != 1 or any(piece.is_merged for piece in terms[0].pieces):
        return False
    return any(
        x.is_stepwise and x.grid is not None and len(x.grid) > _FEW_RADII for x in proof.axes
    )


def _corner_axes(proof: Proof) -> tuple[int, ...]:
    is_smooth = (x.grid is None and not x.is_stepwise and x.first < x.last for x in proof.axes)
    return tuple(itertools.compress(itertools.count(), is_smooth))


class CornerSearch:
    """The search of one proof's boxes. `improve` is as in `Search`."""

    def __init__(self, proof: Proof, record: Record, improve: Callable[[Floats], None]) -> None:
        self.proof, self.record, self.improve = proof, record, improve
        self._axes, self._order = _corner_axes(proof), itertools.count()
        self._queue: list[_OpenBox] = []
        checker, problem = proof.checker, proof.separable.problem
        unprojected = Projector(np.sqrt(problem.weights), np.zeros((len(problem.points), 0)))
        self._dividers = {x: PieceDivider(y, unprojected) for x, y in checker.piecewise.items()}
        fitting = _BATCH_NUMBERS // (len(problem.points) << len(self._axes))
        self._batch = min(max(fitting, 1), _MOST_BOXES if is_batched(proof) else 8)

    def begin_at(self, values: Floats) -> None:
        """Start from these values' amplitudes. If only a few may have either sign, split those."""
        proof, boxes = self.proof, [self.proof.whole]
        slots = sorted(set(proof.checker.slots.values()))
        unsigned = [x for x in slots if proof.whole.lower[x] < 0 < proof.whole.upper[x]]
        misfit = proof.separable.problem.misfit
        must_split = bool(misfit.criterion.prices or misfit.strata)  # these cannot cancel
        for slot in unsigned if len(unsigned) <= _MOST_SIGNS[must_split] else ():
            boxes = [half for box in boxes for half in proof.split_sign(box, slot)]
        start = np.tile(np.append(values[proof.separable.solved], 1.0), (2 ** len(self._axes), 1))
        for box in boxes:
            self._push(0, box, start)

    def run(self, report: Callable[[], None]) -> None:
        """Search until no box is open; or with a single axis, until that is plainly overdue."""
        record = self.record
        most = record.nodes + _MOST_ON_ONE_AXIS * len(self._queue)
        most = most if len(self.proof.axes) == 1 else sys.maxsize
        while self._queue and len(record.unverified) < _MOST_UNVERIFIED and record.nodes < most:
            report()
            taken = self._take()
            record.nodes += len(taken)
            checkpoint(150_000 * len(taken))
            boxes, starts = [x.box for x in taken], np.array([x.start for x in taken])
            batch = CornerBatch(self.proof, boxes, self._axes, starts)
            self._offer_best(batch)
            batch.close(record.cutoff)
            each = batch.shortfalls.coarse.items()
            divided = [self._dividers[x].divide(np.array(sorted(i)), w) for x, (i, w) in each]
            for index, box in enumerate(boxes):
                if self.proof.bounds[box] < record.cutoff:
                    wait = any(divided) and batch.shortfalls.waiting[index]
                    self._branch(batch, index, taken[index].depth, wait)

    def _take(self) -> list[_OpenBox]:
        """The largest boxes that have the same bounds on their amplitudes."""
        queue = self._queue
        others: list[_OpenBox] = []
        taken = [heapq.heappop(queue)]
        while queue and len(taken) < self._batch and len(others) < 8 * self._batch:
            box, first = queue[0].box, taken[0].box
            is_alike = box.lower is first.lower and box.upper is first.upper
            (taken if is_alike else others).append(heapq.heappop(queue))
        for each in others:
            heapq.heappush(queue, each)
        return taken

    def _push(self, depth: int, box: Box, start: Floats) -> None:
        if narrowed := self.proof.narrow(box):
            heapq.heappush(self._queue, _OpenBox(depth, next(self._order), narrowed, start))

    def _offer_best(self, batch: CornerBatch) -> None:
        objectives, record = np.fmin(batch.objectives.ravel(), np.inf), self.record
        if objectives.min() < (before := record.cutoff):
            at = batch.coordinates.reshape(len(objectives), -1)[objectives.argmin()]
            offer_point(self.proof, record, self._values(at))
            if record.cutoff < before and record.best is not None:
                self.improve(record.best)

    def _branch(self, batch: CornerBatch, index: int, depth: int, wait: bool) -> None:
        """Queue a box's halves; or with `wait`, the box itself, as its enclosures are now finer."""
        box, start = batch.boxes[index], np.nan_to_num(batch.amplitudes[index])
        shortfalls, gap = batch.shortfalls, self.record.value - self.record.cutoff
        if wait:
            self._push(depth, box, start)
        elif not (shares := shortfalls.by_axis(index)).any():
            self.record.unverified.append(self._values(box.low))
        else:
            costs = shares * np.nan_to_num(shortfalls.of_width[index]).clip(1e-250, 1e250)
            room = np.fmax([shortfalls.room[index], gap], shortfalls.of_pieces[index])
            if len(batch.boxes) + len(self._queue) >= self._batch:
                room[:] = np.inf
            for cuts, part in self._parts(box, costs, *room.tolist()):
                self._push(depth + cuts, part, start)

    def _parts(
        self, box: Box, costs: Floats, room: float, least_room: float, cuts: int = 1
    ) -> Iterator[tuple[int, Box]]:
        """Cut a box along the axis with the highest of its `costs` (axes,); each part with the
        number of cuts that made it.

        A small batch takes as long as a full one. So a part that would still cost more than its
        `room` is cut again at once. One that holds the best fit has only the `least_room`.
        """
        axis, costs = int(costs.argmax()), costs.copy()
        costs[axis] /= 4 if axis in self._axes else 2
        for half in self.proof.split(box, axis):
            goes_on = cuts < _CUTS_AT_ONCE and costs.sum() > room
            if cuts < _CUTS_AROUND_THE_BEST and costs.sum() > least_room:
                goes_on = goes_on or self._holds_best(half)
            if goes_on and half.shares(self.proof.axes)[costs.argmax()]:
                yield from self._parts(half, costs, room, least_room, cuts + 1)
            else:
                yield cuts, half

    def _holds_best(self, box: Box) -> bool:
        best, axes = self.record.best, self.proof.axes
        assert best is not None
        point = np.array([axis.coordinate(best[axis.position]) for axis in axes])
        amplitudes = best[self.proof.separable.solved]
        has_signs = ((box.lower[:-1] <= amplitudes) & (amplitudes <= box.upper[:-1])).all()
        return bool(has_signs and ((box.low <= point) & (point <= box.high)).all())

    def _values(self, coordinates: Floats) -> Floats:
        values = self.proof.separable.problem.parameters.neutral()
        values[[axis.position for axis in self.proof.axes]] = values_at(
            self.proof.axes, coordinates
        )
        return values
