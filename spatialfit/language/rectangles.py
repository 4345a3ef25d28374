"""Rectangular complex interval arithmetic, for rectangles that are symmetric about the real axis.

A rectangle (low, high, height) holds the z with low <= Re z <= high and |Im z| <= height. Its parts
are scalars or arrays that broadcast together. `apply` gives a rectangle that holds an operation's
values on its operands' rectangles. A finite height also says that the operation is analytic there.

A height of 0 is a real interval, and gets the rules of `intervals`. So a parameter can range over
an interval without becoming complex, as it would in a disc. Rectangles also keep the sign of the
real part of a square, which a disc loses: on exp(-z^2) that is worth three digits. Functions that
have no rule here go by way of `discs`.

As in `intervals`, results are rounded to nearest. Call `apply` under `np.errstate(all="ignore")`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from spatialfit.language import discs, intervals
from spatialfit.language.operations import EXPREL, function

Rectangle = tuple[Any, Any, Any]
_TINY = float(np.finfo(float).tiny)


def apply(name: str, args: Sequence[Rectangle]) -> Rectangle:
    """The height is infinite where the operation is not known to be analytic."""
    if name in ("+", "*") and len(args) > 2:
        return reduce(lambda a, b: apply(name, [a, b]), args)
    if name == "/":
        return apply("*", [args[0], _inverse(args[1])])
    if all(map(is_real, args)):
        return (*intervals.apply(name, [arg[:2] for arg in args]), 0.0)
    low, high, height = _RULES[name](*args) if name in _RULES else _by_discs(name, args)
    heights = reduce(np.add, [arg[2] for arg in args])
    # The other rules hold on real intervals as they are.
    if name not in _RULES or (name == "^" and np.any((args[0][0] < 0) & (heights == 0))):
        real = intervals.apply(name, [arg[:2] for arg in args])
        on_axis = heights == 0
        low, high = np.where(on_axis, real[0], low), np.where(on_axis, real[1], high)
        height = np.where(on_axis, 0.0, height)
    # Adding 0 * heights carries an operand's infinite height on, as NaN.
    return np.fmax(low, -np.inf), np.fmin(high, np.inf), np.fmin(height + 0 * heights, np.inf)


def is_real(a: Rectangle) -> bool:
    """Whether it is marked as an interval, by the plain number 0.0 for its height."""
    return isinstance(a[2], float) and a[2] == 0


def magnitude(a: Sequence[Any]) -> Any:
    """The largest |Re z| of a rectangle, or |x| of an interval."""
    return np.maximum(-a[0], a[1])


def scaled(size: Any, factor: Any) -> Any:
    """size * factor, which is 0 where the size is, even if the factor is infinite."""
    return np.where(size == 0, 0.0, size * factor)


def _times(a: Rectangle, b: Rectangle) -> Rectangle:
    low, high = intervals.apply("*", [a[:2], b[:2]])
    if is_real(a) or is_real(b):
        real, other = (a, b) if is_real(a) else (b, a)
        return low, high, scaled(other[2], magnitude(real))
    both = scaled(a[2], b[2])
    return low - both, high + both, scaled(a[2], magnitude(b)) + scaled(b[2], magnitude(a))


def _inverse(a: Rectangle) -> Rectangle:
    """1 / z. An exact 0 counts as just above 0, since floating point gives 1 / 0 = inf."""
    ends = a[0], np.where((a[0] == 0) & (a[1] == 0), _TINY, a[1])
    low, high = intervals.apply("/", [(1.0, 1.0), ends])
    if is_real(a):
        return low, high, 0.0
    near, far = intervals.apply("abs", [ends])
    # Re(1 / z) = 1 / (x + y^2 / x) is least at a corner. |Im| is greatest where y is closest to x.
    least = 1 / np.maximum(near + a[2] * (a[2] / near), far + a[2] * (a[2] / far))
    y = np.minimum(a[2], near)
    height = np.where(near > 0, 1 / (y + near * (near / y)), np.inf)
    low = np.where((a[2] > 0) & (a[0] > 0), least, low)
    high = np.where((a[2] > 0) & (a[1] < 0), -least, high)
    return low, high, np.where(a[2] == 0, 0.0, np.fmin(height, np.inf))


def _exponential(name: str, a: Rectangle) -> Rectangle:
    """exp(z); or `EXPREL`, which is the mean of exp(s z) over s from 0 to 1 and so has its rule."""
    real = function(name).apply
    largest, cosine = real(a[1]), np.maximum(1 - a[2] ** 2 / 2, -1)
    low = cosine * np.where(cosine < 0, largest, real(a[0]))
    return low, largest, scaled(np.minimum(a[2], 1), largest)  # as |sin y| <= |y|


def _log(a: Rectangle) -> Rectangle:
    is_defined = (a[0] > 0) | ((a[0] == 0) & (a[2] == 0))
    angle = np.where(is_defined, np.arctan2(a[2], np.abs(a[0])), np.inf)
    return np.log(a[0]), np.log(np.hypot(a[1], a[2])), angle


def _square(a: Rectangle) -> Rectangle:
    near, far = intervals.apply("abs", [a[:2]])
    return near**2 - a[2] ** 2, far**2, scaled(a[2], 2 * far)


def _power(a: Rectangle, b: Rectangle) -> Rectangle:
    """A fixed whole exponent takes squares and products, which need no positive base."""
    if not (is_real(b) and np.ndim(b[0]) == 0 and b[0] == b[1] and float(b[0]).is_integer()):
        return apply("exp", [apply("*", [b, apply("log", [a])])])
    whole = int(b[0])
    if whole < 0:
        return _power(_inverse(a), (-whole, -whole, 0.0))
    if whole < 2:
        return a if whole else (1.0, 1.0, 0.0)
    even = _square(_power(a, (whole // 2, whole // 2, 0.0)))
    return _times(even, a) if whole % 2 else even


def _wave(name: str, other: str, a: Rectangle) -> Rectangle:
    """cos(x + iy) = cos x cosh y - i sin x sinh y, and the like for the sine."""
    real = intervals.apply("*", [intervals.apply(name, [a[:2]]), (1.0, np.cosh(a[2]))])
    return (*real, magnitude(intervals.apply(other, [a[:2]])) * np.sinh(a[2]))


def _by_discs(name: str, args: Sequence[Rectangle]) -> Rectangle:
    around = [((low + high) / 2, np.hypot((high - low) / 2, height)) for low, high, height in args]
    centre, radius = discs.apply(name, around)
    return centre - radius, centre + radius, radius + 0 * centre


_RULES: dict[str, Any] = {
    "+": lambda a, b: (a[0] + b[0], a[1] + b[1], a[2] + b[2]),
    "neg": lambda a: (-a[1], -a[0], a[2]),
    "*": _times,
    "^": _power,
    "exp": lambda a: _exponential("exp", a),
    EXPREL: lambda a: _exponential(EXPREL, a),
    "log": _log,
    "log10": lambda a: tuple(part / math.log(10) for part in _log(a)),
    "sqrt": lambda a: _power(a, (0.5, 0.5, 0.0)),
    "cos": lambda a: _wave("cos", "sin", a),
    "sin": lambda a: _wave("sin", "cos", a),
}
