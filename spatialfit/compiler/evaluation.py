"""Evaluate an expression at one vector of values, or over a whole grid of them at once."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.compiler.parameters import Parameters
from spatialfit.data.rows import Rows
from spatialfit.language import expressions as e
from spatialfit.language.fold import Fold
from spatialfit.language.operations import choose, function


def summing_matrix(points: Ints, weights: Floats, count: int) -> Any:
    """A sparse matrix (count, entries) that adds each entry, times its weight, to its point."""
    from scipy.sparse import csc_array

    layout = (np.ascontiguousarray(weights), points, np.arange(len(points) + 1))
    return csc_array(layout, shape=(count, len(points)))


def add_up(points: Ints, values: Floats, count: int) -> Floats:
    """The totals (count, ...) of `values` (entries, ...), where entry j belongs to `points[j]`."""
    values = np.broadcast_to(values, (len(points), *values.shape[1:]))
    if values.ndim == 1:
        return np.bincount(points, values, count).astype(float, copy=False)
    flat = values.reshape(len(points), int(np.prod(values.shape[1:])))
    total = summing_matrix(points, np.ones(len(points)), count) @ flat
    return np.asarray(total).reshape(count, *values.shape[1:])


class Evaluator(Fold[Floats]):
    """Evaluates expressions on `rows`, which are points or pairs.

    A result has the rows on its first axis and `rank` grid axes after it; an axis along which it
    does not vary has length 1. With `rank` 0, `values` is the vector of all parameters. Otherwise
    it maps a parameter's position to its values, shaped (1, ...) to broadcast along the grid axes.
    `uniform` promises that all the rows have the same levels, which saves looking them up.
    """

    def __init__(
        self,
        parameters: Parameters,
        pairs: Mapping[e.Neighbourhood, Rows],
        rows: Rows,
        values: Floats | Mapping[int, Floats],
        rank: int = 0,
        uniform: bool = False,
    ) -> None:
        super().__init__()
        self.parameters, self.pairs, self.rows = parameters, pairs, rows
        self.values, self.rank, self.uniform = values, rank, uniform

    def on(self, rows: Rows) -> Evaluator:
        """An evaluator with the same values on other rows."""
        return Evaluator(self.parameters, self.pairs, rows, self.values, self.rank)

    def assuming(self, expr: e.Expr, value: Floats) -> Evaluator:
        """Replace a part of the expression by this value. Call it before evaluating anything."""
        self.known[expr] = value
        return self

    def is_leaf(self, expr: e.Call | e.If) -> bool:
        return expr.is_data

    def leaf(self, expr: e.Expr) -> Floats:
        if isinstance(expr, e.Number):
            return np.full([1] * (self.rank + 1), expr.value)
        if expr.is_data:
            return self.rows.value(expr).reshape(len(self.rows), *[1] * self.rank)
        if isinstance(expr, e.Ref):
            return self._estimate(expr)
        if isinstance(expr, e.Within):
            return self.rows.within(self.value(expr.radius))
        assert isinstance(expr, e.Sum)
        return self._sum(expr)

    def call(self, expr: e.Call, args: list[Floats]) -> Floats:
        with np.errstate(all="ignore"):
            return np.asarray(function(expr.function).apply(*args))

    def choose(self, expr: e.If, test: Floats, then: Floats, otherwise: Floats) -> Floats:
        return choose(test, then, otherwise)

    def _estimate(self, ref: e.Ref) -> Floats:
        if not len(self.rows):
            return np.zeros([1] * (self.rank + 1))
        one = self.uniform or not ref.per
        positions = self.parameters.positions(ref, self.rows.first if one else self.rows)
        if isinstance(self.values, np.ndarray):
            return self.values[positions]
        if one:
            return self.values[positions[0]]
        distinct, which = np.unique(positions, return_inverse=True)
        return np.concatenate(np.broadcast_arrays(*(self.values[p] for p in distinct)))[which]

    def _sum(self, total: e.Sum) -> Floats:
        name, here = next(iter(self.rows.index.items()))  # the points come first
        pairs, count = self.pairs[total.over], len(self.rows.tables[name])
        wanted = np.zeros(count, dtype=bool)
        wanted[here] = True
        if not wanted.all():
            pairs = pairs.take(wanted[pairs.index[name]])
        return add_up(pairs.index[name], self.on(pairs).value(total.summand), count)[here]
