"""A `Patch`: a term's column on a cell of its axes, as a polynomial with a bound on its error.

Each pair is either interpolated at Chebyshev nodes or replaced by the middle of its interval,
whichever errs less. If a pair's value is at most M on a disc that holds the Bernstein ellipse of
parameter rho, then N nodes err by at most 4 M rho^-N / (1 - 1/rho). The interval serves at kinks
and jumps, and in far tails.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from spatialfit.arrays import Floats, Ints, Mask
from spatialfit.compiler.columns import term_columns
from spatialfit.compiler.problem import Problem
from spatialfit.compiler.terms import Factor, Piece, Term
from spatialfit.data.rows import Rows
from spatialfit.language import expressions as e
from spatialfit.monitor import checkpoint
from spatialfit.numerics import chebyshev
from spatialfit.proof import tolerances
from spatialfit.proof.enclosures import (
    UNDERFLOWING,
    Cell,
    Encloser,
    Enclosure,
    added,
    choose,
    combine,
)

# The ellipses that are tried would give these many digits of a function of size 1. A narrow one
# avoids a nearby pole; a wide one pays for the growth of an exponential.
_DIGITS = np.array([5.0, 11.0, 19.0])
_LARGEST = 1e100  # a column beyond it is given no enclosure, as its products could overflow


@dataclass(frozen=True, eq=False)
class Patch:
    """On the term's touched points, the column is within `error` of the polynomial.

    `coefficients` has the degrees first and the points last. `least` and `most` are plain limits
    on the same column, and `size` bounds the polynomial. `live` is the term without the rows that
    are 0 all over the cell.
    """

    coefficients: Floats
    error: Floats
    size: Floats
    least: Floats
    most: Floats
    live: Term
    missed: float  # the errors' total, but for what no smaller cell would lessen
    improvable: bool


@dataclass(frozen=True, eq=False)
class _RowBounds:
    """For a piece's rows; or for its points, if it has outer factors."""

    points: Ints
    least: Floats
    most: Floats
    error: Floats
    smooth: Mask


