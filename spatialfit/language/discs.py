"""Circular complex arithmetic: a disc that holds an operation's values on its operands' discs.

A disc is a real centre and a radius, as arrays. A finite radius also says that the operation is
analytic throughout. That, with the size of its values, bounds the error of Chebyshev interpolation.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from spatialfit.language.operations import function

Disc = tuple[Any, Any]
NOWHERE: Disc = (0.0, np.inf)


def apply(name: str, args: Sequence[Disc]) -> Disc:
    """The radius is NaN or infinite where no disc is known."""
    found: Disc = _RULES[name](*args) if name in _RULES else NOWHERE
    return found


def _plus(a: Disc, b: Disc) -> Disc:
    return a[0] + b[0], a[1] + b[1]


def _times(a: Disc, b: Disc) -> Disc:
    for (centre, radius), other in ((a, b), (b, a)):
        if _is_point((centre, radius)):
            return centre * other[0], np.abs(centre) * other[1]
    return a[0] * b[0], (np.abs(a[0]) + a[1]) * b[1] + np.abs(b[0]) * a[1]


def _is_point(a: Disc) -> bool:
    return isinstance(a[1], float) and a[1] == 0


def _inverse(a: Disc) -> Disc:
    if _is_point(a):
        return np.divide(1.0, a[0]), 0.0
    size = np.abs(a[0])
    share = np.where(size > a[1], a[1] / size, np.nan)
    centre = 1 / (a[0] * (1 - share**2))
    return centre, np.abs(centre) * share


def _exp(a: Disc) -> Disc:
    return np.exp(a[0]), np.exp(a[0] + a[1]) * -np.expm1(-a[1])


def _log(a: Disc) -> Disc:
    return np.log(a[0]), 0.0 if _is_point(a) else -np.log1p(-a[1] / np.abs(a[0]))


def _power(a: Disc, b: Disc) -> Disc:
    if not (_is_point(b) and np.ndim(b[0]) == 0 and float(b[0]).is_integer()):
        return _exp(_times(b, _log(a)))
    (centre, radius), whole = a if b[0] >= 0 else _inverse(a), abs(float(b[0]))
    far = np.abs(centre) + radius
    shrunk = np.log1p(-radius / np.where(far > 0, far, 1))
    return centre**whole, far**whole * -np.expm1(whole * shrunk)


def _cos(a: Disc) -> Disc:
    along, across = np.cos(a[0]), np.sin(a[0])
    return along, np.abs(across) * np.sinh(a[1]) + np.abs(along) * 2 * np.sinh(a[1] / 2) ** 2


def _sin(a: Disc) -> Disc:
    return _cos((a[0] - math.pi / 2, a[1]))


def _tanh(a: Disc) -> Disc:
    side = np.where(a[0] < 0, -1.0, 1.0)
    centre, radius = _inverse(_plus((1.0, 0.0), _exp((-2 * np.abs(a[0]), 2 * a[1]))))
    return side * (2 * centre - 1), 2 * radius


def _by_slope(name: str, a: Disc, steepest: Any) -> Disc:
    return function(name).apply(a[0]), a[1] * steepest


def _atan(a: Disc) -> Disc:
    return _by_slope("atan", a, 1 / np.maximum(np.hypot(1, a[0]) - a[1], 0) ** 2)


def _erf(name: str, a: Disc) -> Disc:
    exponent = a[1] ** 2 - np.maximum(np.abs(a[0]) - a[1], 0) ** 2
    return _by_slope(name, a, 2 / math.sqrt(math.pi) * np.exp(exponent))


def _log_gamma(a: Disc) -> Disc:
    from scipy.special import digamma

    least = np.maximum(a[0] - a[1], 0)  # the second derivative is below 1/x + 1/x^2
    return _by_slope("lgamma", a, np.abs(digamma(a[0])) + a[1] * (1 / least + 1 / least**2))


_RULES: dict[str, Any] = {
    "+": lambda *args: reduce(_plus, args),
    "neg": lambda a: (-a[0], a[1]),
    "*": lambda *args: reduce(_times, args),
    "/": lambda a, b: _times(a, _inverse(b)),
    "^": _power,
    "exp": _exp,
    "log": _log,
    "log10": lambda a: _times((1 / math.log(10), 0.0), _log(a)),
    "sqrt": lambda a: _power(a, (0.5, 0.0)),
    "cos": _cos,
    "sin": _sin,
    "tan": lambda a: _times(_sin(a), _inverse(_cos(a))),
    "tanh": _tanh,
    "atan": _atan,
    "erf": lambda a: _erf("erf", a),
    "erfc": lambda a: _erf("erfc", a),
    "lgamma": _log_gamma,
}
