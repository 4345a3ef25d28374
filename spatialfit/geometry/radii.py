"""Bound a radius from above by interval arithmetic, over all that its estimates' bounds allow."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.data.rows import Rows
from spatialfit.language import expressions as e
from spatialfit.language import intervals
from spatialfit.language.fold import Fold
from spatialfit.language.intervals import Interval
from spatialfit.language.model import Estimate


def largest_radius(radius: e.Expr, rows: Rows, estimates: Mapping[str, Estimate]) -> Floats:
    """An upper bound on `radius` for each of the rows; infinite where none is found."""
    return np.broadcast_to(IntervalEvaluator(rows, estimates).value(radius)[1], len(rows))


class IntervalEvaluator(Fold[Interval]):
    """Gives a lower and an upper bound on an expression, for each of the `rows`.

    An estimate ranges over its bounds. A column of a table that `rows` does not index ranges over
    all of that table.
    """

    def __init__(self, rows: Rows, estimates: Mapping[str, Estimate]) -> None:
        super().__init__()
        self._rows, self._estimates = rows, estimates

    def _is_exact(self, expr: e.Expr) -> bool:
        """Whether the rows give the expression one value each."""
        available = set(self._rows.index)
        if self._rows.distance is not None:
            available |= e.Distance().inputs
        return expr.is_data and expr.inputs <= available

    def is_leaf(self, expr: e.Expr) -> bool:
        of_one_table = len(expr.inputs) == 1 and expr.inputs <= self._rows.tables.keys()
        return self._is_exact(expr) or (expr.is_data and of_one_table)

    def leaf(self, expr: e.Expr) -> Interval:
        if isinstance(expr, e.Ref):
            return self._estimates[expr.name].lower, self._estimates[expr.name].upper
        if self._is_exact(expr):
            return self._rows.value(expr), self._rows.value(expr)
        if isinstance(expr, e.Lookup) and not self.is_leaf(expr):
            listed = [value for _, value in expr.values] + [expr.default or 0.0]
            return min(listed), max(listed)
        if not self.is_leaf(expr):
            return (0.0, 1.0) if isinstance(expr, e.SameLabel | e.Within) else intervals.ANY
        (name,) = expr.inputs
        values = Rows.of(self._rows.tables[name]).value(expr)
        return np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf)

    def call(self, expr: e.Call, args: list[Interval]) -> Interval:
        return intervals.apply(expr.function, args)

    def choose(self, expr: e.If, test: Interval, then: Interval, otherwise: Interval) -> Interval:
        return intervals.choose(test, then, otherwise)
