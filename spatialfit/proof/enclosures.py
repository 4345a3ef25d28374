"""Enclose an expression while its parameters range over a cell. Nothing is sampled.

`CellIntervals` gives a real interval that holds every value on the cell. `EllipseRectangles` lets
one parameter range over Bernstein ellipses around its interval, and gives complex rectangles that
hold the values there. Those bound the error of interpolating along that parameter.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.compiler.problem import Problem
from spatialfit.compiler.terms import Factor
from spatialfit.data.rows import Rows
from spatialfit.language import expressions as e
from spatialfit.language import intervals, rectangles
from spatialfit.language.fold import Fold
from spatialfit.language.intervals import Interval
from spatialfit.language.operations import function
from spatialfit.language.rectangles import Rectangle
from spatialfit.proof import tolerances

UNDERFLOWING = ("exp", "^", "erfc")
_ONE: Rectangle = (np.float64(1), np.float64(1), 0.0)


class CellIntervals(Fold[Interval]):
    """Intervals (rows,) while each parameter lies between its entries of `low` and `high`.

    `uniform` promises that all the rows have the same levels. With `distances` (2, rows), a row
    stands for any distance between those. Use it under `np.errstate`.
    """

    def __init__(
        self,
        problem: Problem,
        rows: Rows,
        low: Floats,
        high: Floats,
        uniform: bool = False,
        distances: Floats | None = None,
    ) -> None:
        super().__init__()
        self.problem, self.rows, self.low, self.high = problem, rows, low, high
        self._uniform, self._is_binned = uniform, distances is not None
        if distances is not None:
            self.known[e.Distance()] = distances[0], distances[1]
        self._inner: dict[e.Neighbourhood, tuple[CellIntervals, Ints]] = {}

    def is_leaf(self, expr: e.Call | e.If) -> bool:
        return expr.is_data and not (self._is_binned and e.Distance() in expr.walk())

    def leaf(self, expr: e.Expr) -> Interval:
        if expr.is_data:
            value = np.float64(expr.value) if isinstance(expr, e.Number) else self.rows.value(expr)
            return value, value
        if isinstance(expr, e.Ref):
            positions = self.positions(expr)
            return self.low[positions], self.high[positions]
        if isinstance(expr, e.Within):
            distance = self.rows.least_distance()
            return intervals.apply("<=", [(distance, distance), self.value(expr.radius)])
        assert isinstance(expr, e.Sum)
        inner, owners = self.inside(expr)
        each = inner.value(expr.summand) if len(owners) else (0.0, 0.0)
        return interval_totals(owners, each, len(self.rows))

    def call(self, expr: e.Call, args: list[Interval]) -> Interval:
        return combine(expr.function, args)

    def choose(self, expr: e.If, test: Interval, then: Interval, otherwise: Interval) -> Interval:
        return intervals.choose(test, then, otherwise)

    def positions(self, ref: e.Ref) -> Any:
        """The parameter that an estimate means at each row, or the one that it means at all."""
        if self._uniform or not ref.per:
            return self.problem.parameters.positions(ref, self.rows.first)[0]
        return self.problem.parameters.positions(ref, self.rows)

    def inside(self, total: e.Sum) -> tuple[CellIntervals, Ints]:
        """The intervals on the pairs of a sum at these points, and the row of each pair's point."""
        if total.over not in self._inner:
            name, points = next(iter(self.rows.index.items()))  # the points come first
            pairs = self.problem.dataset.pairs[total.over]
            row_of = np.full(len(self.rows.tables[name]), -1)
            row_of[points] = np.arange(len(points))
            if len(points) < len(row_of):
                pairs = pairs.take(row_of[pairs.index[name]] >= 0)
            inner = CellIntervals(self.problem, pairs, self.low, self.high)
            self._inner[total.over] = inner, row_of[pairs.index[name]]
        return self._inner[total.over]


def combine(name: str, args: Sequence[Interval]) -> Interval:
    """An operation on intervals. A result that may have underflowed is widened, so that only a
    true 0 is enclosed as 0."""
    low, high = intervals.apply(name, args)
    if name not in UNDERFLOWING and name not in ("*", "/"):
        return low, high
    tiny = tolerances.UNDERFLOW
    suspect = np.maximum(-low, high) < tiny
    if not np.any(suspect):
        return low, high
    for factor in {"*": args, "/": args[:1], "^": args[:1]}.get(name, ()):
        suspect = suspect & ((factor[0] != 0) | (factor[1] != 0))
    below, above = np.signbit(low) | np.signbit(high), ~(np.signbit(low) & np.signbit(high))
    return (
        np.where(suspect, np.where(below, -tiny, 0.0), low),
        np.where(suspect, np.where(above, tiny, -0.0), high),
    )


