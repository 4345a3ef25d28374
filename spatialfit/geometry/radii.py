"""The largest value that a radius can take while its estimates stay within their bounds."""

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


def largest(radius: e.Expr, rows: Rows, estimates: Mapping[str, Estimate]) -> Floats:
    """An upper bound for each entry; infinite where interval arithmetic finds none."""
    return np.broadcast_to(IntervalEvaluator(rows, estimates).value(radius)[1], len(rows))


class IntervalEvaluator(Fold[Interval]):
    """Limits for each of the rows. A table that they do not index may have any of its rows."""

    def __init__(self, rows: Rows, estimates: Mapping[str, Estimate]) -> None:
        super().__init__()
        self._rows, self._estimates = rows, estimates

    def _at_hand(self, expr: e.Expr) -> bool:
        have = self._rows.index.keys() | ({""} if self._rows.distance is not None else set())
        return expr.is_data and expr.inputs <= have

    def is_leaf(self, expr: e.Expr) -> bool:
        whole_table = len(expr.inputs) == 1 and expr.inputs <= self._rows.tables.keys()
        return self._at_hand(expr) or (expr.is_data and whole_table)

    def leaf(self, expr: e.Expr) -> Interval:
        if isinstance(expr, e.Ref):
            return self._estimates[expr.name].lower, self._estimates[expr.name].upper
        if self._at_hand(expr):
            return self._rows.value(expr), self._rows.value(expr)
        if isinstance(expr, e.Lookup) and not self.is_leaf(expr):
            listed = [value for _, value in expr.values] + [expr.default or 0.0]
            return min(listed), max(listed)
        if not self.is_leaf(expr):
            return (0.0, 1.0) if isinstance(expr, e.Same | e.Within) else intervals.ANY
        (name,) = expr.inputs
        values = Rows.of(self._rows.tables[name]).value(expr)
        return np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf)

    def call(self, expr: e.Call, args: list[Interval]) -> Interval:
        return intervals.apply(expr.function, args)

    def choose(self, expr: e.If, test: Interval, then: Interval, otherwise: Interval) -> Interval:
        return intervals.choose(test, then, otherwise)
