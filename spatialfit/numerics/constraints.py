"""Linear constraints on a vector of values."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spatialfit.arrays import Floats, Ints, Mask

FEASIBILITY = 1e-9  # how far a constraint may be missed, relative to the size of its terms


@dataclass(frozen=True, eq=False)
class Constraints:
    """`lower <= matrix @ values <= upper`. `matrix` is (constraints, parameters)."""

    matrix: Floats
    lower: Floats
    upper: Floats

    def __len__(self) -> int:
        return len(self.matrix)

    @property
    def involved(self) -> Mask:
        """Which parameters appear in some constraint."""
        return np.asarray((self.matrix != 0).any(axis=0))

    def violated(self, values: Floats, tolerance: float = FEASIBILITY) -> Mask:
        """Which constraints (..., constraints) the `values` (..., parameters) miss."""
        level, allowed = (
            values @ self.matrix.T,
            tolerance * (np.abs(values) @ np.abs(self.matrix.T)),
        )
        return np.asarray((level < self.lower - allowed) | (level > self.upper + allowed))

    def one_sided(self) -> tuple[Floats, Floats]:
        """The same constraints as `rows @ values <= limits`."""
        limits = np.concatenate([self.upper, -self.lower])
        finite = np.isfinite(limits)
        return np.vstack([self.matrix, -self.matrix])[finite], limits[finite]

    def around(self, values: Floats) -> Constraints:
        """The constraints on a step from feasible values, under which 0 is always allowed."""
        level = self.matrix @ values
        lower, upper = np.minimum(self.lower - level, 0), np.maximum(self.upper - level, 0)
        return Constraints(self.matrix, lower, upper)

    def given(self, values: Floats, free: Ints) -> Constraints:
        """The rows that bear on the `free` parameters, with the others held at `values`."""
        held = values.copy()
        held[free] = 0
        rows, shift = (self.matrix[:, free] != 0).any(axis=1), self.matrix @ held
        matrix = self.matrix[rows][:, free]
        return Constraints(matrix, (self.lower - shift)[rows], (self.upper - shift)[rows])
