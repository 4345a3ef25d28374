"""Interval arithmetic: for each operation, limits on its value from limits on its operands.

An interval is a pair of arrays. Where the value may be undefined, or nothing is known of an
operation, the limits are infinite. A condition is [1, 1], [0, 0] or, if open, [0, 1].
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from spatialfit.language.operations import function

Interval = tuple[Any, Any]
ANY: Interval = (-np.inf, np.inf)
_LEAST_GAMMA = 1.4616321449683623  # where lgamma turns


def apply(name: str, args: Sequence[Interval]) -> Interval:
    with np.errstate(all="ignore"):
        if name in _RISING:
            low, high = (function(name).apply(*ends) for ends in zip(*args))
        else:
            low, high = _RULES[name](*args) if name in _RULES else ANY
    return np.fmax(low, -np.inf), np.fmin(high, np.inf)  # NaN becomes no limit


def truth(test: Interval) -> tuple[Any, Any]:
    """Where a condition surely holds, and where it surely does not."""
    return (test[0] > 0) | (test[1] < 0), (test[0] == 0) & (test[1] == 0)


def choose(test: Interval, then: Interval, otherwise: Interval) -> Interval:
    yes, no = truth(test)
    low, high = (
        np.where(yes, a, np.where(no, b, either(a, b)))
        for a, b, either in zip(then, otherwise, (np.minimum, np.maximum))
    )
    return np.fmax(low, -np.inf), np.fmin(high, np.inf)


def _where(valid: Any, found: Interval) -> Interval:
    return np.where(valid, found[0], -np.inf), np.where(valid, found[1], np.inf)


def _corners(operation: Any, a: Interval, b: Interval) -> Interval:
    """0 times an endless limit is NaN, and is passed over: the other corners cover it."""
    values = [operation(x, y) for x in a[a[0] is a[1] :] for y in b[b[0] is b[1] :]]
    return reduce(np.fmin, values), reduce(np.fmax, values)


def _times(a: Interval, b: Interval) -> Interval:
    low, high = _corners(np.multiply, a, b)
    zero = np.isnan(low) & ((a[1] == 0) | (b[1] == 0))  # 0 times what has no limits at all
    return (np.where(zero, 0, low), np.where(zero, 0, high)) if np.any(zero) else (low, high)


def _divide(a: Interval, b: Interval) -> Interval:
    # A divisor that ends at 0 takes that end from its own side.
    low, high = b[0] + 0.0, np.where(b[1] == 0, -0.0, b[1])
    return _where(
        ((low >= 0) & (high > 0)) | ((low < 0) & (high <= 0)), _corners(np.divide, a, (low, high))
    )


def _power(a: Interval, b: Interval) -> Interval:
    whole = (b[0] == b[1]) & (b[0] == np.round(b[0]))
    # A base that begins at 0 does so from above, even if its 0 came out negative.
    low, high = _corners(np.power, a if a[0] is a[1] else (a[0] + 0.0, a[1]), b)
    across = (a[0] < 0) & (a[1] > 0)
    low = np.where(across & (b[0] > 0), np.minimum(low, 0), low)
    return _where((a[0] >= 0) | (whole & ((b[0] >= 0) | (a[1] < 0))), (low, high))


def _absolute(a: Interval) -> Interval:
    return np.maximum(np.maximum(a[0], -a[1]), 0), np.maximum(-a[0], a[1])


def _cosine(a: Interval) -> Interval:
    low, high = _corners(lambda x, _: np.cos(x), a, (0.0, 0.0))
    first, last = a[0] / (2 * np.pi), a[1] / (2 * np.pi)
    trough, crest = (np.ceil(first - x) <= last - x for x in (0.5, 0.0))
    return np.where(trough, -1.0, low), np.where(crest, 1.0, high)


def _tangent(a: Interval) -> Interval:
    one_branch = np.floor(a[0] / np.pi + 0.5) == np.floor(a[1] / np.pi + 0.5)
    return _where(one_branch, (np.tan(a[0]), np.tan(a[1])))


def _log_gamma(a: Interval) -> Interval:
    at = function("lgamma").apply
    return _where(a[0] >= 0, (at(np.clip(_LEAST_GAMMA, *a)), np.maximum(at(a[0]), at(a[1]))))


def _angle(y: Interval, x: Interval) -> Interval:
    low, high = _corners(np.arctan2, y, x)
    cut = (x[0] <= 0) & (y[0] <= 0) & (y[1] >= 0)
    return np.where(cut, -np.pi, low), np.where(cut, np.pi, high)


def _condition(surely: Any, possibly: Any) -> Interval:
    return np.asarray(surely, dtype=float), np.asarray(possibly, dtype=float)


def _equal(a: Interval, b: Interval) -> Interval:
    return _condition((a[1] <= b[0]) & (b[1] <= a[0]), (a[0] <= b[1]) & (b[0] <= a[1]))


def _not(a: Interval) -> Interval:
    yes, no = truth(a)
    return _condition(no, np.logical_not(yes))


def _all(*args: Interval) -> Interval:
    yes, no = zip(*map(truth, args))
    return _condition(reduce(np.logical_and, yes), np.logical_not(reduce(np.logical_or, no)))


_RISING = {"+", "exp", "log", "log10", "sqrt", "min", "max", "atan", "tanh", "erf"}
_RULES: dict[str, Any] = {
    "neg": lambda a: (-a[1], -a[0]),
    "*": lambda *args: reduce(_times, args),
    "/": _divide,
    "^": _power,
    "abs": _absolute,
    "cos": _cosine,
    "sin": lambda a: _cosine((a[0] - np.pi / 2, a[1] - np.pi / 2)),
    "tan": _tangent,
    "erfc": lambda a: (function("erfc").apply(a[1]), function("erfc").apply(a[0])),
    "lgamma": _log_gamma,
    "atan2": _angle,
    "<": lambda a, b: _condition(a[1] < b[0], a[0] < b[1]),
    "<=": lambda a, b: _condition(a[1] <= b[0], a[0] <= b[1]),
    ">": lambda a, b: _condition(a[0] > b[1], a[1] > b[0]),
    ">=": lambda a, b: _condition(a[0] >= b[1], a[1] >= b[0]),
    "==": _equal,
    "!=": lambda a, b: _not(_equal(a, b)),
    "not": _not,
    "and": _all,
    "or": lambda *args: _not(_all(*map(_not, args))),
}