def totals(owners: Ints, values: Any, count: int) -> Floats:
    """`values` (..., entries) added up into (..., count), where entry j belongs to `owners[j]`."""
    values = np.broadcast_to(values, (*np.shape(values)[:-1], len(owners)))
    if values.ndim == 1:
        return np.bincount(owners, values, count).astype(float, copy=False)
    return np.array([np.bincount(owners, row, count) for row in values], dtype=float)


def interval_totals(owners: Ints, each: Interval, count: int) -> Interval:
    """`totals` of intervals."""
    low, high = (totals(owners, side, count) for side in each)
    return np.fmax(low, -np.inf), np.fmin(high, np.inf)


def rectangle_totals(owners: Ints, each: Rectangle, count: int) -> Rectangle:
    """`totals` of rectangles."""
    height = 0.0 if rectangles.is_real(each) else totals(owners, each[2], count)
    return (*interval_totals(owners, each[:2], count), height)


class EllipseRectangles(Fold[Rectangle]):
    """Rectangles (ellipses, rows) while the parameter at `position` ranges over each ellipse.

    `rho` (ellipses, 1) are their parameters; the other estimates keep their `real` intervals. A
    finite height says that one analytic formula gives the row's value on the whole cell, and so
    that it has no kink or jump there. Products and powers go by way of logarithms, in which a
    positive parameter's ellipse is nearly a rectangle.
    """

    def __init__(self, real: CellIntervals, position: int, rho: Floats) -> None:
        super().__init__()
        self.real, self._position, self._rho = real, position, rho
        self._name = real.problem.parameters[position].estimate.name
        low, high = real.low[position], real.high[position]
        middle, half = (low + high) / 2, (high - low) / 2
        major, minor = half * (rho + 1 / rho) / 2, half * (rho - 1 / rho) / 2
        left, right = middle - major, middle + major
        self._ellipse: Rectangle = left, right, minor
        # A ray from 0 touches the ellipse at this angle; no point is further out than `right`.
        angle = np.where(left > 0, np.arctan(minor / np.sqrt(left * right)), np.inf)
        self._log_ellipse: Rectangle = np.fmax(np.log(left), -np.inf), np.log(right), angle

    def is_leaf(self, expr: e.Call | e.If) -> bool:
        is_product = isinstance(expr, e.Call) and expr.function in ("/", "^", "sqrt", "log")
        return is_product or not self._moves(expr)

    def leaf(self, expr: e.Expr) -> Rectangle:
        if not self._moves(expr):
            return (*self.real.value(expr), 0.0)
        if isinstance(expr, e.Ref):
            return self._at_ref(expr, self._ellipse, self.real.value(expr))
        if isinstance(expr, e.Within):
            return self.switched(self.real.value(expr), _ONE, (0.0, 0.0, 0.0))
        if isinstance(expr, e.Sum):
            inner, owners = self.real.inside(expr)
            if not len(owners):
                return 0.0, 0.0, 0.0
            each = EllipseRectangles(inner, self._position, self._rho).value(expr.summand)
            return rectangle_totals(owners, each, len(self.real.rows))
        assert isinstance(expr, e.Call)
        return self._logarithm(expr.args[0]) if expr.function == "log" else self._power(expr, 1)

    def call(self, expr: e.Call, args: list[Rectangle]) -> Rectangle:
        name, reals = expr.function, [self.real.value(arg) for arg in expr.args]
        if function(name).partial is None:  # a comparison, or logic
            return self.switched(self.real.value(expr), _ONE, (0.0, 0.0, 0.0))
        if name == "abs":
            is_positive = intervals.apply(">=", [reals[0], (0.0, 0.0)])
            return self.switched(is_positive, args[0], rectangles.apply("neg", args))
        if name in ("min", "max"):
            result, so_far = args[0], reals[0]
            for arg, real in zip(args[1:], reals[1:]):
                test = intervals.apply("<=" if name == "min" else ">=", [so_far, real])
                result, so_far = (
                    self.switched(test, result, arg),
                    intervals.apply(name, [so_far, real]),
                )
            return result
        return rectangles.apply(name, args)

    def choose(
        self, expr: e.If, test: Rectangle, then: Rectangle, otherwise: Rectangle
    ) -> Rectangle:
        return self.switched(self.real.value(expr.condition), then, otherwise)

    @staticmethod
    def switched(test: Interval, then: Rectangle, otherwise: Rectangle) -> Rectangle:
        """One of two, where the cell decides the condition. Elsewhere there is no one formula."""
        yes, no = intervals.truth(test)
        low, high = intervals.choose(test, then[:2], otherwise[:2])
        return low, high, np.where(yes, then[2], np.where(no, otherwise[2], np.inf))

    def _moves(self, expr: e.Expr) -> bool:
        return self._name in expr.estimates

    def _at_ref(self, ref: e.Ref, moving: Rectangle, other: Interval) -> Rectangle:
        """`moving` at the rows whose level is the ranging parameter, and `other` at the rest."""
        is_own = self.real.positions(ref) == self._position
        if np.all(is_own):
            return moving
        low, high, height = (np.where(is_own, a, b) for a, b in zip(moving, (*other, 0.0)))
        return low, high, height

    def _power(self, expr: e.Expr, whole: int) -> Rectangle:
        """expr to a whole power, which is taken of each of its factors."""
        exponent: Rectangle = (np.float64(whole), np.float64(whole), 0.0)
        match expr if self._moves(expr) else None:
            case e.Call("*", args):
                return rectangles.apply("*", [self._power(arg, whole) for arg in args])
            case e.Call("/", (top, bottom)):
                return rectangles.apply("*", [self._power(top, whole), self._power(bottom, -whole)])
            case e.Call("^", (base, e.Number(power))) if float(power).is_integer():
                return self._power(base, whole * int(power))
            case e.Call("^" | "exp" | "sqrt"):
                return rectangles.apply(
                    "exp", [rectangles.apply("*", [exponent, self._logarithm(expr)])]
                )
            case e.Ref() if whole != 1 and self.real.low[self._position] > 0:
                logarithm = rectangles.apply("*", [exponent, self._logarithm(expr)])
                plain = rectangles.apply("^", [self.value(expr), exponent])
                return _narrower(rectangles.apply("exp", [logarithm]), plain)
        value = self.value(expr)
        return value if whole == 1 else rectangles.apply("^", [value, exponent])

    def _logarithm(self, expr: e.Expr) -> Rectangle:
        """log(expr), as the sum of its factors' logarithms. Each must be positive."""
        match expr if self._moves(expr) else None:
            case e.Call("*", args):
                return reduce(
                    lambda a, b: rectangles.apply("+", [a, b]), map(self._logarithm, args)
                )
            case e.Call("/", (top, bottom)):
                below = rectangles.apply("neg", [self._logarithm(bottom)])
                return rectangles.apply("+", [self._logarithm(top), below])
            case e.Call("^", (base, power)):
                return rectangles.apply("*", [self.value(power), self._logarithm(base)])
            case e.Call("sqrt", (base,)):
                return rectangles.apply("*", [(0.5, 0.5, 0.0), self._logarithm(base)])
            case e.Call("exp", (power,)):
                return self.value(power)
            case e.Ref() as ref:
                return self._at_ref(
                    ref, self._log_ellipse, intervals.apply("log", [self.real.value(ref)])
                )
        value = self.value(expr)
        low, high, height = rectangles.apply("log", [value])
        return (
            (low, high, height)
            if np.all(value[0] >= 0)
            else (low, high, np.where(value[0] >= 0, height, np.inf))
        )


