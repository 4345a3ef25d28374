"""Interval arithmetic: bounds on the result of an operation, from bounds on its operands.

Problem. Given an operation f of the model language and an interval [lo_i, hi_i] for each
operand x_i, find [lo, hi] such that

    lo <= f(x_1, ..., x_k) <= hi    whenever lo_i <= x_i <= hi_i for all i, and f is defined.

Applying this at each node of an expression bounds the whole expression over a box of parameter
values. That is the natural interval extension of Moore's interval analysis. Proofs of optimality
and the radius of the search for neighbours rest on it. An interval that is too wide only costs
time, but one that is too narrow can make a result wrong.

Representation. An interval is a tuple (lo, hi) of scalars or arrays. All arrays of one call
broadcast together, and each element is a separate interval. A bound may be infinite, and those
returned are never NaN. A condition is [1, 1] if it holds throughout the box, [0, 0] if it fails
throughout, and [0, 1] if it may do either.

What a caller must allow for:

- Bounds are rounded to nearest, not outward. They hold up to the rounding error of the
  operations, and a caller that needs more must add its own margin.
- Finite bounds do not prove that an expression is defined. An operand that leaves the domain of
  f makes a bound infinite, but the next operation may hide that: sqrt([-1, 4]) is [-inf, 2], and
  exp of that is [0, e^2].
- Where a divisor's interval ends at 0, the quotient there is its limit from inside the interval.
  So 1 / [-1, 0] is [-inf, -1], although floating point gives 1 / 0 = +inf.
- Operands are taken as independent, so x - x over [0, 1] gives [-1, 1] (the dependency problem).

An operation with no rule here, such as a plugin's function, gives (-inf, inf), which is always
valid. tests/proof/test_enclosures.py checks the rules against sampled values.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np

from spatialfit.language.operations import EXPREL, function

Interval = tuple[Any, Any]
ANY: Interval = (-np.inf, np.inf)
_LGAMMA_ARGMIN = 1.4616321449683623  # where lgamma is least on the positive axis


def apply(name: str, args: Sequence[Interval]) -> Interval:
    """Bounds on the operator or function `name`, given an interval for each argument."""
    with np.errstate(all="ignore"):
        if name in _NONDECREASING:
            lows, highs = zip(*args)
            low, high = function(name).apply(*lows), function(name).apply(*highs)
        elif name in _RULES:
            low, high = _RULES[name](*args)
        else:
            low, high = ANY
    return _nan_as_unbounded(low, high)


def truth(test: Interval) -> tuple[Any, Any]:
    """Two masks: where a condition is certainly true (not 0), and where certainly false (0)."""
    low, high = test
    return (low > 0) | (high < 0), (low == 0) & (high == 0)


def choose(test: Interval, then: Interval, otherwise: Interval) -> Interval:
    """Bounds on an `if`: those of the branch taken, or the hull of both if either may be."""
    is_true, is_false = truth(test)
    hull = np.minimum(then[0], otherwise[0]), np.maximum(then[1], otherwise[1])
    low = np.where(is_true, then[0], np.where(is_false, otherwise[0], hull[0]))
    high = np.where(is_true, then[1], np.where(is_false, otherwise[1], hull[1]))
    return _nan_as_unbounded(low, high)


def _nan_as_unbounded(low: Any, high: Any) -> Interval:
    """Replace a lower bound of NaN with -inf, and an upper one with inf."""
    return np.fmax(low, -np.inf), np.fmin(high, np.inf)


def _unbounded_unless(valid: Any, bounds: Interval) -> Interval:
    """The `bounds` where the rule that gave them is `valid`, and (-inf, inf) elsewhere."""
    return np.where(valid, bounds[0], -np.inf), np.where(valid, bounds[1], np.inf)


def _distinct_ends(a: Interval) -> tuple[Any, ...]:
    """Both ends, or one if they are the same object, which halves the work for exact data."""
    return a[:1] if a[0] is a[1] else a


def _corner_range(operation: Callable[[Any, Any], Any], a: Interval, b: Interval) -> Interval:
    """The least and greatest value of `operation` at the four corners of the box a by b.

    These bound it on the whole box if it is monotone in each operand while the other is fixed.
    A corner that gives NaN (0 * inf, 0 / 0, inf / inf) is skipped: the limits along the two edges
    that meet there are the values at the neighbouring corners.
    """
    values = [operation(x, y) for x in _distinct_ends(a) for y in _distinct_ends(b)]
    return reduce(np.fmin, values), reduce(np.fmax, values)


def _multiply(a: Interval, b: Interval) -> Interval:
    """a * b. For [0, 0] times (-inf, inf) every corner is NaN, and the product is 0."""
    low, high = _corner_range(np.multiply, a, b)
    is_zero = np.isnan(low) & ((a[1] == 0) | (b[1] == 0))
    if np.any(is_zero):
        return np.where(is_zero, 0, low), np.where(is_zero, 0, high)
    return low, high


def _divide(a: Interval, b: Interval) -> Interval:
    """a / b. It is unbounded if b has both signs or is [0, 0]."""
    # Give an end at 0 the sign of the rest of b, so that dividing gives the right infinity.
    low = b[0] + 0.0  # -0.0 + 0.0 is +0.0
    high = np.where(b[1] == 0, -0.0, b[1])
    one_sign = ((low >= 0) & (high > 0)) | ((low < 0) & (high <= 0))
    return _unbounded_unless(one_sign, _corner_range(np.divide, a, (low, high)))


def _power(base: Interval, exponent: Interval) -> Interval:
    """base ^ exponent.

    For a base of 0 or more, the corners bound it. A base that may be negative needs one fixed
    whole exponent n. Then x^n is monotone on each side of 0, so if n > 0 the only extreme besides
    the corners is 0 at x = 0. If n < 0 there is a pole at 0, which the base must not reach.
    """
    is_whole = (exponent[0] == exponent[1]) & (exponent[0] == np.round(exponent[0]))
    # A lower end of -0.0 becomes +0.0, since (-0.0)^-1 would be -inf.
    ends = base if base[0] is base[1] else (base[0] + 0.0, base[1])
    low, high = _corner_range(np.power, ends, exponent)
    spans_zero = (base[0] < 0) & (base[1] > 0)
    low = np.where(spans_zero & (exponent[0] > 0), np.minimum(low, 0), low)
    no_pole = (exponent[0] >= 0) | (base[1] < 0)
    return _unbounded_unless((base[0] >= 0) | (is_whole & no_pole), (low, high))


def _absolute(a: Interval) -> Interval:
    """|a|: the least and greatest distance of the interval's members from 0."""
    low, high = a
    return np.maximum(np.maximum(low, -high), 0), np.maximum(-low, high)


