"""Enclose a piece point by point, where its pairs cannot be judged one at a time.

That is so if outer factors multiply its sum, which are written as a fraction N / D. A divisor that
is a sum, as in a mean, soon has a rectangle that holds 0. But for the interpolant R, the function
N - R D is analytic wherever N and D are, and is 0 at the nodes. So it is its own error of
interpolation, and the error of R is at most that over the least |D|.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from spatialfit.arrays import Floats, Mask
from spatialfit.compiler.problem import Problem
from spatialfit.compiler.terms import Piece, Term
from spatialfit.language import expressions as e
from spatialfit.language import intervals, rectangles
from spatialfit.language.intervals import Interval
from spatialfit.language.rectangles import Rectangle
from spatialfit.proof import enclosures, tolerances
from spatialfit.proof.enclosures import CellIntervals, EllipseRectangles
from spatialfit.proof.radial_sums import RadialSum


class WholeSum:
    """A piece of a `term` at each of its `points`, while the parameters are within their `ends`.

    `coefficients` (nodes of each axis..., touched) are those of R. `radial` has the piece's sums
    if they are radial, and is otherwise empty.
    """

    def __init__(
        self,
        problem: Problem,
        term: Term,
        piece: Piece,
        ends: tuple[Floats, Floats],
        coefficients: Floats,
        radial: Mapping[Piece, RadialSum],
    ) -> None:
        self.points, self._owners = np.unique(piece.points, return_inverse=True)
        self._piece, self._axes, self._radial = piece, term.axes, radial
        self._cell = CellIntervals(problem, problem.points.take(self.points), *ends, True)
        self._on_rows = {
            part: CellIntervals(problem, x.bins, *ends, True, x.distances)
            for part, x in radial.items()
        } or {piece: CellIntervals(problem, piece.rows, *ends, True)}
        self._coefficients, self._columns = coefficients, np.searchsorted(term.touched, self.points)
        fractions = [(x.expr, e.ONE) if x.is_gate else _as_fraction(x.expr) for x in piece.outer]
        self._numerator = [replace(x, expr=top) for x, (top, _) in zip(piece.outer, fractions)]
        self._denominator = _product([bottom for _, bottom in fractions])
        self._cell.known.update({x: total[:2] for x, total in self._inner_sums(None).items()})

    def _total(self, piece: Piece, ellipses: tuple[int, Floats] | None) -> Rectangle:
        """A piece's sum on the cell, or while one parameter ranges over some ellipses."""
        radial, real = self._radial.get(piece), self._on_rows[piece]
        factors = radial.kernel if radial else piece.factors
        if ellipses:
            each = enclosures.rectangle_product(factors, EllipseRectangles(real, *ellipses))
        else:
            each = (*enclosures.interval_product(factors, real), 0.0)
        if radial:
            return radial.total(each, self.points)
        return enclosures.rectangle_totals(self._owners, each, len(self.points))

    def _inner_sums(self, ellipses: tuple[int, Floats] | None) -> dict[e.Expr, Rectangle]:
        """The radial sums in the outer factors. Others are enclosed from their expressions."""
        found: dict[e.Expr, Rectangle] = {}
        for inner, terms in self._piece.sums.items() if self._radial else ():
            parts = (self._total(part, ellipses) for term in terms for part in term.pieces)
            found[inner] = reduce(lambda a, b: rectangles.apply("+", [a, b]), parts, (0, 0, 0.0))
        return found

    def interval(self) -> Interval:
        """The piece's interval (points,)."""
        total = self._total(self._piece, None)[:2]
        return enclosures.interval_product(self._piece.outer, self._cell, total)

    def height(self, axis: int, rho: Floats) -> Any:
        """What takes the place of H in `row_bounds`, on some ellipses along an axis."""
        ellipses = self._axes[axis], rho
        ellipse = EllipseRectangles(self._cell, *ellipses)
        ellipse.known.update(self._inner_sums(ellipses))
        total = self._total(self._piece, ellipses)
        height = enclosures.rectangle_product(self._numerator, ellipse, total)[2]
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
