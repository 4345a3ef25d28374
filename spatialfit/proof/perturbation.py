"""Carry errors in some of an expression's parts through to its value.

Each quantity has an approximate and a true value, both of which depend on parameters. It is held as
an interval that has both, and a bound on their difference. By the mean value theorem, an operation
f has an error of at most the sum of max|df/dx_i| times the error of x_i, with the maximum taken on
the intervals. Where that says nothing, as at a jump, the error is the width of f's own interval.

Call these functions under `np.errstate(all="ignore")`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from spatialfit.language import expressions as e
from spatialfit.language import intervals
from spatialfit.language.fold import Fold
from spatialfit.language.intervals import Interval
from spatialfit.language.rectangles import magnitude, scaled

_ONE: Interval = (1.0, 1.0)
_STEEPEST = dict.fromkeys(("+", "neg", "abs", "min", "max", "sin", "cos", "tanh", "atan"), 1.0)
_STEEPEST |= dict.fromkeys(("erf", "erfc"), 2 / math.sqrt(math.pi))


class Perturbed(NamedTuple):
    """Two values between `low` and `high`, at most `error` apart. The arrays broadcast."""

    low: Any
    high: Any
    error: Any


def combine(name: str, args: Sequence[Perturbed]) -> Perturbed:
    """An operation of the language."""
    if name == "*" and len(args) > 2:
        return reduce(lambda a, b: combine(name, [a, b]), args)
    ranges: list[Interval] = [(arg.low, arg.high) for arg in args]
    low, high = intervals.apply(name, ranges)
    slopes = _slopes(name, ranges, (low, high))
    error = sum(scaled(arg.error, slope) for arg, slope in zip(args, slopes))
    return Perturbed(low, high, np.fmin(np.fmin(error, high - low), np.inf))


def _slopes(name: str, args: Sequence[Interval], value: Interval) -> list[Any]:
    """For each argument, a bound on the magnitude of the derivative by it."""
    if name in _STEEPEST:
        return [_STEEPEST[name]] * len(args)
    if name == "*":
        return [magnitude(args[1]), magnitude(args[0])]
    if name == "/":
        inverse = magnitude(intervals.apply("/", [_ONE, args[1]]))
        return [inverse, magnitude(value) * inverse]
    if name == "exp":
        return [value[1]]
    if name in ("log", "log10", "sqrt"):
        return [1 / np.maximum(2 * value[0] if name == "sqrt" else args[0][0], 0)]
    if name == "^":
        base, (least, most) = args
        lowered = magnitude(intervals.apply("^", [base, (least - 1, most - 1)]))
        by_exponent = magnitude(value) * magnitude(intervals.apply("log", [base]))
        return [magnitude(args[1]) * lowered, by_exponent]
    return [np.inf] * len(args)


class PerturbedEvaluator(Fold[Perturbed]):
    """Evaluates expressions whose `inexact` parts are given. `exact` bounds any other leaf."""

    def __init__(
        self, inexact: Mapping[e.Expr, Perturbed], exact: Callable[[e.Expr], Interval]
    ) -> None:
        super().__init__()
        self.known.update(inexact)
        self._exact = exact

    def is_leaf(self, expr: e.Call | e.If) -> bool:
        return expr.is_data

    def leaf(self, expr: e.Expr) -> Perturbed:
        return Perturbed(*self._exact(expr), 0.0)

    def call(self, expr: e.Call, args: list[Perturbed]) -> Perturbed:
        if expr.function == "*":  # x * (1 / y) may overflow in its slope where x / y does not
            return reduce(self._times, expr.args[1:], args[0])
        return combine(expr.function, args)

    def _times(self, product: Perturbed, factor: e.Expr) -> Perturbed:
        if isinstance(factor, e.Call) and factor.function == "/" and factor.args[0] == e.ONE:
            return combine("/", [product, self.value(factor.args[1])])
        return combine("*", [product, self.value(factor)])

    def choose(
        self, expr: e.If, test: Perturbed, then: Perturbed, otherwise: Perturbed
    ) -> Perturbed:
        low, high = intervals.choose(test[:2], then[:2], otherwise[:2])
        yes, no = intervals.truth(test[:2])
        either = np.where(test.error == 0, np.maximum(then.error, otherwise.error), high - low)
        error = np.where(yes, then.error, np.where(no, otherwise.error, either))
        return Perturbed(low, high, np.fmin(error, np.inf))
