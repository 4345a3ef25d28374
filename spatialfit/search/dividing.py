"""Choose where to divide a piecewise enclosure that is too coarse for the checker to succeed."""

from __future__ import annotations

import math
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.numerics import chebyshev
from spatialfit.numerics.least_squares import RANK_TOLERANCE
from spatialfit.proof.boxes import values_at
from spatialfit.proof.piecewise import EnclosurePiece, PiecewiseEnclosure
from spatialfit.search.projector import Projector

_EVEN = 1e-3  # columns within this ratio of length keep 10 digits under one polynomial
_VANISHED = 1e-150  # a column whose square underflows
_PROGRESS = 0.8  # a split that leaves more of the error than this shows no better axis


@dataclass(frozen=True, eq=False)
class PieceLengths:
    """The `longest` column of a piece, and a rough polynomial for the log of each one's length
    after projection. `evenness` is the ratio of the shortest to the longest."""

    longest: float
    logs: Floats
    evenness: float


class PieceDivider:
    """Divides the pieces of an `enclosure`, judging its columns as the `projector` leaves them."""

    def __init__(self, enclosure: PiecewiseEnclosure, projector: Projector) -> None:
        self.enclosure, self.projector = enclosure, projector
        self._touched = enclosure.term.touched
        self._lengths: WeakKeyDictionary[EnclosurePiece, PieceLengths] = WeakKeyDictionary()

    def divide(self, which: Ints, weights: Floats) -> bool:
        """Halve those of these pieces that can be improved. False if there are none.

        `weights` (touched,) say how much each point's error matters.
        """
        cuts = {}
        for index in which.tolist():
            piece = self.enclosure.pieces[index]
            with np.errstate(invalid="ignore"):
                errors = np.nan_to_num(piece.patch.error_by_axis * weights, posinf=1e300).sum(
                    axis=1
                )
                is_coarse = not errors.sum() < 0.5 * (piece.patch.error @ weights)
            if piece.patch.size.max() < _VANISHED and piece.patch.error.max() < _VANISHED:
                continue
            if is_coarse or self.lengths_of(piece).evenness < _EVEN:
                axis = (
                    self._best_axis(piece, errors, weights)
                    if is_coarse
                    else self._steepest_axis(piece)
                )
                if axis is not None:
                    cuts[index] = axis
        if cuts:
            self.enclosure.split(cuts)
        return bool(cuts)

    def lengths_of(self, piece: EnclosurePiece) -> PieceLengths:
        if piece not in self._lengths:
            counts, projector = self.enclosure.counts, self.projector
            to_nodes = [chebyshev.basis(chebyshev.nodes(n), n) for n in counts]
            columns = chebyshev.transformed(np.moveaxis(piece.patch.coefficients, -1, 0), to_nodes)
            columns = (
                columns.reshape(len(columns), -1) * projector.sqrt_weights[self._touched, None]
            )
            squares = np.square(columns).sum(axis=0)
            removed = np.square(projector.basis[self._touched].T @ columns).sum(axis=0)
            left = np.maximum(squares - removed, RANK_TOLERANCE * squares) + 1e-280
            logs = np.log(left).reshape(1, *counts) / 2
            logs = chebyshev.transformed(logs, list(map(chebyshev.from_values, counts)))[0]
            longest = math.sqrt(squares.max())
            evenness = math.sqrt(squares.min()) / longest if longest else 1.0
            self._lengths[piece] = PieceLengths(longest, logs, evenness)
        return self._lengths[piece]

    def _best_axis(self, piece: EnclosurePiece, errors: Floats, weights: Floats) -> int | None:
        """The axis that adds most of the `errors` (axes + 1,), which are as in `Patch`.

        If gates do, it is that of a radius. If kinks, jumps or poles do, it is the axis whose
        halves have the least error; or if none lessens it, the widest.
        """
        enclosure, options = self.enclosure, self._open_axes(piece)
        if len(options) < 2:
            return options[0] if options else None
        # Unlike the other errors, that of a gate shrinks with the column.
        patch, evenness = piece.patch, self.lengths_of(piece).evenness
        gated = float((patch.error - patch.gate_error.error) @ weights) if patch.gate_error else 0.0
        stepwise = [axis for axis in options if enclosure.axes[axis].is_stepwise]
        if stepwise and gated * evenness > errors.sum() - gated:
            return stepwise[0]
        if errors[options].sum() > errors[-1] - gated * (1 - evenness):
            return options[int(errors[options].argmax())]

        def error(axis: int) -> float:
            halves = enclosure.halves(piece, axis)
            ends = ([values_at(enclosure.axes, side) for side in half] for half in halves)
            return float(
                np.mean([enclosure.patcher.error(a, b, piece.patch.live) for a, b in ends])
            )

        trials = list(map(error, options))
        best = int(np.argmin(trials))
        return options[best if trials[best] < _PROGRESS * piece.patch.error.sum() else 0]

    def _steepest_axis(self, piece: EnclosurePiece) -> int | None:
        """The axis along which the columns' lengths differ most."""
        logs = np.abs(self.lengths_of(piece).logs)
        return max(
            self._open_axes(piece),
            key=lambda axis: np.moveaxis(logs, axis, 0)[1:].sum(),
            default=None,
        )

    def _open_axes(self, piece: EnclosurePiece) -> list[int]:
        """The axes along which a piece can be cut, the widest first."""
        shares = [x.share(*ends) for x, *ends in zip(self.enclosure.axes, piece.low, piece.high)]
        return sorted(np.flatnonzero(shares).tolist(), key=lambda axis: -shares[axis])
