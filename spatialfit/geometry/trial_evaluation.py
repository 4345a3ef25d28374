"""Evaluate an expression with trial values put in for its estimates, or for any other parts."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.data.rows import Rows
from spatialfit.language import expressions as e
from spatialfit.language.fold import Fold
from spatialfit.language.operations import choose, function


class TrialEvaluator(Fold[Floats]):
    """Evaluates expressions that hold no sum. Arrays broadcast as in NumPy.

    `given` has the values of some subexpressions. Any other data are read from `rows`.
    """

    def __init__(self, given: Mapping[e.Expr, Floats], rows: Rows | None = None) -> None:
        super().__init__()
        self.known.update(given)
        self._rows = rows

    def leaf(self, expr: e.Expr) -> Floats:
        if isinstance(expr, e.Number):
            return np.array(expr.value)
        assert self._rows is not None
        if isinstance(expr, e.Within):
            return self._rows.within(self.value(expr.radius))
        return self._rows.value(expr)

    def call(self, expr: e.Call, args: list[Floats]) -> Floats:
        with np.errstate(all="ignore"):
            return np.asarray(function(expr.function).apply(*args))

    def choose(self, expr: e.If, test: Floats, then: Floats, otherwise: Floats) -> Floats:
        return choose(test, then, otherwise)
