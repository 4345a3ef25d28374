"""What `subject to` leaves of a box: fewer values on its axes, and limits on its amplitudes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spatialfit.arrays import Floats, Mask
from spatialfit.compiler.separable import Separable
from spatialfit.numerics.constraints import FEASIBILITY, Constraints
from spatialfit.proof.boxes import Axis, Box, values_at
from spatialfit.proof.design import Design
from spatialfit.proof.sums import summation_error
from spatialfit.proof.tangents import Tangent


class BoxConstraints:
    """The constraints as `lower <= on_axes @ t + on_amplitudes @ b <= upper`.

    `on_axes` is (constraints, axes) and `on_amplitudes` (constraints, k). `matrix` has the m rows
    of the latter that are not 0, for which a certificate has multipliers.
    """

    def __init__(self, separable: Separable, axes: tuple[Axis, ...]) -> None:
        given = separable.problem.constraints
        self.axes, self.lower, self.upper = axes, given.lower, given.upper
        self.on_axes = given.matrix[:, [axis.position for axis in axes]]
        self.on_amplitudes = np.pad(given.matrix[:, separable.solved], [(0, 0), (0, 1)])
        self._has_amplitudes = self.on_amplitudes.any(axis=1)
        self.matrix = self.on_amplitudes[self._has_amplitudes]

    def narrow(self, box: Box) -> Box | None:
        """The box without values that must miss a constraint, by bound propagation.

        None if all its values do. It keeps those that miss one by no more than a fit may.
        """
        if not len(self.lower):
            return box
        low, high = box.low.copy(), box.high.copy()
        sizes = np.maximum(np.abs(values_at(self.axes, low)), np.abs(values_at(self.axes, high)))
        for sign, limits in ((1, self.upper), (-1, -self.lower)):
            for i in np.flatnonzero(np.isfinite(limits)):
                row = sign * self.on_axes[i]
                amplitudes = _least(sign * self.on_amplitudes[i], box.lower, box.upper)
                best = values_at(self.axes, np.where(row > 0, low, high))
                allowed = 2 * FEASIBILITY * (np.abs(row) @ sizes + abs(limits[i]))
                room = limits[i] - amplitudes - row @ best + allowed
                if room < 0:
                    return None
                for j in np.flatnonzero(row):
                    ends = sorted([best[j], best[j] + room / row[j]])
                    low[j], high[j] = self.axes[j].within(low[j], high[j], *ends)
        return replace(box, low=low, high=high)

    def missed_on_axes(self, values: Floats) -> Mask:
        """Which of these values (batch, axes) miss a constraint that has no amplitude."""
        rows = ~self._has_amplitudes
        alone = Constraints(self.on_axes[rows], self.lower[rows], self.upper[rows])
        return np.asarray(alone.violated(values).any(axis=-1))

    def limits(self, start: Floats, end: Floats) -> tuple[Floats, Floats]:
        """Limits (..., m) on `matrix @ b`, while the axes take values from `start` to `end`."""
        rows = self.on_axes[self._has_amplitudes]
        rising, falling = rows.clip(min=0).T, rows.clip(max=0).T
        lower, upper = self.lower[self._has_amplitudes], self.upper[self._has_amplitudes]
        return lower - end @ rising - start @ falling, upper - start @ rising - end @ falling

    def added_to(
        self, tangent: Tangent, design: Design, multipliers: Floats, start: Floats, end: Floats
    ) -> tuple[Tangent, Design]:
        """The tangent and the design with a row for each constraint on the amplitudes."""
        if not len(self.matrix):
            return tangent, design
        # An equality may have any slack. That of the points, in its own units, conditions best.
        typical = (design.sizes @ tangent.slack[..., None])[..., 0] @ np.abs(self.matrix.T)
        slack = typical / np.square(self.matrix).sum(axis=1) + np.abs(multipliers)
        extended = tangent.with_constraints(multipliers, *self.limits(start, end), slack)
        # The limits are rounded sums, and a fit may itself miss them by its last digits.
        on_axes = np.abs(self.on_axes[self._has_amplitudes])
        sizes = np.abs(extended.anchor[:, -len(self.matrix) :])
        sizes = sizes + 2 * np.maximum(np.abs(start), np.abs(end)) @ on_axes.T
        doubt = summation_error(len(self.axes)) * (np.abs(multipliers) * sizes).sum(axis=1)
        return replace(extended, value=extended.value - 2 * doubt), design.with_constraints(
            self.matrix
        )


def _least(row: Floats, lower: Floats, upper: Floats) -> float:
    """The least of `row @ b` within the bounds."""
    used = row != 0
    return float(row[used] @ np.where(row > 0, lower, upper)[used])
