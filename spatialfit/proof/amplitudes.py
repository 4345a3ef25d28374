"""What a box and the constraints allow the amplitudes, as side rows on a conic combination of
columns."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.numerics.constraints import Constraints
from spatialfit.proof.boxes import Box, Place
from spatialfit.proof.dual_solution import SideRows
from spatialfit.proof.reduction import Reduced

ColumnKey = tuple[
    int, Place, int
]  # of a combination: a column set, a place on its axes, and a sign
Tight = tuple[int, bool]  # an amplitude that a bound holds, and whether that is the larger size


class Amplitudes:
    """`sizes[amplitude][sign]` is the least and the most of its size, for each sign it may have."""

    def __init__(self, reduced: Reduced, box: Box, constraints: Constraints) -> None:
        self.column_sets, self.constraints = reduced.column_sets, constraints
        self.terms: list[list[int]] = [[] for _ in box.lower]
        for index, column_set in enumerate(self.column_sets):
            self.terms[column_set.amplitude].append(index)
        self.sizes = [
            {
                sign: (max(least, 0.0), most)
                for sign, least, most in ((1, lower, upper), (-1, -upper, -lower))
                if most > 0 or (sign == 1 and least == most == 0)
            }
            for lower, upper in zip(box.lower.tolist(), box.upper.tolist())
        ]
        self._linked = [
            terms for terms, x in zip(self.terms, self.sizes) if len(terms) > 1 == len(x)
        ]

    def signs(self, index: int) -> dict[int, tuple[float, float]]:
        """`sizes` for one column set."""
        return self.sizes[self.column_sets[index].amplitude]

    def shares(self, members: Sequence[ColumnKey], scales: Sequence[float]) -> Floats:
        """What one unit of each member adds to its term's amplitude."""
        shares = np.zeros((len(self.column_sets), len(members)))
        for column, ((index, _, sign), scale) in enumerate(zip(members, scales)):
            shares[index, column] = sign / scale
        return shares

    def missed(
        self, members: Sequence[ColumnKey], scales: Sequence[float], amounts: Floats
    ) -> set[Tight]:
        """The bounds that a combination does not keep."""
        load, size = [0.0] * len(self.column_sets), [0.0] * len(self.column_sets)
        for (index, _, sign), scale, amount in zip(members, scales, amounts.tolist()):
            size[index] += amount / scale
            load[index] += amount / scale / (self.signs(index)[sign][1] or 1e-300)
        missed = {(x.amplitude, True) for x, each in zip(self.column_sets, load) if each > 1}
        for amplitude, (terms, sizes) in enumerate(zip(self.terms, self.sizes)):
            if len(sizes) == 1 and size[terms[0]] < next(iter(sizes.values()))[0]:
                missed.add((amplitude, False))
        return missed

    def side_rows(
        self, members: Sequence[ColumnKey], scales: Sequence[float], tight: set[Tight]
    ) -> SideRows:
        """The constraints first; then that terms agree on their amplitude; then tight bounds."""
        if not (tight or self._linked or self.constraints):
            return SideRows(np.empty((0, len(members))), np.empty(0), np.empty(0))
        shares, found = self.shares(members, scales), []
        if self.constraints:
            totals = shares[[terms[0] for terms in self.terms]]
            for row, upper in zip(self.constraints.matrix @ totals, self.constraints.upper):
                found.append((row, upper, 1.0))
        for first, *others in self._linked:
            found += [(shares[first] - shares[other], 0.0, 0.0) for other in others]
        for amplitude, is_upper in sorted(tight):
            terms, sizes = self.terms[amplitude], self.sizes[amplitude]
            if len(sizes) == 1:
                ((least, most),) = sizes.values()
                if math.isfinite(limit := most if is_upper else least):
                    found.append((np.abs(shares[terms[0]]), limit, 1.0 if is_upper else -1.0))
            elif is_upper:
                for row in shares[terms]:
                    found.append((np.maximum(row / sizes[1][1], -row / sizes[-1][1]), 1.0, 1.0))
        rows, limits, slacks = zip(*found) if found else ([], [], [])
        return SideRows(
            np.reshape(rows, (len(found), len(members))), np.array(limits), np.array(slacks)
        )

    def charges(self, prices: Floats, rows: Floats, slopes: Floats) -> tuple[Floats, float]:
        """What the constraints charge each amplitude, and what their limits give back.

        `rows` and `slopes` are for the members in use.
        """
        count = len(self.constraints)
        if not count:
            return np.zeros(len(self.terms)), 0.0
        # The heavy rows give prices to half the digits; the dual vector on the combination gives
        # the rest.
        prices, active = prices.copy(), np.flatnonzero(prices)
        norms = np.linalg.norm(rows[active], axis=1) + 1e-300
        lacking = slopes - prices @ rows
        prices[active] += np.linalg.lstsq(rows[active].T / norms, lacking, rcond=1e-10)[0] / norms
        prices = np.maximum(prices[:count], 0)
        return prices @ self.constraints.matrix, float(prices @ self.constraints.upper)
