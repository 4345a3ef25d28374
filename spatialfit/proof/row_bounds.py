"""Bound each pair's value on a cell of a term's axes, and the error of interpolating it.

Each pair is either interpolated at Chebyshev nodes or replaced by the middle of its interval,
whichever errs less. The interval serves at kinks and jumps, and in far tails.

A gate, such as a radius, may be open on only part of the cell. A pair of one sign behind it, with
the smooth value v, is then v / 2 to within |v| / 2. Both of those are interpolated.

Along one axis, let a pair's value f be analytic within the Bernstein ellipse of parameter rho, with
|Im f| <= H there. On the ellipse Im f is the sine series of c_k (rho^k - rho^-k) / 2, which bounds
the Chebyshev coefficients c_k, and interpolation errs by at most twice the sum of those left out.
Along several axes these errors add, each times the Lebesgue constants of the axes before.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from spatialfit.arrays import Floats, Ints, Mask
from spatialfit.compiler.columns import evaluation_cost, term_columns
from spatialfit.compiler.problem import Problem
from spatialfit.compiler.terms import Piece, Term
from spatialfit.language import rectangles
from spatialfit.monitor import checkpoint
from spatialfit.numerics import chebyshev
from spatialfit.proof import enclosures
from spatialfit.proof.enclosures import CellIntervals, EllipseRectangles
from spatialfit.proof.radial_sums import radial_sums
from spatialfit.proof.whole_sums import WholeSum

# The ellipses that are tried would give these many digits of a function of size 1. A narrow one
# avoids a nearby pole; a wide one pays for the growth of an exponential.
_DIGITS = np.array([[4.0], [8.0], [14.0]])


@dataclass(frozen=True, eq=False)
class RowBounds:
    """For each of a piece's rows; or of its points, if it is a `WholeSum`.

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
class Cell:
    """The values from `start` to `end` of a `term`'s axes, with so many `nodes` along each."""

    problem: Problem
    term: Term
    nodes: tuple[int, ...]
    start: Floats
    end: Floats

    def interpolant(self, piece: Piece) -> Floats:
        """The coefficients (nodes of each axis..., touched) of one piece."""
        part, touched = replace(self.term, pieces=(piece,)), self.term.touched
        low, high = self.start, self.end
        counts = [1 if a == b else n for a, b, n in zip(low, high, self.nodes)]
        grids = {
            axis: (a + b) / 2 + (b - a) / 2 * chebyshev.nodes(n)
            for axis, a, b, n in zip(part.axes, low, high, counts)
        }
        radial = radial_sums(self.problem, piece)
        work = math.prod(counts) * (30 * len(touched) + len(radial) * (5000 + 20 * len(touched)))
        checkpoint(200_000 + work + (0 if radial else evaluation_cost(part, grids)))
        known = {x: each.values(self.problem, part.axes, grids) for x, each in radial.items()}
        values = term_columns(self.problem, part, grids, known)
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

    def row_bounds(self, piece: Piece) -> RowBounds:
        """Each row's interval, and its error by the better of the two ways."""
        radial, start, end = radial_sums(self.problem, piece), self.start, self.end
        entries = (
            sum(len(x.bins) + 500 for x in radial.values())
            or replace(self.term, pieces=(piece,)).entries
        )
        checkpoint(300_000 * (1 + len(start)) + 400 * len(start) * entries)
        low, high = self.problem.parameters.neutral(), self.problem.parameters.neutral()
        low[list(self.term.axes)], high[list(self.term.axes)] = start, end
        on_rows = CellIntervals(self.problem, piece.rows, low, high, uniform=True)
        whole = None
        if piece.outer or radial:
            interpolant = self.interpolant(piece)
            whole = WholeSum(self.problem, self.term, piece, (low, high), interpolant, radial)
        points = whole.points if whole else piece.points
        real = whole.interval() if whole else enclosures.interval_product(piece.factors, on_rows)
        least, most = (np.broadcast_to(side, len(points)) for side in real)
        spread = np.fmin((most - least) / 2, np.inf)

        by_axis, growth = np.zeros((len(start) + 1, len(points))), 1.0
        for i in np.flatnonzero(start < end).tolist():
            position, nodes = self.term.axes[i], self.nodes[i]
            rho = 10 ** (_DIGITS / nodes) if nodes > 1 else np.ones((1, 1))
            if whole:
                height = whole.height(i, rho)
            else:
                ellipses = EllipseRectangles(on_rows, position, rho)
                height = enclosures.rectangle_product(piece.factors, ellipses)[2]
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
        coefficients = whole.coefficients_at(is_smooth) if whole else None
        return RowBounds(points, least, most, error, is_smooth, by_axis, coefficients)

    def behind_gates(self, piece: Piece, rows: RowBounds) -> tuple[RowBounds, Floats]:
        """Count as smooth the rows that would be, and would keep one sign, but for their gates.

        Also returns those signs, with 0 for all other rows. Merged rows are left as they are, since
        their errors were bounded with the gates.
        """
        signs, ungated = np.zeros(len(rows.points)), without_gates(piece)
        doubtful = ~rows.is_smooth & (rows.error > 0)
        is_gated = len(ungated.factors) < len(piece.factors)
        if is_gated and ungated.axes and doubtful.any() and not piece.is_merged:
            own = self.row_bounds(with_rows(ungated, doubtful)[0])
            signs[doubtful] = own.is_smooth * ((own.least >= 0) * 1.0 - (own.most <= 0))
            error, by_axis, chosen = rows.error.copy(), rows.error_by_axis.copy(), signs != 0
            error[chosen] = own.error[chosen[doubtful]]
            by_axis[:, chosen] = own.error_by_axis[:, chosen[doubtful]]
            is_smooth = rows.is_smooth | chosen
            rows = replace(rows, error=error, is_smooth=is_smooth, error_by_axis=by_axis)
        return rows, signs


def without_gates(piece: Piece) -> Piece:
    """The piece as it is where all its gates are open."""
    return replace(piece, factors=tuple(x for x in piece.factors if not x.is_gate))


def with_rows(piece: Piece, kept: Mask) -> list[Piece]:
    """The piece with only some rows; nothing if there are none."""
    if kept.all() and len(kept):
        return [piece]
    return [replace(piece, rows=piece.rows.take(kept))] if kept.any() else []
