"""The largest value that a radius can take while its estimates stay within their bounds."""

from __future__ import annotations

from collections.abc import Mapping
from functools import reduce
from typing import Any

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.data.rows import Rows
from spatialfit.language import expressions as e
from spatialfit.language.model import Estimate
from spatialfit.language.operations import choose, function

_Interval = tuple[Any, Any]
_ANY: _Interval = (-np.inf, np.inf)
_RISING = ("+", "exp", "log", "log10", "sqrt", "min", "max")


def largest(radius: e.Expr, rows: Rows, estimates: Mapping[str, Estimate]) -> Floats:
    """An upper bound for each entry; infinite where interval arithmetic finds none."""
    with np.errstate(all="ignore"):
        return np.broadcast_to(_interval(radius, rows, estimates)[1], len(rows))


def _interval(expr: e.Expr, rows: Rows, estimates: Mapping[str, Estimate]) -> _Interval:
    if expr.is_data and expr.inputs <= rows.index.keys():
        return rows.value(expr), rows.value(expr)
    if isinstance(expr, e.Ref):
        return estimates[expr.name].lower, estimates[expr.name].upper
    if expr.is_data and len(expr.inputs) == 1:  # of the points, while `rows` are the objects
        (name,) = expr.inputs
        values = Rows.of(rows.tables[name]).value(expr)
        return np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf)
    parts = [_interval(child, rows, estimates) for child in expr.children]
    if isinstance(expr, e.If):
        (least, most), then, otherwise = parts
        settled = least == most
        low, high = (choose(np.asarray(least), a, b) for a, b in zip(then, otherwise))
        return (
            np.where(settled, low, np.minimum(then[0], otherwise[0])),
            np.where(settled, high, np.maximum(then[1], otherwise[1])),
        )
    ends = _of_call(expr.function, parts) if isinstance(expr, e.Call) else _ANY
    return np.fmax(ends[0], -np.inf), np.fmin(ends[1], np.inf)  # NaN becomes no bound


def _of_call(name: str, parts: list[_Interval]) -> _Interval:
    apply = function(name).apply
    if name in _RISING:
        return apply(*(low for low, _ in parts)), apply(*(high for _, high in parts))
    if name == "neg":
        return -parts[0][1], -parts[0][0]
    if name == "abs":
        return 0.0, np.maximum(np.abs(parts[0][0]), np.abs(parts[0][1]))
    if name not in ("*", "/", "^"):
        return _ANY

    def corners(a: _Interval, b: _Interval) -> _Interval:
        values = [apply(x, y) for x in a for y in b]
        valid = {"*": True, "/": (b[0] > 0) | (b[1] < 0), "^": a[0] >= 0}[name]
        low, high = reduce(np.minimum, values), reduce(np.maximum, values)
        return np.where(valid, low, -np.inf), np.where(valid, high, np.inf)

    return reduce(corners, parts)
