"""A term's columns over a range, as a piecewise Chebyshev enclosure that is refined on demand."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.compiler.columns import term_columns
from spatialfit.compiler.terms import Term
from spatialfit.memory import memory_bytes
from spatialfit.monitor import BudgetSpent, checkpoint
from spatialfit.numerics import chebyshev
from spatialfit.numerics.least_squares import RANK_TOLERANCE
from spatialfit.proof.boxes import Axis, Place
from spatialfit.proof.patches import Patch, Patcher
from spatialfit.proof.projector import Projector

_EVEN = 1e4  # columns within this ratio of length keep 11 digits under one polynomial
_ACCURATE = 1e-11  # a patch this good stands in for the exact column, 1e5 times below the gap
_PROGRESS = 0.8  # a split that leaves more of the error than this shows no better axis


@dataclass(frozen=True, eq=False)
class EnclosurePiece:
    """A patch on the coordinates from `low` to `high`, which are the values `start` to `end`.

    `size` is the longest column's length. `log_lengths` is a rough polynomial for each one's.
    """

    low: Floats
    high: Floats
    start: Floats
    end: Floats
    patch: Patch
    size: float
    even: bool
    log_lengths: Floats

    def local(self, values: Floats) -> Floats:
        """Values as coordinates from -1 to 1."""
        width = np.where(self.end > self.start, self.end - self.start, 1.0)
        return np.asarray(((values - self.start) - (self.end - values)) / width)


class PiecewiseEnclosure:
    """Charts that cover a term's `axes` between them."""

    def __init__(self, patcher: Patcher, axes: Sequence[Axis], projector: Projector) -> None:
        self.patcher, self.axes, self.projector = patcher, axes, projector
        self.counts, self.touched = patcher.counts, patcher.term.touched
        ends = np.array([(axis.first, axis.last) for axis in axes]).T
        self.pieces: list[EnclosurePiece] = []
        self._keep([self._piece(ends[0], ends[1], patcher.term)])

    def values(self, place: Sequence[float] | Floats) -> Floats:
        return np.array([axis.value(x) for axis, x in zip(self.axes, place)])

    def overlapping(self, low: Floats, high: Floats) -> Ints:
        """The pieces that are needed to cover a box; none that only shares its border."""
        closed = (low == high) | (self.lows == self.highs) | [x.grid is not None for x in self.axes]
        inside = (self.lows < high) & (self.highs > low)
        touching = (self.lows <= high) & (self.highs >= low)
        return np.flatnonzero(np.where(closed, touching, inside).all(axis=1))

    def column(self, place: Place) -> tuple[Floats, float]:
        """The column at every point, and how far it may be from the true one."""
        at, values = np.array(place), self.values(place)
        column = np.zeros(len(self.projector.sqrt_weights))
        for index in self.overlapping(at, at)[:1]:
            piece = self.pieces[index]
            found = piece.patch.coefficients
            checkpoint(30_000 + found.size)
            for x, count in zip(piece.local(values), self.counts):
                found = chebyshev.basis(np.array(x), count) @ found.reshape(count, -1)
            error = self.length(piece.patch.error)
            if error <= _ACCURATE * self.length(found):
                column[self.touched] = found
                return column, error
        term = self.patcher.term
        checkpoint(100_000 + 30 * term.entries)
        grids = {axis: values[[i]] for i, axis in enumerate(term.axes)}
        exact = term_columns(self.patcher.problem, term, grids)
        column[self.touched] = exact.ravel()
        return column, 0.0

    def length(self, touched: Floats) -> float:
        with np.errstate(invalid="ignore"):
            return float(np.linalg.norm(touched * self.projector.sqrt_weights[self.touched]))

    def split(self, which: Sequence[int] | Ints) -> bool:
        """Halve these pieces. False if none of them can be."""
        gone, new = set(), []
        for index in which:
            piece = self.pieces[index]
            if halves := self._best_halves(piece):
                gone.add(index)
                new += [self._piece(low, high, piece.patch.live) for low, high in halves]
        if new:
            self._keep([piece for i, piece in enumerate(self.pieces) if i not in gone] + new)
        return bool(new)

    def _keep(self, pieces: list[EnclosurePiece]) -> None:
        self.pieces = pieces
        self.lows, self.highs = (
            np.array([x.low for x in pieces]),
            np.array([x.high for x in pieces]),
        )

    def _best_halves(self, piece: EnclosurePiece) -> list[tuple[Floats, Floats]]:
        """Along the axis that lessens the error most; or if none does, along the widest."""
        options = []
        for i, axis in enumerate(self.axes):
            ends = float(piece.low[i]), float(piece.high[i])
            if share := axis.share(*ends):
                high, low = piece.high.copy(), piece.low.copy()
                high[i], low[i] = axis.cut(*ends, axis.middle(*ends))
                options.append((share, [(piece.low, high), (low, piece.high)]))
        options.sort(key=lambda option: -option[0])
        if len(options) < 2:
            return options[0][1] if options else []
        live = piece.patch.live
        checkpoint(2 * len(options) * self._enclosing(live))
        errors = [
            np.mean([self.patcher.error(self.values(a), self.values(b), live) for a, b in halves])
            for _, halves in options
        ]
        best = int(np.argmin(errors))
        return options[best if errors[best] < _PROGRESS * piece.patch.missed else 0][1]

    def _enclosing(self, live: Term) -> float:
        return 400_000 + 150 * len(self.axes) * live.entries

    def _piece(self, low: Floats, high: Floats, live: Term) -> EnclosurePiece:
        nodes = math.prod(self.counts)
        numbers = nodes * len(self.touched)
        checkpoint(300_000 + self._enclosing(live) + nodes * 4 * live.entries + 40 * numbers)
        # Views copy the pieces, and other terms have theirs.
        if 8 * numbers * (len(self.pieces) + 1) > memory_bytes() / 20:
            raise BudgetSpent
        start, end = self.values(low), self.values(high)
        patch = self.patcher.patch(start, end, live)
        to_nodes = [chebyshev.basis(chebyshev.nodes(n), n) for n in self.counts]
        columns = chebyshev.transformed(np.moveaxis(patch.coefficients, -1, 0), to_nodes)
        columns = (
            columns.reshape(len(columns), -1) * self.projector.sqrt_weights[self.touched, None]
        )
        squares = np.square(columns).sum(axis=0)
        taken = np.square(self.projector.basis[self.touched].T @ columns).sum(axis=0)
        left = np.maximum(squares - taken, RANK_TOLERANCE * squares) + 1e-250
        logs = np.log(left).reshape(1, *self.counts) / 2
        log_lengths = chebyshev.transformed(logs, list(map(chebyshev.from_values, self.counts)))[0]
        size = math.sqrt(squares.max())
        even = size <= _EVEN * math.sqrt(squares.min())
        return EnclosurePiece(low, high, start, end, patch, size, even, log_lengths)
