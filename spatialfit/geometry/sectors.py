"""Clip the edges of lines and polygons to a sector: the directions that pass a test of `bearing`.

A line keeps the parts that lie in the sector. So does a polygon's outline: its area is an integral
over the angle that its edges subtend, to which the sector's own sides would add nothing. Clipping
is therefore exact, and the quadrature in distance needs no change.

The directions at which the test changes are found by bisection in interval arithmetic, which cannot
miss a narrow sector.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.data.rows import Rows
from spatialfit.errors import ModelError
from spatialfit.geometry.edges import Edges
from spatialfit.geometry.indexing import run_starts
from spatialfit.geometry.pairs import Pairs, direction_of, varies_with_pair
from spatialfit.geometry.query import Query
from spatialfit.geometry.radii import IntervalEvaluator
from spatialfit.language import expressions as e
from spatialfit.language.intervals import Interval

_BISECTIONS = 50  # which narrow a full turn to 6e-15
_MOST_UNDECIDED = 512  # intervals of direction, for each point
_WIDEST_DOUBT = 1e-12  # radians


@dataclass(frozen=True, eq=False)
class Sector:
    """The directions that pass `test`. It can change only at the `borders`, (points, borders)."""

    test: e.Expr
    borders: Floats

    @classmethod
    def of(cls, query: Query) -> Sector | None:
        """The sector that a query's `where` describes, if any.

        Raises ModelError if its borders cannot be found.
        """
        if not query.sector_conditions:
            return None
        test = e.chain("and", query.sector_conditions, e.ONE)
        points = Rows.of(query.points)
        query.context.incomplete_points.append(query.context.gaps.check(test, points))
        distinct = points if query.points.name in test.inputs else points.first
        point, border = _borders(test, distinct)
        rank = np.arange(len(point)) - np.searchsorted(point, point)
        # The bearing jumps at north. Two lines also cut any edge that runs through the point.
        borders = np.zeros((len(distinct), rank.max(initial=-1) + 3))
        borders[:, -1] = np.pi / 2
        borders[point, rank] = border
        return cls(test, np.broadcast_to(borders, (len(points), borders.shape[1])))

    def clip(self, edges: Edges, pairs: Pairs) -> Edges:
        """The parts of the `edges` of these `pairs` that lie in the sector."""
        borders = self.borders[pairs.point[edges.pair]]
        east, north = np.sin(borders), np.cos(borders)
        before, after = (xy[:, :1] * north - xy[:, 1:] * east for xy in (edges.start, edges.end))
        with np.errstate(all="ignore"):
            crossings = np.where(before * after < 0, before / (before - after), 0.0)
        shares = np.pad(np.sort(crossings), ((0, 0), (1, 1)), constant_values=((0, 0), (0, 1)))
        edge, cut = np.nonzero(np.diff(shares) > 0)
        start, end = (
            edges.start[edge] * (1 - share[:, None]) + edges.end[edge] * share[:, None]
            for share in (shares[edge, cut], shares[edge, cut + 1])
        )
        pair = edges.pair[edge]
        middles = replace(pairs.take(pair), direction=direction_of(start + end))
        kept = (np.abs(middles.value(self.test)) > 0) & (start != end).any(axis=1)
        return Edges(pair[kept], start[kept], end[kept], edges.sign[edge[kept]])


class _OverDirections(IntervalEvaluator):
    """Bounds an expression at each of some `points`, while the bearing lies in an interval."""

    def __init__(self, points: Rows, directions: Interval) -> None:
        super().__init__(points, {})
        self._directions = directions

    def leaf(self, expr: e.Expr) -> Interval:
        if varies_with_pair(expr):
            return self._directions
        low, high = super().leaf(expr)
        return np.nan_to_num(low), np.nan_to_num(high)  # such a point is left out anyway


def _borders(test: e.Expr, points: Rows) -> tuple[Ints, Floats]:
    """Each direction at which the test may change, and its point. The points are in order."""
    point: Ints = np.arange(len(points))
    step, width = np.zeros_like(point), 2 * np.pi  # an interval starts at step * width
    for _ in range(_BISECTIONS):
        if len(point) > _MOST_UNDECIDED * len(points):
            break
        point, width = np.repeat(point, 2), width / 2
        step = np.column_stack([2 * step, 2 * step + 1]).ravel()
        with np.errstate(all="ignore"):
            bounds = _OverDirections(points.take(point), (step * width, (step + 1) * width))
            low, high = bounds.value(test)
        is_decided = np.broadcast_to((low > 0) | (high < 0) | (low == high), len(point))
        point, step = point[~is_decided], step[~is_decided]
    first = run_starts(point, step - np.arange(len(step)))  # of each run of adjacent intervals
    lengths = np.diff(first, append=len(step))
    # Cutting at both ends of a wide run would not do: the test may change anywhere within it.
    if lengths.max(initial=0) * width > _WIDEST_DOUBT:
        raise ModelError(
            "the directions at which this condition changes cannot be found",
            test.span,
            "Write a sector as in: where cos(bearing - wind) > cos(pi / 4).",
        )
    return point[first], (step[first] + lengths / 2) * width
