"""Remove the unbounded amplitudes whose columns are fixed, such as an intercept, by projection."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.numerics.least_squares import RANK_TOLERANCE, lengths
from spatialfit.numerics.wide import WIDE, disjoint

_ROWS = 64  # changed at a time, as the columns can fill the memory


@dataclass(frozen=True, eq=False)
class Projector:
    """Weighted projection that removes the span of some columns.

    `sqrt_weights` is (points,). `basis` is (points, k), orthonormal.
    """

    sqrt_weights: Floats
    basis: Floats

    @classmethod
    def of(cls, sqrt_weights: Floats, free: Floats) -> Projector:
        """The projector for the columns `free` (points, k), already times `sqrt_weights`."""
        if not free.shape[1]:
            return cls(sqrt_weights, free)
        unit = free / lengths(free)
        every = np.arange(unit.shape[1])
        levels = disjoint(unit, every)[0] if len(every) > WIDE else every[:0]
        rest = cls(sqrt_weights, unit[:, levels]).project(np.delete(unit, levels, axis=1))
        left, singular, _ = np.linalg.svd(rest, full_matrices=False)
        kept = left[:, singular > RANK_TOLERANCE * singular.max(initial=1)]
        return cls(sqrt_weights, np.hstack([unit[:, levels], kept]) if len(levels) else kept)

    def project(self, columns: Floats) -> Floats:
        """Project weighted `columns` (points, ...), in place."""
        stride = len(columns) if columns.size < 1_000_000 else _ROWS
        # The second pass removes what rounding left of a large component.
        for _ in range(2 if self.basis.shape[1] else 0):
            along = self.basis.T @ columns
            for start in range(0, len(columns), stride):
                columns[start : start + stride] -= self.basis[start : start + stride] @ along
        return columns
