"""Evaluate a model at many sets of parameter values at once, such as a fit and its resamples."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.compiler.evaluation import Evaluator
from spatialfit.compiler.problem import Problem
from spatialfit.data.rows import Rows
from spatialfit.geometry.pairs import Pairs
from spatialfit.inference.effects import depends_on_position
from spatialfit.language import expressions as e

_DIRECTIONS = 12  # the mean over them is exact for harmonics of the bearing up to the 11th


class BatchEvaluator:
    """A problem with `count` sets of values. The last axis of every result runs over those sets."""

    def __init__(self, problem: Problem, values: Floats) -> None:
        """`values` is (count, parameters)."""
        self.problem = problem
        self.count = len(values)
        self._values = dict(enumerate(values.T[:, None, :]))

    def on(self, rows: Rows) -> Evaluator:
        """An evaluator of expressions on these points or pairs. Its results are (rows, count)."""
        return Evaluator(self.problem.parameters, self.problem.dataset.pairs, rows, self._values, 1)

    def summands(self, total: e.Sum, pairs: Pairs, distances: Floats) -> Floats:
        """What each pair would add to a sum, if its object were moved to each of the `distances`.

        The result is (pairs, distances, directions, count). There is one direction unless the
        model uses bearings.
        """
        # Merged pairs have no direction if only their `where` tests it.
        has_direction = any(isinstance(node, e.PairVariable) for node in total.walk())
        directions = _DIRECTIONS if has_direction or pairs.direction is not None else 1
        shape = len(pairs), len(distances), directions
        pair, step, turn = np.indices(shape).reshape(3, -1)
        moved = replace(
            pairs.take(pair),
            distance=distances[step],
            measure=None,
            direction=turn * 2 * np.pi / directions if directions > 1 else None,
        )
        # The real pairs passed the sum's filters and its radius, but a moved one may not.
        over = total.over
        tests = [x for x in e.operands("and", over.where or e.ONE) if depends_on_position(x)]
        if over.radius and over.radius.is_data:
            tests.append(e.Within(over.radius))
        added = self.on(moved).value(e.If(e.chain("and", tests, e.ONE), total.summand, e.ZERO))
        return np.broadcast_to(added, (len(moved), self.count)).reshape(*shape, self.count)
