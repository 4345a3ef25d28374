"""Group the rows of a sum so that one enclosure of its kernel serves many of them.

The sum is of measure * kernel, over each point's rows. Rows of a group have the same data in the
kernel, and distances in one interval. The sums at all the points are then a sparse matrix of
measures times the kernel's enclosure on each group, at a cost that hardly grows with the points.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.data.rows import Rows
from spatialfit.geometry.indexing import combine_codes
from spatialfit.geometry.pairs import Pairs
from spatialfit.geometry.quadrature.arguments import DIRECTION
from spatialfit.geometry.quadrature.kernels import arguments_of
from spatialfit.language import expressions as e

_BINS = 16  # of a panel, on each of which a kernel changes little wherever it matters
_RING = 1e-3  # of the distance: the width of a group where the pairs were not merged


@dataclass(frozen=True, eq=False)
class RowGroups:
    """Groups of rows. The arrays are (groups,).

    Attributes:
        first: One row of each group.
        near: The least distance in each.
        far: The greatest.
        direction: That of the `first` row, or 0 if the rows have none.
        positive: A sparse matrix (points, groups) of the totals of the positive measures.
        negative: The same of the magnitudes of the negative ones.
    """

    first: Rows
    near: Floats
    far: Floats
    direction: Floats
    positive: Any
    negative: Any


class GroupedRows:
    """The `rows` (points or pairs) of a sum of a `kernel`, in groups of three sizes."""

    def __init__(self, rows: Rows, kernel: e.Expr) -> None:
        self.rows, self.kernel, self.arguments = rows, kernel, arguments_of(kernel)
        self._pairs = rows if isinstance(rows, Pairs) else None
        self._distance = np.zeros(len(rows)) if rows.distance is None else rows.distance
        self._measure = rows.value(e.Measure() if e.Measure() in kernel.walk() else e.ONE)
        self.has_both_signs = bool(self._measure.min() < 0 < self._measure.max())

    @cached_property
    def singly(self) -> RowGroups:
        """A group for each row."""
        return self._groups(np.arange(len(self.rows)))

    @cached_property
    def by_panel(self) -> RowGroups:
        """A group for each panel of the quadrature, whatever the direction."""
        assert self._pairs is not None and self._pairs.rule is not None
        return self._groups(self._with_data(self._pairs.rule.containing(self._distance)))

    @cached_property
    def by_bin(self) -> RowGroups:
        """A few groups for each panel. Rows that have a direction, or no panels, are alone."""
        rule = self._pairs.rule if self._pairs is not None else None
        if rule is None or DIRECTION in self.arguments:
            return self.singly
        panel = rule.containing(self._distance)
        share = (self._distance - rule.edges[panel]) / np.diff(rule.edges)[panel]
        bins = (share * _BINS).astype(np.intp).clip(0, _BINS - 1)
        rings = np.unique(np.floor(np.log(self._distance + 1e-300) / _RING), return_inverse=True)[1]
        within = np.where(rule.degrees[panel], bins, rings)
        return self._groups(self._with_data(panel, within))

    def _with_data(self, *codes: Ints) -> Ints:
        data = (self.rows.value(x) for x in self.arguments if x.is_data and x != DIRECTION)
        return combine_codes([*codes, *(np.unique(x, return_inverse=True)[1] for x in data)])

    def _groups(self, codes: Ints) -> RowGroups:
        from scipy.sparse import csr_array

        _, first, group = np.unique(codes, return_index=True, return_inverse=True)
        near, far = self._distance[first], self._distance[first]
        np.minimum.at(near, group, self._distance)
        np.maximum.at(far, group, self._distance)
        name, point = next(iter(self.rows.index.items()))
        shape = len(self.rows.tables[name]), len(first)
        positive, negative = (
            csr_array((np.abs(self._measure[own]), (point[own], group[own])), shape)
            for own in (self._measure > 0, self._measure < 0)
        )
        direction = self._pairs.direction if self._pairs is not None else None
        direction = np.zeros(len(first)) if direction is None else direction[first]
        return RowGroups(self.rows.take(first), near, far, direction, positive, negative)
