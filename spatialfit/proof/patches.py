"""A `Patch`: a term's column on a cell of its axes, as a polynomial with a bound on its error.

Each pair is either interpolated at Chebyshev nodes or replaced by the middle of its interval,
whichever errs less. The interval serves at kinks and jumps, and in far tails.

Along one axis, let a pair's value f be analytic within the Bernstein ellipse of parameter rho, with
|Im f| <= H there. On the ellipse Im f is the sine series of c_k (rho^k - rho^-k) / 2, which bounds
the Chebyshev coefficients c_k, and interpolation errs by at most twice the sum of those left out.
Along several axes these errors add, each times the Lebesgue constants of the axes before.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from spatialfit.arrays import Floats, Ints, Mask
from spatialfit.compiler.columns import evaluation_cost, term_columns
from spatialfit.compiler.problem import Problem
from spatialfit.compiler.terms import Factor, Piece, Term
from spatialfit.language import expressions as e
from spatialfit.language import intervals, rectangles
from spatialfit.language.intervals import Interval
from spatialfit.language.rectangles import Rectangle
from spatialfit.monitor import checkpoint
from spatialfit.numerics import chebyshev
from spatialfit.proof import enclosures, tolerances
from spatialfit.proof.enclosures import CellIntervals, EllipseRectangles
from spatialfit.proof.integration import integration_error

# The ellipses that are tried would give these many digits of a function of size 1. A narrow one
# avoids a nearby pole; a wide one pays for the growth of an exponential.
_DIGITS = np.array([[4.0], [8.0], [14.0]])
_LARGEST = 1e100  # a column beyond it is given no enclosure, as its products could overflow


@dataclass(frozen=True, eq=False)
class Patch:
    """At the term's touched points, the column is within `error` (touched,) of a polynomial.

    Attributes:
        coefficients: (degrees of each axis..., touched).
        size: (touched,). A bound on the polynomial.
        least: (touched,). With `most`, plain limits on the column.
        live: The term without the rows that are exactly 0 all over the cell.
        error_by_axis: (axes + 1, touched). Roughly what each axis adds to the error, and last what
            kinks, jumps and poles do. It only guides the choice of where to divide the cell.
    """

    coefficients: Floats
    error: Floats
    size: Floats
    least: Floats
    most: Floats
    live: Term
    error_by_axis: Floats


@dataclass(frozen=True, eq=False)
class _RowBounds:
    """For each of a piece's rows; or of its points, if it has outer factors.

    `coefficients` (nodes of each axis..., touched) interpolate the rows that are smooth.
    """

    points: Ints
    least: Floats
    most: Floats
    error: Floats
    is_smooth: Mask
    error_by_axis: Floats
    coefficients: Floats | None


@dataclass(frozen=True, eq=False)
class Patcher:
    """Makes the patches of one term, with `counts[i]` coefficients along its axis i.

    It interpolates at `extra` more nodes, and adds the coefficients that it drops to the error.
    Those are what they are, whereas the bound by an ellipse may be a thousand times too high. A
    count of 1 is for an axis that is fixed, or that only opens and shuts gates.
    """

    problem: Problem
    term: Term
    counts: tuple[int, ...]
    extra: int = 0

    @cached_property
    def nodes(self) -> tuple[int, ...]:
        return tuple(count + self.extra if count > 1 else 1 for count in self.counts)

    def patch(self, low: Floats, high: Floats, live: Term) -> Patch:
        """The patch from the values `low` to `high` (axes,).

        `live` is the term, or what a patch of a cell around this one left of it.
        """
        count, touched = len(self.problem.points), self.term.touched
        sums, alive = np.zeros((len(low) + 5, count)), []
        coefficients = np.zeros((*self.nodes, len(touched)))
        with np.errstate(all="ignore"):
            for piece in live.pieces:
                rows = self._row_bounds(piece, low, high)
                middles = np.where(rows.is_smooth, 0, (rows.least + rows.most) / 2)
                table = np.vstack([middles, rows.error, rows.least, rows.most, rows.error_by_axis])
                sums += enclosures.totals(rows.points, table, count)
                if rows.coefficients is not None:
                    coefficients += rows.coefficients
                for smooth in _kept(piece, rows, rows.is_smooth & (not piece.outer)):
                    coefficients += self._interpolant(smooth, low, high)
                alive += _kept(piece, rows, (rows.least != 0) | (rows.most != 0))
            (middles, error, least, most), by_axis = sums[:4, touched], sums[4:, touched]
            coefficients[(0,) * len(self.counts)] += middles
            for axis, kept in enumerate(self.counts):
                coefficients, dropped = np.split(coefficients, [kept], axis)
                lost = np.abs(dropped).reshape(-1, len(touched)).sum(axis=0)
                error, by_axis[axis] = error + lost, by_axis[axis] + lost
            coefficients = np.ascontiguousarray(coefficients)
            size = np.abs(coefficients).reshape(-1, len(touched)).sum(axis=0)
            error += (tolerances.COLUMN + tolerances.POLYNOMIAL) * size
            error += _node_rounding(coefficients, low, high, self.nodes)
            ends = (dict(zip(self.term.axes, side[:, None])) for side in (low, high))
            if (merging := integration_error(self.problem, self.term, *ends)) is not None:
                merging = merging.ravel()
                error, least, most = error + merging, least - merging, most + merging
            error += tolerances.UNDERFLOW * ((least != 0) | (most != 0))
            if not (size + error).max() < _LARGEST:
                coefficients[:], size[:], error[:] = 0, 0, np.inf
        least, most = np.fmax(least, -np.inf), np.fmin(most, np.inf)
        live = replace(self.term, pieces=tuple(alive))
        return Patch(coefficients, error, size, least, most, live, np.fmin(by_axis, np.inf))

    def error(self, low: Floats, high: Floats, live: Term) -> float:
        """Roughly what a patch would miss in all, for less work than making it."""
        with np.errstate(all="ignore"):
            return sum(float(self._row_bounds(x, low, high).error.sum()) for x in live.pieces)

    def _interpolant(self, piece: Piece, low: Floats, high: Floats) -> Floats:
        """The coefficients (nodes of each axis..., touched) of one piece."""
        part, touched = replace(self.term, pieces=(piece,)), self.term.touched
        counts = [1 if a == b else n for a, b, n in zip(low, high, self.nodes)]
        grids = {
            axis: (a + b) / 2 + (b - a) / 2 * chebyshev.nodes(n)
            for axis, a, b, n in zip(part.axes, low, high, counts)
        }
        checkpoint(200_000 + evaluation_cost(part, grids) + 30 * math.prod(counts) * len(touched))
        values = term_columns(self.problem, part, grids)
        # Along a side of no width the column is a constant, with zeros for the higher degrees.
        matrices = [
            chebyshev.from_values(n) if n == whole else np.eye(whole, 1)
            for n, whole in zip(counts, self.nodes)
        ]
        own = np.moveaxis(chebyshev.transformed(values, matrices), 0, -1)
        if len(part.touched) == len(touched):
            return own
        coefficients = np.zeros((*self.nodes, len(touched)))
        coefficients[..., np.searchsorted(touched, part.touched)] = own
        return coefficients

    def _row_bounds(self, piece: Piece, start: Floats, end: Floats) -> _RowBounds:
        entries = replace(self.term, pieces=(piece,)).entries
        checkpoint(300_000 * (1 + len(start)) + 400 * len(start) * entries)
        low, high = self.problem.parameters.neutral(), self.problem.parameters.neutral()
        low[list(self.term.axes)], high[list(self.term.axes)] = start, end
        on_rows = CellIntervals(self.problem, piece.rows, low, high, uniform=True)
        points, real, outer = piece.points, _interval_product(piece.factors, on_rows), None
        if piece.outer:
            outer = _OuterFactors(piece, on_rows, self._interpolant(piece, start, end), self.term)
            points, real = outer.points, outer.interval(real)
        least, most = (np.broadcast_to(side, len(points)) for side in real)
        spread = np.fmin((most - least) / 2, np.inf)

        by_axis, growth = np.zeros((len(start) + 1, len(points))), 1.0
        for i in np.flatnonzero(start < end).tolist():
            position, nodes = self.term.axes[i], self.nodes[i]
            rho = 10 ** (_DIGITS / nodes) if nodes > 1 else np.ones((1, 1))
            value = _rectangle_product(piece.factors, EllipseRectangles(on_rows, position, rho))
            height = outer.height(value, i, rho) if outer else value[2]
            # With one node the value must not depend on the axis at all, so that its height is 0.
            factor = growth * chebyshev.ellipse_error(nodes, rho) if nodes > 1 else np.inf
            by_axis[i] = rectangles.scaled(np.fmin(height + 0 * rho, np.inf), factor).min(axis=0)
            growth *= chebyshev.lebesgue(nodes)
        missed = by_axis.sum(axis=0)
        error, is_smooth = np.minimum(missed, spread), missed < spread
        by_axis[:-1] = np.where(
            (missed > 0) & (missed < np.inf), by_axis[:-1] * error / missed, 0.0
        )
        by_axis[-1] = np.where(missed < np.inf, 0.0, error)
        coefficients = outer.coefficients_at(is_smooth) if outer else None
        return _RowBounds(points, least, most, error, is_smooth, by_axis, coefficients)


class _OuterFactors:
    """The factors that multiply a piece's total at each of its `points`, as a fraction N / D.

    A divisor that is a sum, as in a mean, soon has a rectangle that holds 0. But for the
    interpolant R, the function N - R D is analytic wherever N and D are, and is 0 at the nodes. So
    it is its own error of interpolation, and the error of R is at most that over the least |D|.
    """

    def __init__(
        self, piece: Piece, on_rows: CellIntervals, coefficients: Floats, term: Term
    ) -> None:
        self.points, self._owners = np.unique(piece.points, return_inverse=True)
        problem, self._piece, self._axes = on_rows.problem, piece, term.axes
        self._cell = CellIntervals(
            problem, problem.points.take(self.points), on_rows.low, on_rows.high, True
        )
        self._coefficients, self._columns = coefficients, np.searchsorted(term.touched, self.points)
        fractions = [(x.expr, e.ONE) if x.is_gate else _as_fraction(x.expr) for x in piece.outer]
        self._numerator = [replace(x, expr=top) for x, (top, _) in zip(piece.outer, fractions)]
        self._denominator = _product([bottom for _, bottom in fractions])

    def interval(self, each: Interval) -> Interval:
        """The piece's interval (points,), from that of each row."""
        total = enclosures.interval_totals(self._owners, each, len(self.points))
        return _interval_product(self._piece.outer, self._cell, total)

    def height(self, each: Rectangle, axis: int, rho: Floats) -> Any:
        """What takes the place of H along an axis, from each row's rectangle on its ellipses."""
        ellipse = EllipseRectangles(self._cell, self._axes[axis], rho)
        total = enclosures.rectangle_totals(self._owners, each, len(self.points))
        height = _rectangle_product(self._numerator, ellipse, total)[2]
        if self._denominator == e.ONE:
            return height
        sizes = np.abs(np.moveaxis(self._coefficients, axis, 0)[..., self._columns])
        sizes = sizes.reshape(len(sizes), -1, len(self.points)).sum(axis=1)
        sizes += tolerances.POLYNOMIAL / len(sizes) * sizes.sum(axis=0)  # R is known to rounding
        powers = rho ** np.arange(len(sizes))
        real_part, imaginary_part = (
            (powers + 1 / powers) / 2 @ sizes,
            (powers - 1 / powers) / 2 @ sizes,
        )
        divisor = ellipse.value(self._denominator)
        height = height + real_part * divisor[2] + imaginary_part * rectangles.magnitude(divisor)
        nearest = intervals.apply("abs", [self._cell.value(self._denominator)])[0]
        return np.where(nearest > 0, height / nearest, np.inf)

    def coefficients_at(self, is_smooth: Mask) -> Floats:
        """The interpolant, which is 0 at the points that are not smooth."""
        self._coefficients[..., self._columns[~is_smooth]] = 0
        return self._coefficients