def interval_product(factors: Sequence[Factor], cell: CellIntervals, *others: Interval) -> Interval:
    parts = [*(cell.value(x.expr) for x in factors if not x.is_gate), *others] or [(1.0, 1.0)]
    result = parts[0] if len(parts) == 1 else combine("*", parts)
    for gate in (factor for factor in factors if factor.is_gate):
        result = intervals.choose(cell.value(gate.expr), result, (0.0, 0.0))
    return result


def rectangle_product(
    factors: Sequence[Factor], ellipse: EllipseRectangles, *others: Rectangle
) -> Rectangle:
    parts: list[Any] = [*(ellipse.value(x.expr) for x in factors if not x.is_gate), *others]
    parts.sort(key=rectangles.is_real, reverse=True)  # real factors multiply most cheaply
    result = rectangles.apply("*", parts) if len(parts) > 1 else (parts or [(1.0, 1.0, 0.0)])[0]
    for gate in (factor for factor in factors if factor.is_gate):
        result = ellipse.switched(ellipse.real.value(gate.expr), result, (0.0, 0.0, 0.0))
    return result


def _narrower(a: Rectangle, b: Rectangle) -> Rectangle:
    """The intersection of two enclosures of one value."""
    return np.fmax(a[0], b[0]), np.fmin(a[1], b[1]), np.fmin(a[2], b[2])
