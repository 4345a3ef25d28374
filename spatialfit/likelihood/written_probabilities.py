"""Recognise a written density that is a probability, and need not add up to 1 over `measured`.

- A row that a column marks as censored has a distribution function, or no use for `measured`.
- A row may hold a group's whole outcome, such as a detection history, in several columns of 0 and
  1, or as the count of its 1s.

Every array has one entry for each point.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np

from spatialfit.arrays import Floats, Mask
from spatialfit.compiler.evaluation import Evaluator
from spatialfit.compiler.problem import Problem
from spatialfit.data.rows import Rows
from spatialfit.language import expressions as e

MASS_TOLERANCE = 0.02  # how far from 1 a total probability may be
_ROUNDING = 1e-9  # of a probability
_MOST_OUTCOME_COLUMNS = 10  # whose combinations are all added up
_MOST_TRIALS = 200  # in one row's sequence


class WrittenProbabilities:
    """The checks of one model's density at some `values`, where its right side is `mean`.

    `log_density` takes responses, (points,) or (nodes, points), and returns the log densities.
    """

    def __init__(
        self,
        problem: Problem,
        values: Floats,
        mean: Floats,
        log_density: Callable[[Floats], Floats],
    ) -> None:
        self._problem = problem
        self._values = values
        self._mean = mean
        self.log_density = log_density
        self._used = problem.weights > 0
        self._nodes = [node for argument in problem.model.arguments for node in argument.walk()]

    def is_event(self) -> Mask:
        """The rows whose density is a probability that is not meant to add up over `measured`.

        It runs between 0 and 1 as a distribution function does, or is the same at every value.
        """
        response = self._problem.response
        sizes = np.tile(np.geomspace(1e-100, 1e100, 41)[:, None], len(response))
        rising, falling, constant = np.zeros((3, len(response)), dtype=bool)
        for values in ([response, sizes], [response, sizes, -sizes]):
            with np.errstate(all="ignore"):  # NaN, as from a negative logarithm, is left out
                heights = np.exp(self.log_density(np.sort(np.vstack(values), axis=0)))
                steps = np.diff(heights, axis=0)
            least, most = np.fmin.reduce(heights), np.fmax.reduce(heights)
            whole_range = (least < MASS_TOLERANCE) & (np.abs(most - 1) < _ROUNDING)
            rising |= whole_range & ~(steps < -_ROUNDING).any(axis=0)
            falling |= whole_range & ~(steps > _ROUNDING).any(axis=0)
            constant = (least == most) & (most <= 1)
        events = rising | falling | constant
        if not events[self._used].all() or (rising[self._used].any() and falling[self._used].any()):
            return events
        # With no row left to check, a kernel such as exp(-measured / fitted) would pass too. So
        # the events must be intervals, each a difference of the normal distribution function.
        tails = [x for x in self._nodes if isinstance(x, e.Call) and x.function in ("erf", "erfc")]
        return events & (len(tails) > 1)

    def is_history(self) -> bool:
        """Whether it is the probability of a row's whole sequence of 0s and 1s."""
        return self._histories_add_up() or self._sequences_add_up()

    def _sequences_add_up(self) -> bool:
        """Whether it is the probability of one sequence of `measured` successes in so many trials.

        The number of trials is any data that the density subtracts `measured` from.
        """
        from scipy.special import binom

        failures = e.call("neg", self._problem.model.response)
        for node in self._nodes:
            match node:
                case e.Call("+", (number, other)) if other == failures and number.is_data:
                    trials = self._problem.points.value(number)
                    counts = np.arange(min(trials.max(), _MOST_TRIALS) + 1)
                    nodes = (np.full(len(trials), count) for count in counts)
                    with np.errstate(all="ignore"):
                        terms = [binom(trials, x) * np.exp(self.log_density(x)) for x in nodes]
                    total = np.nansum(terms, axis=0)
                    if np.abs(total - 1)[self._used].max() < MASS_TOLERANCE:
                        return True
        return False

    def _histories_add_up(self) -> bool:
        """Whether the density adds up to 1 over all the values of its columns of 0 and 1."""
        problem, model = self._problem, self._problem.model
        columns = [
            node
            for node in dict.fromkeys(self._nodes)
            if isinstance(node, e.Column)
            and node.table == model.points.name
            and node not in model.prediction.walk()
            and np.isin(problem.points.value(node), (0, 1)).all()
        ]
        if not 0 < len(columns) <= _MOST_OUTCOME_COLUMNS:
            return False
        total, own = np.zeros(len(self._mean)), self._values[: len(problem.parameters)]
        for history in itertools.product((0.0, 1.0), repeat=len(columns)):
            rows, outcome = Rows.of(problem.dataset.points), dict(zip(columns, history))
            for node in self._nodes:
                match node:
                    case e.SameLabel(column, e.Number(number)) if column in outcome:
                        rows.known[node] = np.full(len(total), float(outcome[column] == number))
                    case e.Column() if node in outcome:
                        rows.known[node] = np.full(len(total), outcome[node])
            evaluator = Evaluator(problem.parameters, problem.dataset.pairs, rows, own)
            evaluator.assuming(model.prediction, self._mean)
            with np.errstate(all="ignore"):
                total += np.nan_to_num(np.exp(evaluator.value(model.arguments[0])))
        return bool(np.abs(total[self._used] - 1).max() < MASS_TOLERANCE)
