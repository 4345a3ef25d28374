"""What a box and the constraints allow the amplitudes, as side rows of the master problem."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.proof.boxes import Box, Place, values_at
from spatialfit.proof.constraints import BoxConstraints
from spatialfit.search.reduction import Reduced

ColumnKey = tuple[int, Place, int]  # the index of a column set, a place on its axes, and a sign
Tight = tuple[int, bool]  # an amplitude that a bound holds, and whether that is its larger size


@dataclass(frozen=True, eq=False)
class SideRows:
    """`rows @ amounts + slacks * s = limits`, for some s >= 0. `rows` is (rows, members)."""

    rows: Floats
    limits: Floats
    slacks: Floats


class Amplitudes:
    """The amplitudes that have column sets, by their index in the box.

    A *member* is a signed unit column in the master problem, and its *amount* is its coefficient.

    Attributes:
        sets: The indexes of each amplitude's column sets.
        sizes: The least and the most of each one's absolute value, for each sign that it may have.
    """

    def __init__(self, reduced: Reduced, box: Box, constraints: BoxConstraints) -> None:
        self.column_sets = reduced.column_sets
        self.sets: dict[int, list[int]] = {}
        for index, column_set in enumerate(self.column_sets):
            self.sets.setdefault(column_set.amplitude, []).append(index)
        self.sizes = {k: _sizes(box.lower.item(k), box.upper.item(k)) for k in self.sets}
        self._linked = [x for k, x in self.sets.items() if len(x) > 1 and len(self.sizes[k]) == 1]

        # The constraints as `rows @ amplitudes <= limits`; `signs` leads back to their own rows.
        self._signs, self._limits = np.zeros((0, len(constraints.matrix))), np.empty(0)
        if len(constraints.matrix):
            start, end = (values_at(reduced.axes, side) for side in (box.low, box.high))
            lower, upper = constraints.limits(start, end)
            limits, each = np.concatenate([upper, -lower]), np.eye(len(upper))
            self._signs = np.vstack([each, -each])[np.isfinite(limits)]
            self._limits = limits[np.isfinite(limits)]
        self._rows = self._signs @ constraints.matrix

    @property
    def constrained(self) -> bool:
        return bool(len(self._limits))

    def signs(self, index: int) -> dict[int, tuple[float, float]]:
        """`sizes` for one column set."""
        return self.sizes[self.column_sets[index].amplitude]

    def shares(self, members: Sequence[ColumnKey], scales: Sequence[float]) -> Floats:
        """What a unit amount of each member adds to the amplitude of each set: (sets, members)."""
        shares = np.zeros((len(self.column_sets), len(members)))
        for column, ((index, _, sign), scale) in enumerate(zip(members, scales)):
            shares[index, column] = sign / scale
        return shares

    def missed(
        self, members: Sequence[ColumnKey], scales: Sequence[float], amounts: Floats
    ) -> set[Tight]:
        """The bounds that these amounts do not keep."""
        load, size = [0.0] * len(self.column_sets), [0.0] * len(self.column_sets)
        for (index, _, sign), scale, amount in zip(members, scales, amounts.tolist()):
            size[index] += amount / scale
            load[index] += amount / scale / (self.signs(index)[sign][1] or 1e-300)
        missed = {(x.amplitude, True) for x, each in zip(self.column_sets, load) if each > 1}
        for amplitude, sizes in self.sizes.items():
            if len(sizes) == 1 and size[self.sets[amplitude][0]] < next(iter(sizes.values()))[0]:
                missed.add((amplitude, False))
        return missed

    def side_rows(
        self, members: Sequence[ColumnKey], scales: Sequence[float], tight: set[Tight]
    ) -> SideRows:
        """The constraints first; then that terms agree on their amplitude; then tight bounds."""
        if not (tight or self._linked or self.constrained):
            return SideRows(np.empty((0, len(members))), np.empty(0), np.empty(0))
        shares = self.shares(members, scales)
        found: list[tuple[Floats, float, float]] = []
        totals = shares[[sets[0] for sets in self.sets.values()]]
        for row, limit in zip(self._rows[:, list(self.sets)] @ totals, self._limits.tolist()):
            found.append((row, limit, 1.0))
        for first, *others in self._linked:
            found += [(shares[first] - shares[other], 0.0, 0.0) for other in others]
        for amplitude, is_upper in sorted(tight):
            sets, sizes = self.sets[amplitude], self.sizes[amplitude]
            if len(sizes) == 1:
                ((least, most),) = sizes.values()
                if math.isfinite(limit := most if is_upper else least):
                    found.append((np.abs(shares[sets[0]]), limit, 1.0 if is_upper else -1.0))
            elif is_upper:
                for row in shares[sets]:
                    found.append((np.maximum(row / sizes[1][1], -row / sizes[-1][1]), 1.0, 1.0))
        rows, limits, slacks = zip(*found) if found else ([], [], [])
        return SideRows(
            np.reshape(rows, (len(found), len(members))), np.array(limits), np.array(slacks)
        )

    def multipliers(
        self, prices: Floats, rows: Floats, slopes: Floats
    ) -> tuple[Floats, Floats, float]:
        """The constraints' multipliers (m,), what they charge each amplitude (k,), and what their
        limits give back.

        `prices` are those of the side `rows`, which like the `slopes` are for the members in use.
        """
        count = len(self._limits)
        if count:
            # The penalties give prices to half the digits; the members' slopes give the rest.
            prices, active = prices.copy(), np.flatnonzero(prices)
            norms = np.linalg.norm(rows[active], axis=1) + 1e-300
            lacking = slopes - prices @ rows
            prices[active] += np.linalg.lstsq(rows[active].T / norms, lacking, 1e-10)[0] / norms
        prices = np.maximum(prices[:count], 0)
        return prices @ self._signs, prices @ self._rows, float(prices @ self._limits)


def _sizes(lower: float, upper: float) -> dict[int, tuple[float, float]]:
    return {
        sign: (max(least, 0.0), most)
        for sign, least, most in ((1, lower, upper), (-1, -upper, -lower))
        if most > 0 or (sign == 1 and least == most == 0)
    }