def _as_fraction(expr: e.Expr) -> tuple[e.Expr, e.Expr]:
    """A numerator and a denominator, such that products and quotients of sums are in neither's
    divisors."""
    match expr if expr.has_sum else None:
        case e.Call("*", args):
            tops, bottoms = zip(*map(_as_fraction, args))
            return _product(tops), _product(bottoms)
        case e.Call("/", (top, bottom)) if bottom.has_sum:
            (a, b), (c, d) = _as_fraction(top), _as_fraction(bottom)
            return _product([a, d]), _product([b, c])
        case e.Call("^", (base, e.Number(power))) if power in (2, 3):
            top, bottom = _as_fraction(base)
            return _product([top] * int(power)), _product([bottom] * int(power))
    return expr, e.ONE


def _product(factors: Sequence[e.Expr]) -> e.Expr:
    return e.chain("*", [factor for factor in factors if factor != e.ONE], e.ONE)


def _interval_product(
    factors: Sequence[Factor], cell: CellIntervals, *others: Interval
) -> Interval:
    parts = [*(cell.value(x.expr) for x in factors if not x.is_gate), *others] or [(1.0, 1.0)]
    result = parts[0] if len(parts) == 1 else enclosures.combine("*", parts)
    for gate in (factor for factor in factors if factor.is_gate):
        result = intervals.choose(cell.value(gate.expr), result, (0.0, 0.0))
    return result


