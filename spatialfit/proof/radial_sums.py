"""Sums over merged pairs whose kernel depends on a pair only by its distance.

Such a sum is that of w_i K(d_i) over a point's nodes, with fixed weights w. On each panel K is
replaced by its interpolant at Chebyshev nodes that all the points share, so that the sums are one
matrix times a few hundred values of K. That errs by at most 1 + Lebesgue's constant times what the
best polynomial does, which `integration` bounds. Enclosures are shared too, in bins of distance.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.compiler.columns import Grids, on_grid, product, varies_by_row
from spatialfit.compiler.problem import Problem
from spatialfit.compiler.terms import Factor, Piece
from spatialfit.geometry.pairs import Pairs
from spatialfit.language import expressions as e
from spatialfit.language.rectangles import Rectangle
from spatialfit.numerics import chebyshev

# `integration_error` is twice the best polynomial's error. Interpolation at up to 64 nodes adds 1 +
# 3.65 times that error, so both together are at most this many times `integration_error`.
ERROR_FACTOR = 3.33
_MOST_NODES = 64
_BINS = 24  # of a panel. This only trades time for tightness
_KNOWN: WeakKeyDictionary[Piece, RadialSum | None] = WeakKeyDictionary()


class RadialSum:
    """One piece's sum, without its outer factors.

    Attributes:
        kernel: The factors that make up K.
        bins: A row for each bin of distance, and `distances` (2, bins) their ends.
    """

    def __init__(self, problem: Problem, pairs: Pairs, kernel: list[Factor], w: Floats) -> None:
        from scipy.sparse import csr_array

        assert pairs.rule is not None
        self.kernel, count, distance = kernel, len(problem.points), pairs.lengths
        panels, panel = np.unique(pairs.rule.containing(distance), return_inverse=True)
        low, high = pairs.rule.edges[panels], pairs.rule.edges[panels + 1]
        x = 2 * (distance - low[panel]) / (high - low)[panel] - 1
        nodes, weights = [], []
        degrees = pairs.rule.degrees[panels]
        for j, degree in zip(np.flatnonzero(degrees).tolist(), degrees[degrees > 0].tolist()):
            own = np.flatnonzero(panel == j)
            summing = csr_array(
                (w[own], (pairs.point[own], np.arange(len(own)))), (count, len(own))
            )
            moments = summing @ np.polynomial.chebyshev.chebvander(x[own], degree - 1)
            weights.append(moments @ chebyshev.from_values(degree))
            nodes.append(low[j] + (high[j] - low[j]) * (chebyshev.nodes(degree) + 1) / 2)
        # The few pairs of the panels that were not merged are their own nodes and bins.
        alone = np.flatnonzero(degrees[panel] == 0)
        places = pairs.point[alone], np.arange(len(alone))
        self._alone = csr_array((w[alone], places), (count, len(alone)))
        self._nodes = _at(pairs, np.concatenate([*nodes, distance[alone]]))
        self._weights = np.hstack(weights)

        codes = panel * _BINS + ((x + 1) / 2 * _BINS).astype(np.intp).clip(0, _BINS - 1)
        codes[alone] = -1 - np.arange(len(alone))
        first, group = np.unique(codes, return_index=True, return_inverse=True)[1:]
        self.bins, self.distances = _at(pairs, distance[first]), np.tile(distance[first], (2, 1))
        np.minimum.at(self.distances[0], group, distance)
        np.maximum.at(self.distances[1], group, distance)
        self._positive, self._negative = (
            csr_array((np.abs(w[own]), (pairs.point[own], group[own])), (count, len(first)))
            for own in (w > 0, w < 0)
        )

    def values(self, problem: Problem, axes: tuple[int, ...], grids: Grids) -> Floats:
        """The sums (points, values of each axis...). An axis that K lacks has length 1."""
        kernel = product(self.kernel, on_grid(problem, self._nodes, axes, grids))
        shape, shared = kernel.shape[1:], self._weights.shape[1]
        kernel = np.broadcast_to(kernel, (len(self._nodes), *shape)).reshape(len(self._nodes), -1)
        sums: Floats = self._weights @ kernel[:shared] + self._alone @ kernel[shared:]
        return sums.reshape(-1, *shape)

    def total(self, each: Rectangle, points: Ints) -> Rectangle:
        """The enclosure (..., points) of the sums, from that of K (..., bins) on each bin."""
        shape = np.broadcast_shapes(*map(np.shape, each), (len(self.bins),))
        low, high, height = (np.broadcast_to(side, shape).T for side in each)

        def added(on_positive: Floats, on_negative: Floats) -> Any:
            return (self._positive @ on_positive + self._negative @ on_negative)[points].T

        ends = np.fmax(added(low, -high), -np.inf), np.fmin(added(high, -low), np.inf)
        return (*ends, added(height, height) if np.ndim(each[2]) or each[2] else 0.0)


def radial_sums(problem: Problem, piece: Piece) -> dict[Piece, RadialSum]:
    """The sums of a piece and of all those in its outer factors; none unless all are radial."""
    inner = [part for terms in piece.sums.values() for term in terms for part in term.pieces]
    found = {part: _radial_sum(problem, part) for part in (piece, *inner)}
    if None in found.values() or any(part.outer for part in inner):
        return {}
    return {part: each for part, each in found.items() if each}


def _radial_sum(problem: Problem, piece: Piece) -> RadialSum | None:
    if piece not in _KNOWN:
        _KNOWN[piece] = None
        pairs = piece.rows
        if isinstance(pairs, Pairs) and pairs.rule is not None and len(pairs):
            degrees = pairs.rule.degrees[pairs.rule.containing(pairs.lengths)]
            fixed = [x for x in piece.factors if not x.axes and _is_data_of_object(x.expr)]
            kernel = [x for x in piece.factors if x not in fixed]
            is_merged = np.median(degrees) > 0 and degrees.max() <= _MOST_NODES
            if is_merged and all(_is_radial(x.expr) and not x.is_gate for x in kernel):
                w = np.broadcast_to(product(fixed, on_grid(problem, pairs, (), {})), len(pairs))
                if np.isfinite(w).all():
                    _KNOWN[piece] = RadialSum(problem, pairs, kernel, w)
    return _KNOWN[piece]


def _is_data_of_object(expr: e.Expr) -> bool:
    """Whether it is the same for all of a point's nodes of one class, but for their measure."""
    geometric = e.Distance | e.PairVariable | e.Within | e.Sum
    return not any(isinstance(node, geometric) for node in expr.walk())


def _is_radial(expr: e.Expr) -> bool:
    if isinstance(expr, e.Call | e.If):
        return all(map(_is_radial, expr.children))
    return isinstance(expr, e.Distance) or not varies_by_row(expr)


def _at(pairs: Pairs, distances: Floats) -> Pairs:
    """Copies of the first pair, at these distances."""
    return replace(pairs.take(np.zeros(len(distances), dtype=np.intp)), distance=distances)
