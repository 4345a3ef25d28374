"""Apply `subject to` to a box: drop the values that miss it, and keep the rest for amplitudes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.numerics.constraints import FEASIBILITY, Constraints
from spatialfit.proof.amplitudes import ColumnKey
from spatialfit.proof.boxes import Box
from spatialfit.proof.reduction import Reduced

_MISSED = 1e-6  # relative: far above what the combination's heavy rows leave


class Propagator:
    """Each constraint is `on_axes @ their values + on_amplitudes @ amplitudes <= limits`."""

    def __init__(self, reduced: Reduced, constraints: Constraints) -> None:
        self.reduced, (matrix, self.limits) = reduced, constraints.one_sided()
        self.on_axes = matrix[:, [axis.position for axis in reduced.axes]]
        self.on_amplitudes = np.zeros((len(matrix), reduced.amplitudes))
        self.on_amplitudes[:, : len(reduced.parameters)] = matrix[:, reduced.parameters]

    def values(self, coordinates: Floats) -> Floats:
        return np.array([axis.value(x) for axis, x in zip(self.reduced.axes, coordinates.tolist())])

    def propagate(self, box: Box) -> tuple[Box, Constraints] | None:
        """The box less the values that miss a constraint, and what is left of the constraints."""
        if not len(self.limits):
            return box, Constraints(self.on_amplitudes, self.limits, self.limits)
        axes, low, high = self.reduced.axes, box.low.copy(), box.high.copy()
        with np.errstate(invalid="ignore"):
            easiest = self.on_amplitudes * np.where(self.on_amplitudes > 0, box.lower, box.upper)
        easiest = np.where(self.on_amplitudes == 0, 0, easiest).sum(axis=1)
        sizes = np.maximum(np.abs(self.values(low)), np.abs(self.values(high)))
        for row, limit, other in zip(self.on_axes, self.limits, easiest):
            best = self.values(np.where(row > 0, low, high))
            room = limit - other - row @ best + 2 * FEASIBILITY * (np.abs(row) @ sizes + abs(limit))
            if room < 0:
                return None
            for i in np.flatnonzero(row):
                ends = sorted([best[i], best[i] + room / row[i]])
                low[i], high[i] = axes[i].within(low[i], high[i], *ends)
        left = self.limits - [
            row @ self.values(np.where(row > 0, low, high)) for row in self.on_axes
        ]
        rows = self.on_amplitudes.any(axis=1)
        constraints = Constraints(self.on_amplitudes[rows], left[rows] - np.inf, left[rows])
        return replace(box, low=low, high=high), constraints

    def violated_axes(self, point: Floats, members: list[ColumnKey], amounts: Floats) -> Ints:
        """The axes of the constraints that the rounded point and the combination miss."""
        if not len(self.limits):
            return np.empty(0, dtype=np.intp)
        amplitudes, column_sets = np.zeros(self.reduced.amplitudes), self.reduced.column_sets
        terms = np.bincount(
            [column_set.amplitude for column_set in column_sets], minlength=len(amplitudes)
        )
        for (index, place, sign), amount in zip(members, amounts):
            amplitudes[column_sets[index].amplitude] += (
                sign * amount / column_sets[index].column(place).scale
            )
        values = self.values(point)
        level = self.on_axes @ values + self.on_amplitudes @ (amplitudes / np.maximum(terms, 1))
        missed = level - self.limits > _MISSED * (np.abs(self.on_axes) @ np.abs(values))
        return np.flatnonzero(self.on_axes[missed].any(axis=0))
