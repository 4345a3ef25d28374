"""The least and the most that an expression can be while its estimates keep to their bounds."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.compiler.evaluation import add_up
from spatialfit.data.rows import Rows
from spatialfit.geometry.dataset import Dataset
from spatialfit.geometry.radii import IntervalEvaluator
from spatialfit.language import expressions as e
from spatialfit.language import intervals
from spatialfit.language.intervals import Interval
from spatialfit.language.model import Estimate, Model


def limits(model: Model, dataset: Dataset, expr: e.Expr) -> tuple[Floats, Floats]:
    """Lower and upper limits (points,) by interval arithmetic; infinite where it finds none."""
    points = Rows.of(dataset.points)
    low, high = _WithSums(points, model.estimates, dataset.pairs).value(expr)
    return np.broadcast_to(low, len(points)), np.broadcast_to(high, len(points))


class _WithSums(IntervalEvaluator):
    """Interval evaluation once the pairs are known, so that sums have limits too."""

    def __init__(
        self, rows: Rows, estimates: Mapping[str, Estimate], pairs: Mapping[e.Neighbourhood, Rows]
    ) -> None:
        super().__init__(rows, estimates)
        self.rows, self.estimates, self.pairs = rows, estimates, pairs

    def leaf(self, expr: e.Expr) -> Interval:
        if isinstance(expr, e.Within):
            distance = self.rows.least_distance()
            return intervals.apply("<=", [(distance, distance), self.value(expr.radius)])
        if not isinstance(expr, e.Sum):
            return super().leaf(expr)
        pairs = self.pairs[expr.over]
        point = pairs.index[next(iter(self.rows.index))]
        each = _WithSums(pairs, self.estimates, self.pairs).value(expr.summand)
        low, high = (add_up(point, np.atleast_1d(side), len(self.rows)) for side in each)
        return np.fmax(low, -np.inf), np.fmin(high, np.inf)
