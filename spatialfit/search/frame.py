"""The space in which columns are compared: weighted, and without the free columns' directions."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.numerics.least_squares import RANK_TOLERANCE, lengths
from spatialfit.numerics.wide import WIDE, disjoint

_ROWS = 64  # changed at a time, as the columns can fill the memory


@dataclass(frozen=True, eq=False)
class Frame:
    """`root` multiplies each row. `free` is an orthonormal basis of what is taken out."""

    root: Floats
    free: Floats

    @classmethod
    def of(cls, root: Floats, free: Floats) -> Frame:
        """`free` has the free columns, already times `root`."""
        if not free.shape[1]:
            return cls(root, free)
        unit = free / lengths(free)
        every = np.arange(unit.shape[1])
        levels = disjoint(unit, every)[0] if len(every) > WIDE else every[:0]
        rest = cls(root, unit[:, levels]).project(np.delete(unit, levels, axis=1))
        left, singular, _ = np.linalg.svd(rest, full_matrices=False)
        kept = left[:, singular > RANK_TOLERANCE * singular.max(initial=1)]
        return cls(root, np.hstack([unit[:, levels], kept]) if len(levels) else kept)

    def project(self, columns: Floats) -> Floats:
        """Take the free directions out of weighted columns, in place."""
        stride = len(columns) if columns.size < 1_000_000 else _ROWS
        # The second pass removes what rounding left of a large component.
        for _ in range(2 if self.free.shape[1] else 0):
            along = self.free.T @ columns
            for start in range(0, len(columns), stride):
                columns[start : start + stride] -= self.free[start : start + stride] @ along
        return columns
