"""A range's column set's polynomial on a box that lies within one of its pieces."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.monitor import checkpoint
from spatialfit.numerics import chebyshev
from spatialfit.proof.boxes import Box
from spatialfit.proof.patches import Patch
from spatialfit.proof.range_columns import RangeColumns

_ROUGH = 0.1  # of a column: an error this large says nothing of its direction


@lru_cache(256)  # terms share their boxes, and mostly their pieces' ends
def _narrowing(first: float, last: float, count: int) -> Floats:
    return chebyshev.narrowing(np.array(first), np.array(last), count)


@dataclass(frozen=True, eq=False)
class Window:
    columns: RangeColumns
    piece: int
    patch: Patch
    narrowing: list[Floats]

    def mean(self) -> Floats:
        """The polynomial's constant on the box, at the touched points."""
        found = self.patch.coefficients
        for matrix in self.narrowing:
            found = matrix[0] @ found.reshape(len(matrix), -1)
        return found

    def seen_by(self, probes: Floats) -> tuple[Floats, Floats]:
        """Each probe's product with the column: its coefficients, probes last, and its error."""
        whole, own = self.patch.coefficients, probes[self.columns.enclosure.touched]
        checkpoint(150_000 + whole.size * (1 + probes.shape[1] / 16))
        flat = own.T @ whole.reshape(-1, len(own)).T
        narrowed = chebyshev.transformed(flat.reshape(-1, *whole.shape[:-1]), self.narrowing)
        return narrowed.reshape(len(flat), -1).T, self.patch.error @ np.abs(own)

    def share(self, axis: int) -> float:
        """How much of its piece the box takes along an axis; 0 if the range's column set does not
        have it."""
        own = [x for x, i in zip(self.narrowing, self.columns.axes) if i == axis and len(x) > 1]
        return float(own[0][1, 1]) if own else 0.0

    def is_rough(self) -> bool:
        length = self.columns.enclosure.length
        return not length(self.patch.error) <= _ROUGH * length(self.mean())


def window(columns: RangeColumns, box: Box) -> Window | int:
    """Or else the axis along which the box passes from one piece into another."""
    enclosure, low, high = columns.enclosure, box.low[columns.axes], box.high[columns.axes]
    outside = (enclosure.lows > low) | (enclosure.highs < high)
    index = int(outside.any(axis=1).argmin())
    if outside[index].any():
        return int(columns.axes[outside[enclosure.overlapping(low, high)].sum(axis=0).argmax()])
    piece = enclosure.pieces[index]
    first, last = (piece.local(enclosure.values(x)).tolist() for x in (low, high))
    return Window(columns, index, piece.patch, list(map(_narrowing, first, last, enclosure.counts)))