def _rectangle_product(
    factors: Sequence[Factor], ellipse: EllipseRectangles, *others: Rectangle
) -> Rectangle:
    parts: list[Any] = [*(ellipse.value(x.expr) for x in factors if not x.is_gate), *others]
    parts.sort(key=rectangles.is_real, reverse=True)  # real factors multiply most cheaply
    result = rectangles.apply("*", parts) if len(parts) > 1 else (parts or [(1.0, 1.0, 0.0)])[0]
    for gate in (factor for factor in factors if factor.is_gate):
        result = ellipse.switched(ellipse.real.value(gate.expr), result, (0.0, 0.0, 0.0))
    return result


def _node_rounding(
    coefficients: Floats, low: Floats, high: Floats, nodes: tuple[int, ...]
) -> Floats:
    """The error (touched,) from nodes that are off by a last digit, by Markov's bound on slopes."""
    sizes, error = np.abs(coefficients), np.zeros(coefficients.shape[-1])
    for axis in np.flatnonzero(low < high).tolist():
        by_degree = sizes.sum(axis=tuple(i for i in range(len(low)) if i != axis))
        shift = 4 * tolerances.ARITHMETIC * max(-low[axis], high[axis]) / (high - low)[axis]
        error += shift * np.arange(len(by_degree)) ** 2 @ by_degree
    return error * math.prod(map(chebyshev.lebesgue, nodes))


def can_underflow(term: Term) -> bool:
    """Whether some varying factor has a function whose value may be rounded to 0."""
    factors = (x for piece in term.pieces for x in piece.factors + piece.outer if not x.is_gate)
    nodes = (node for factor in factors for node in factor.expr.walk() if node.refs)
    return any(isinstance(x, e.Call) and x.function in enclosures.UNDERFLOWING for x in nodes)


def _kept(piece: Piece, bounds: _RowBounds, kept: Mask) -> list[Piece]:
    """The piece with only some rows; nothing if there are none."""
    if kept.all():
        return [piece]
    rows = np.isin(piece.points, bounds.points[kept]) if piece.outer else kept
    return [replace(piece, rows=piece.rows.take(rows))] if rows.any() else []