def _cosine(a: Interval) -> Interval:
    """cos(a): its values at the ends, widened to 1 or -1 if a maximum or minimum lies between."""
    at_ends = [np.cos(end) for end in _distinct_ends(a)]
    low, high = reduce(np.fmin, at_ends), reduce(np.fmax, at_ends)
    # Counted in turns, the maxima are at whole numbers and the minima halfway between them.
    first, last = a[0] / (2 * np.pi), a[1] / (2 * np.pi)
    has_maximum = np.ceil(first) <= last
    has_minimum = np.ceil(first - 0.5) <= last - 0.5
    return np.where(has_minimum, -1.0, low), np.where(has_maximum, 1.0, high)


def _tangent(a: Interval) -> Interval:
    """tan(a). It rises between poles, and is unbounded if a pole lies between the ends."""
    one_branch = np.floor(a[0] / np.pi + 0.5) == np.floor(a[1] / np.pi + 0.5)
    return _unbounded_unless(one_branch, (np.tan(a[0]), np.tan(a[1])))


def _log_gamma(a: Interval) -> Interval:
    """lgamma(a). It is convex for a > 0, so greatest at an end. Below 0 it has poles."""
    lgamma = function("lgamma").apply
    low = lgamma(np.clip(_LGAMMA_ARGMIN, *a))
    high = np.maximum(lgamma(a[0]), lgamma(a[1]))
    return _unbounded_unless(a[0] >= 0, (low, high))


def _atan2(y: Interval, x: Interval) -> Interval:
    """atan2(y, x). The corners bound it, unless the box meets the branch cut y = 0, x <= 0."""
    low, high = _corner_range(np.arctan2, y, x)
    meets_cut = (x[0] <= 0) & (y[0] <= 0) & (y[1] >= 0)
    return np.where(meets_cut, -np.pi, low), np.where(meets_cut, np.pi, high)


def _condition(certainly: Any, possibly: Any) -> Interval:
    """A condition's interval, from masks of where it must hold and where it may."""
    return np.asarray(certainly, dtype=float), np.asarray(possibly, dtype=float)


def _equal(a: Interval, b: Interval) -> Interval:
    """a == b: certain if both are the same single number, and possible if they overlap."""
    return _condition((a[1] <= b[0]) & (b[1] <= a[0]), (a[0] <= b[1]) & (b[0] <= a[1]))


def _not(a: Interval) -> Interval:
    is_true, is_false = truth(a)
    return _condition(is_false, np.logical_not(is_true))


def _and(*args: Interval) -> Interval:
    """Certain if every operand is certainly true, and possible unless one is certainly false."""
    are_true, are_false = zip(*map(truth, args))
    any_false = reduce(np.logical_or, are_false)
    return _condition(reduce(np.logical_and, are_true), np.logical_not(any_false))


# These never fall when an argument rises, so the lower ends give the lower bound, and the upper
# ends the upper. An end outside the domain gives NaN, which becomes an infinite bound.
_NONDECREASING = {"+", "exp", "log", "log10", "sqrt", "min", "max", "atan", "tanh", "erf", EXPREL}
_RULES: dict[str, Any] = {
    "neg": lambda a: (-a[1], -a[0]),
    "*": lambda *args: reduce(_multiply, args),
    "/": _divide,
    "^": _power,
    "abs": _absolute,
    "cos": _cosine,
    "sin": lambda a: _cosine((a[0] - np.pi / 2, a[1] - np.pi / 2)),
    "tan": _tangent,
    "erfc": lambda a: (function("erfc").apply(a[1]), function("erfc").apply(a[0])),  # it falls
    "lgamma": _log_gamma,
    "atan2": _atan2,
    "<": lambda a, b: _condition(a[1] < b[0], a[0] < b[1]),
    "<=": lambda a, b: _condition(a[1] <= b[0], a[0] <= b[1]),
    ">": lambda a, b: _condition(a[0] > b[1], a[1] > b[0]),
    ">=": lambda a, b: _condition(a[0] >= b[1], a[1] >= b[0]),
    "==": _equal,
    "!=": lambda a, b: _not(_equal(a, b)),
    "not": _not,
    "and": _and,
    "or": lambda *args: _not(_and(*map(_not, args))),  # De Morgan's law
}
