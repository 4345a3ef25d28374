"""Exact derivatives of the prediction, by forward-mode automatic differentiation.

Each node of the expression carries a dictionary of its derivatives ("slopes"), one array over the
rows for each estimate. Sums over pairs dominate the cost, so their values and slopes are cached.
"""

from __future__ import annotations

from collections import OrderedDict
from typing import Any

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.compiler.evaluation import Evaluator
from spatialfit.compiler.problem import Problem
from spatialfit.data.rows import Rows
from spatialfit.language import expressions as e
from spatialfit.language.fold import Fold
from spatialfit.language.operations import function

_CACHED_NUMBERS = 4_000_000  # 32 MB of sums, enough for every start of a local search
_Slopes = dict[e.Ref | int, Any]  # by a row's own estimate, or by one parameter
_Names = frozenset[str]
_Total = tuple[Floats, dict[_Names, _Slopes]]


class Differentiator:
    """The prediction and its Jacobian, evaluating each sum once for each set of its estimates."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.sum_evaluations = 0
        names = [item.estimate.name for item in problem.parameters.items]
        self._depends = {t: np.isin(names, list(t.estimates)) for t in problem.model.sums}
        self._sums: OrderedDict[tuple[e.Sum, bytes], _Total] = OrderedDict()
        self._room = max(4, _CACHED_NUMBERS // (len(problem.points) * (len(names) + 1)))
        self._positions: dict[tuple[e.Ref, int], Ints] = {}
        self._latest: dict[e.Sum, tuple[bytes, _CachingEvaluator]] = {}

    def predict(self, values: Floats, expr: e.Expr | None = None) -> Floats:
        """The prediction, or `expr`, at each point (points,)."""
        at_points = _CachingEvaluator(self, self.problem.points, values)
        return np.broadcast_to(
            at_points.value(expr or self.problem.model.prediction), len(at_points.rows)
        )

    def linearise(
        self, values: Floats, wanted: Ints, expr: e.Expr | None = None
    ) -> tuple[Floats, Floats]:
        """The prediction or `expr` (points,), and its Jacobian (points, wanted parameters)."""
        expr = expr or self.problem.model.prediction
        names = frozenset(self.problem.parameters[p].estimate.name for p in wanted)
        at_points, count = (
            _CachingEvaluator(self, self.problem.points, values),
            len(self.problem.points),
        )
        jacobian = np.zeros((len(values), count))
        for key, slope in at_points.slopes(expr, names).items():
            if isinstance(key, e.Ref) and key.per:
                jacobian[self.positions(key, at_points.rows), np.arange(count)] += _finite(slope)
            else:
                own = key if isinstance(key, int) else self.positions(key, at_points.rows)[0]
                jacobian[own] += _finite(slope)
        return np.broadcast_to(at_points.value(expr), count), jacobian[wanted].T

    def positions(self, ref: e.Ref, rows: Rows) -> Ints:
        """`Parameters.positions`, cached."""
        if (ref, id(rows)) not in self._positions:
            self._positions[ref, id(rows)] = self.problem.parameters.positions(ref, rows)
        return self._positions[ref, id(rows)]

    def total(self, total: e.Sum, values: Floats, names: _Names) -> tuple[Floats, _Slopes]:
        """A sum at each point, and its slopes by the estimates that are named."""
        key = values[self._depends[total]].tobytes()
        unsloped: dict[_Names, _Slopes] = {frozenset(): {}}
        value, slopes = self._sums.pop((total, key), (None, unsloped))
        if value is None or names not in slopes:
            pairs, count = self.problem.dataset.pairs[total.over], len(self.problem.points)
            point = pairs.index[self.problem.model.points.name]
            if total not in self._latest or self._latest[total][0] != key:
                self._latest[total] = key, _CachingEvaluator(self, pairs, values.copy())
                self.sum_evaluations += 1
            inner = self._latest[total][1]
            if value is None:
                each = np.broadcast_to(inner.value(total.summand), len(point))
                value = np.bincount(point, each, count).astype(float, copy=False)
            if names:
                found = inner.slopes(total.summand, names)
                slopes[names] = self._slopes_by_point(found, pairs, point, count)
        self._sums[total, key] = value, slopes
        if len(self._sums) > self._room:
            self._sums.popitem(last=False)
        return value, slopes[names]

    def _slopes_by_point(self, slopes: _Slopes, pairs: Rows, point: Ints, count: int) -> _Slopes:
        """Add the pairs' slopes up by point, keeping each level's parameter apart."""
        totals: _Slopes = {}
        for key, slope in slopes.items() if len(point) else ():
            assert isinstance(key, e.Ref)
            own = self.positions(key, pairs)
            first, last = (int(own.min()), int(own.max())) if key.per else (int(own[0]),) * 2
            cell = (own - first) * count + point if key.per else point
            each = np.broadcast_to(_finite(slope), len(point))
            table = np.bincount(cell, each, (last - first + 1) * count).reshape(-1, count)
            for position, row in enumerate(table, first):
                totals[position] = totals.get(position, 0) + row
        return totals


def _finite(slope: Any) -> Any:
    """0 where an underflow met an overflow: such a region is flat."""
    return slope if np.isfinite(slope).all() else np.where(np.isfinite(slope), slope, 0.0)


class _CachingEvaluator(Evaluator):
    """Evaluates at one vector of values, taking sums from its `Differentiator`."""

    def __init__(self, owner: Differentiator, rows: Rows, values: Floats) -> None:
        super().__init__(owner.problem.parameters, owner.problem.dataset.pairs, rows, values)
        self._owner, self._vector = owner, values

    def _estimate(self, ref: e.Ref) -> Floats:
        if not ref.per:
            return self._vector[[self.parameters.position(ref.name, ref.levels)]]
        return self._vector[self._owner.positions(ref, self.rows)]

    def _sum(self, total: e.Sum) -> Floats:
        return self.total(total, frozenset())[0]

    def total(self, total: e.Sum, names: _Names) -> tuple[Floats, _Slopes]:
        return self._owner.total(total, self._vector, names)

    def slopes(self, expr: e.Expr, names: _Names) -> _Slopes:
        with np.errstate(all="ignore"):
            return _ChainRule(self, names).value(expr)


class _ChainRule(Fold[_Slopes]):
    """Each node's slopes by the named estimates, at the values of `at`."""

    def __init__(self, at: _CachingEvaluator, names: _Names) -> None:
        super().__init__()
        self._at, self._names = at, names

    def is_leaf(self, expr: e.Call | e.If) -> bool:
        flat = isinstance(expr, e.Call) and function(expr.function).partial is None
        return flat or not self._names & expr.estimates

    def leaf(self, expr: e.Expr) -> _Slopes:
        names = self._names & expr.estimates
        if names and isinstance(expr, e.Sum):
            return self._at.total(expr, names)[1]
        return {expr: 1.0} if names and isinstance(expr, e.Ref) else {}

    def call(self, expr: e.Call, args: list[_Slopes]) -> _Slopes:
        partial, values = function(expr.function).partial, [self._at.value(x) for x in expr.args]
        assert partial is not None
        result: _Slopes = {}
        for i, inner in enumerate(args):
            outer = partial(i, values, self._at.value(expr)) if inner else 0
            for key, slope in inner.items():
                result[key] = result[key] + outer * slope if key in result else outer * slope
        return result

    def choose(self, expr: e.If, test: _Slopes, then: _Slopes, otherwise: _Slopes) -> _Slopes:
        taken = self._at.value(expr.condition) != 0
        return {
            k: np.where(taken, then.get(k, 0.0), otherwise.get(k, 0.0)) for k in then | otherwise
        }