@dataclass(frozen=True, eq=False)
class Patcher:
    """Makes the patches of one term, with `counts[i]` nodes along its axis i.

    One node is for an axis that is fixed, or that only opens and shuts gates.
    """

    problem: Problem
    term: Term
    counts: tuple[int, ...]

    def patch(self, low: Floats, high: Floats, live: Term) -> Patch:
        """`live` is the term, or what a patch of a cell around this one left of it."""
        count, touched, nodes = len(self.problem.points), self.term.touched, math.prod(self.counts)
        checkpoint(300_000 + nodes * (4 * live.entries + 40 * len(touched)))
        totals, smooth, alive = np.zeros((4, count)), [], []
        for piece, result in zip(live.pieces, self._row_bounds(low, high, live)):
            with np.errstate(invalid="ignore", over="ignore"):
                rough = np.where(result.smooth, 0, (result.least + result.most) / 2)
                for total, each in zip(totals, (rough, result.error, result.least, result.most)):
                    total += np.bincount(result.points, each, count)
            smooth += _kept(piece, result, result.smooth)
            alive += _kept(piece, result, (result.least != 0) | (result.most != 0))
        rough, error, least, most = totals[:, touched]
        coefficients = np.zeros((*self.counts, len(touched)))
        if smooth:
            part = replace(self.term, pieces=tuple(smooth))
            coefficients[..., np.searchsorted(touched, part.touched)] = self._fit(low, high, part)
        coefficients[(0,) * len(self.counts)] += rough
        with np.errstate(invalid="ignore", over="ignore"):
            size = np.abs(coefficients).reshape(-1, len(touched)).sum(axis=0)
            relative = tolerances.COLUMN + tolerances.POLYNOMIAL + self.problem.dataset.tolerance
            missed, floor = float(error.sum()), size * relative
            improvable, error = not missed <= floor.sum(), error + floor
            error += tolerances.UNDERFLOW * ((least != 0) | (most != 0))
            largest = (size + error).max()
        if not largest < _LARGEST:
            coefficients[:], error[:], size[:], improvable = 0, np.inf, 0, True
            least, most = np.fmax(least, -np.inf), np.fmin(most, np.inf)
        elif largest < 1000 * tolerances.UNDERFLOW:
            improvable = False
        live = replace(self.term, pieces=tuple(alive))
        return Patch(coefficients, error, size, least, most, live, missed, improvable)

    def error(self, low: Floats, high: Floats, live: Term) -> float:
        """What a patch would miss in all, without the work of making it."""
        return sum(float(result.error.sum()) for result in self._row_bounds(low, high, live))

    def _fit(self, low: Floats, high: Floats, part: Term) -> Floats:
        counts = [1 if a == b else n for a, b, n in zip(low, high, self.counts)]
        grids = {
            axis: (a + b) / 2 + (b - a) / 2 * chebyshev.nodes(n)
            for axis, a, b, n in zip(part.axes, low, high, counts)
        }
        values = term_columns(self.problem, part, grids)
        # Along a side of no width the column is a constant, with zeros for the higher degrees.
        matrices = [
            chebyshev.from_values(n) if n == whole else np.eye(whole, 1)
            for n, whole in zip(counts, self.counts)
        ]
        with np.errstate(all="ignore"):
            return np.moveaxis(chebyshev.transformed(values, matrices), 0, -1)

    def _row_bounds(self, low: Floats, high: Floats, live: Term) -> list[_RowBounds]:
        axes, parameters = list(self.term.axes), self.problem.parameters
        sides = [i for i, n in enumerate(self.counts) if n > 1 and low[i] < high[i]]
        # One set of discs for each side and ellipse; the other sides need only their own width.
        rho = np.array([10 ** (_DIGITS / self.counts[i]) for i in sides]).reshape(-1, len(_DIGITS))
        stretch = np.ones((len(axes), len(sides), len(_DIGITS)))
        stretch[sides, range(len(sides))] = (rho + 1 / rho) / 2
        cell = Cell(
            parameters.neutral(), parameters.neutral(), np.zeros((len(parameters), rho.size))
        )
        cell.low[axes], cell.high[axes] = low, high
        cell.radii[axes] = stretch.reshape(len(axes), -1) * ((high - low) / 2)[:, None]
        growth = math.prod(chebyshev.lebesgue(self.counts[i]) for i in sides[1:])
        factors = [growth * chebyshev.ellipse_error(self.counts[i], x) for i, x in zip(sides, rho)]
        checkpoint(400_000 + 150 * len(axes) * live.entries)
        return [
            self._piece_bounds(piece, cell, np.reshape(factors, rho.shape)) for piece in live.pieces
        ]

    def _piece_bounds(self, piece: Piece, cell: Cell, factors: Floats) -> _RowBounds:
        points, found = piece.points, self._product(piece.factors, piece.rows, cell)
        if piece.outer:
            points, place = np.unique(points, return_inverse=True)
            total = added(place, found, len(points))
            found = self._product(piece.outer, self.problem.points.take(points), cell, total)
        least, most = (np.broadcast_to(x, (len(points), 1))[:, 0] for x in found.real)
        with np.errstate(all="ignore"):
            spread = np.fmin((most - least) / 2, np.inf)
            missed = np.full(len(points), np.inf)
            if factors.size:
                radii = np.broadcast_to(
                    found.disc[1] + 0 * found.disc[0], (len(points), factors.size)
                )
                each = (radii * factors.ravel()).T.reshape(*factors.shape, -1)
                missed = np.fmin.reduce(each, axis=1, initial=np.inf).sum(axis=0)
        return _RowBounds(points, least, most, np.minimum(missed, spread), missed < spread)

    def _product(
        self, factors: Sequence[Factor], rows: Rows, cell: Cell, *others: Enclosure
    ) -> Enclosure:
        problem = self.problem
        here = Encloser(problem.parameters, problem.dataset.pairs, rows, cell, uniform=True)
        parts = [*(here.value(x.expr) for x in factors if not x.is_gate), *others]
        result = parts[0] if len(parts) == 1 else combine("*", Enclosure.exactly(1.0), *parts)
        for gate in (factor for factor in factors if factor.is_gate):
            result = choose(here.value(gate.expr), result, Enclosure.exactly(0.0))
        return result


def can_underflow(term: Term) -> bool:
    """Whether some varying factor has a function whose value may be rounded to 0."""
    factors = (x for piece in term.pieces for x in piece.factors + piece.outer if not x.is_gate)
    nodes = (node for factor in factors for node in factor.expr.walk() if node.refs)
    return any(isinstance(node, e.Call) and node.function in UNDERFLOWING for node in nodes)


def _kept(piece: Piece, result: _RowBounds, kept: Mask) -> list[Piece]:
    if kept.all():
        return [piece]
    rows = np.isin(piece.points, result.points[kept]) if piece.outer else kept
    if not rows.any():
        return []
    return [replace(piece, rows=piece.rows.take(rows))]
