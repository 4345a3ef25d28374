"""Find what keeps a box of the corner search open: its width along some axis, or coarse pieces."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from spatialfit.arrays import Floats, Ints, Mask
from spatialfit.compiler.terms import Term
from spatialfit.proof.boxes import Box
from spatialfit.proof.ledger import Proof
from spatialfit.search.corner_columns import CornerColumns
from spatialfit.search.corner_margins import UNBOUNDED, Provision
from spatialfit.search.deviations import Deviation

_TINY = 1e-3  # of each range: what seems to be such a box's deviation is mostly its pieces' error
_NOTICEABLE = 0.25  # of a box's cost, for the enclosures' errors to be worth reducing


class Shortfalls:
    """For a batch of boxes, whose corners are in `columns` in order. Arrays are (boxes,).

    Attributes:
        coarse: By term, the pieces whose errors kept a box open, and how much each point matters.
        waiting: Which boxes those are.
        of_width, of_pieces: What each box's width takes from its bound, and what its pieces do.
        room: How much they may take.
    """

    def __init__(
        self,
        proof: Proof,
        boxes: Sequence[Box],
        corner_axes: tuple[int, ...],
        columns: CornerColumns,
        provision: Provision,
    ) -> None:
        self._proof, self._boxes, self._corner_axes = proof, boxes, corner_axes
        self._columns, self._provision = columns, provision
        self.coarse: dict[Term, tuple[set[int], Floats]] = {}
        self.waiting = np.zeros(len(boxes), dtype=bool)
        self.of_width, self.of_pieces, self.room, self._without_corners = np.zeros((4, len(boxes)))

    def note(
        self,
        boxes: Ints,
        by_term: Mapping[Term, Deviation],
        gradient: Floats,
        costs: Floats,
        room: Floats,
        failed: Mask,
    ) -> None:
        """Note an attempt on some boxes, with the `costs` and `room` at their corners."""
        proof, slots = self._proof, self._proof.checker.slots
        rates, sizes = self._provision.rates[boxes], self._provision.sizes[boxes].max(axis=1)
        rates = np.where(rates < UNBOUNDED, rates, self._provision.least_rates(boxes)) * sizes
        is_known = costs.max(axis=1) < UNBOUNDED
        enough = np.where(is_known, costs.max(axis=1) + 1e-300, room.max(axis=1))
        enough *= _NOTICEABLE / len(by_term)
        of_width = sum(rates[:, slots[x]] * np.maximum(y.down, y.up) for x, y in by_term.items())
        of_others = sum(rates[:, slots[x]] * y.at_corners for x, y in by_term.items())
        self._without_corners[boxes] = of_others / (of_width + 1e-300)
        self.of_width[boxes], self.room[boxes] = of_width, room.min(axis=1)
        self.of_pieces[boxes] = sum(
            rates[:, slots[x]] * y.largest_error for x, y in by_term.items()
        )

        # Finer pieces are of no use to a box that its width would keep open in any case.
        is_tiny = np.array([self._boxes[i].shares(proof.axes).max() < _TINY for i in boxes])
        failed = failed & (~is_known | (2 * of_width < np.abs(self.room[boxes])) | is_tiny)
        for term, deviation in by_term.items():
            cover, owner = deviation.cover, deviation.cover.box
            is_small = rates[owner, slots[term]] * deviation.errors < enough[owner]
            if (is_coarse := failed[owner] & ~is_small).any():
                weights = np.abs(gradient[failed]).mean(axis=(0, 1))[term.touched]
                pieces = self.coarse.setdefault(term, (set(), weights))[0]
                pieces.update(cover.indexes[cover.piece[is_coarse]].tolist())
                self.waiting[boxes[owner[is_coarse]]] = True

    def by_axis(self, index: int) -> Floats:
        """Roughly the share (axes,) of one box's cost that its width along each axis causes."""
        widths, corner_axes = self._boxes[index].shares(self._proof.axes), list(self._corner_axes)
        turning, others = np.zeros(len(widths)), widths.copy()
        turning[corner_axes], others[corner_axes] = self._turning[index] + 1e-300, 0
        turning[widths <= 1e-3 * widths.max()] = 0
        rest = np.clip(np.nan_to_num(self._without_corners[index]), 1e-9, 1 - 1e-9)
        parts = (turning, 1 - rest), (others, rest)
        return np.asarray(sum(share * x / (x.sum() or 1.0) for x, share in parts))

    @cached_property
    def _turning(self) -> Floats:
        """How far the columns turn along each corner axis, squared, times their parts in the fit.

        It is (boxes, corner axes).
        """
        count, rank = len(self._boxes), len(self._corner_axes)
        corners = np.arange(count << rank).reshape(count, *[2] * rank)
        parts = np.nan_to_num(self._provision.parts)
        parts += 1e-3 * parts.max(axis=1, keepdims=True) + 1e-300
        found = []
        for axis in range(1, rank + 1):
            turns = self._columns.turns(*(corners.take(end, axis).ravel() for end in (0, 1)))
            found.append(np.vecdot(turns.reshape(count, -1, parts.shape[1]).mean(axis=1), parts))
        return np.asarray(np.nan_to_num(np.stack(found, axis=1)))
