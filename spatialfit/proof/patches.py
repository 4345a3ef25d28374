"""A `Patch`: a term's column on a cell of its axes, as a polynomial with a bound on its error.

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
from functools import cached_property

import numpy as np

from spatialfit.arrays import Floats, Ints, Mask
from spatialfit.compiler.columns import evaluation_cost, term_columns
from spatialfit.compiler.problem import Problem
from spatialfit.compiler.store import Store
from spatialfit.compiler.terms import Piece, Term
from spatialfit.language import expressions as e
from spatialfit.language import rectangles
from spatialfit.monitor import checkpoint
from spatialfit.numerics import chebyshev
from spatialfit.proof import enclosures, tolerances
from spatialfit.proof.enclosures import CellIntervals, EllipseRectangles
from spatialfit.proof.integration import integration_error
from spatialfit.proof.radial_sums import ERROR_FACTOR, radial_sums
from spatialfit.proof.whole_sums import WholeSum

# The ellipses that are tried would give these many digits of a function of size 1. A narrow one
# avoids a nearby pole; a wide one pays for the growth of an exponential.
_DIGITS = np.array([[4.0], [8.0], [14.0]])
_SLIGHT = 1e-10  # of a column: a larger cell's error of merging that is not worth bounding anew
_LARGEST = 1e100  # a column beyond it is given no enclosure, as its products could overflow


@dataclass(frozen=True, eq=False)
class Switch:
    """A closer statement of a patch's error: a polynomial, plus this `error` (touched,)."""

    coefficients: Floats
    error: Floats


@dataclass(frozen=True, eq=False)
class Patch:
    """At the term's touched points, the column is within `error` (touched,) of a polynomial.

    Attributes:
        coefficients: (degrees of each axis..., touched).
        size: (touched,). A bound on the polynomial, and on that of any `switch` with it.
        least: (touched,). With `most`, plain limits on the column.
        switch: For the pairs that a gate may let in or not; None if there are none.
        merging: (touched,). The part of the error that is from merged pairs.
        live: The term without the rows that are exactly 0 all over the cell.
        error_by_axis: (axes + 1, touched). Roughly what each axis adds to the error, and last what
            kinks, jumps and poles do. It only guides the choice of where to divide the cell.
    """

    coefficients: Floats
    error: Floats
    size: Floats
    least: Floats
    most: Floats
    switch: Switch | None
    merging: Floats | float
    live: Term
    error_by_axis: Floats


@dataclass(frozen=True, eq=False)
class _RowBounds:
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
    store: Store | None = None  # where related fits share their patches

    @cached_property
    def nodes(self) -> tuple[int, ...]:
        return tuple(count + self.extra if count > 1 else 1 for count in self.counts)

    def patch(self, low: Floats, high: Floats, around: Patch | None = None) -> Patch:
        """The patch from the values `low` to `high` (axes,), given any of a cell `around` them."""
        if self.store is None:
            return self._patch(low, high, around)
        return self.store.kept(
            ("patch", self.term, self.counts, self.extra, low.tobytes(), high.tobytes()),
            lambda: self._patch(low, high, around),
            lambda patch: patch.coefficients.size + patch.live.entries,
        )

    def _patch(self, low: Floats, high: Floats, around: Patch | None) -> Patch:
        count, touched = len(self.problem.points), self.term.touched
        sums, alive = np.zeros((len(low) + 5, count)), []
        coefficients, switched = np.zeros((2, *self.nodes, len(touched)))
        with np.errstate(all="ignore"):
            for piece in (around.live if around else self.term).pieces:
                rows = self._row_bounds(piece, low, high)
                is_alive, signs = (rows.least != 0) | (rows.most != 0), np.zeros(len(rows.points))
                if rows.coefficients is not None:
                    coefficients += rows.coefficients
                    alive += [piece] if is_alive.any() else []
                else:
                    for smooth in _kept(piece, rows.is_smooth):
                        coefficients += self._interpolant(smooth, low, high)
                    alive += _kept(piece, is_alive)
                    rows, signs = self._with_switched(piece, rows, low, high)
                for sign in (1, -1):
                    for own in _kept(_ungated(piece), signs == sign):
                        half = self._interpolant(own, low, high) / 2
                        coefficients, switched = coefficients + half, switched + sign * half
                middles = np.where(rows.is_smooth, 0, (rows.least + rows.most) / 2)
                table = np.vstack([middles, rows.error, rows.least, rows.most, rows.error_by_axis])
                sums += enclosures.totals(rows.points, table, count)
            (middles, error, least, most), by_axis = sums[:4, touched], sums[4:, touched]
            coefficients[(0,) * len(self.counts)] += middles
            whole = [coefficients, switched] if switched.any() else [coefficients]
            polynomials, sizes, errors = zip(*(self._truncated(x, low, high) for x in whole))
            size, error = np.sum(sizes, axis=0), error + np.sum(errors, axis=(0, 1))
            by_axis[:-1] += np.sum(errors, axis=0)[:-1]
            if around and np.all(around.merging <= error + _SLIGHT * size):
                merging = around.merging
            else:
                merging = self._integration_error(low, high)
            error, least, most = error + merging, least - merging, most + merging
            error += tolerances.UNDERFLOW * ((least != 0) | (most != 0))
            switch = Switch(polynomials[1], error) if len(sizes) > 1 else None
            if switch:
                error, by_axis[-1] = error + sizes[1], by_axis[-1] + sizes[1]
            if not (size + error).max() < _LARGEST:
                polynomials[0][:], size[:], error[:], switch = 0, 0, np.inf, None
        limits = np.fmax(least, -np.inf), np.fmin(most, np.inf)
        live, by_axis = replace(self.term, pieces=tuple(alive)), np.fmin(by_axis, np.inf)
        return Patch(polynomials[0], error, size, *limits, switch, merging, live, by_axis)

    def _truncated(
        self, coefficients: Floats, low: Floats, high: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """The coefficients that are kept and their total size (touched,). Then the errors
        (axes + 1, touched) of dropping the others along each axis, and last that of rounding."""
        errors, length = [], coefficients.shape[-1]
        for axis, kept in enumerate(self.counts):
            coefficients, dropped = np.split(coefficients, [kept], axis)
            errors.append(np.abs(dropped).reshape(-1, length).sum(axis=0))
        size = np.abs(coefficients).reshape(-1, length).sum(axis=0)
        rounding = (tolerances.COLUMN + tolerances.POLYNOMIAL) * size
        rounding += _node_rounding(coefficients, low, high, self.nodes)
        return coefficients.copy(), size, np.array([*errors, rounding])

    def _with_switched(
        self, piece: Piece, rows: _RowBounds, low: Floats, high: Floats
    ) -> tuple[_RowBounds, Floats]:
        """Count as smooth the rows that would be, and would keep one sign, but for their gates.

        Also returns those signs, with 0 for all other rows. Merged rows are left as they are, since
        their errors were bounded with the gates.
        """
        signs, ungated = np.zeros(len(rows.points)), _ungated(piece)
        doubtful = ~rows.is_smooth & (rows.error > 0)
        is_gated = len(ungated.factors) < len(piece.factors)
        if is_gated and ungated.axes and doubtful.any() and not piece.is_merged:
            own = self._row_bounds(_kept(ungated, doubtful)[0], low, high)
            signs[doubtful] = own.is_smooth * ((own.least >= 0) * 1.0 - (own.most <= 0))
            error, by_axis, chosen = rows.error.copy(), rows.error_by_axis.copy(), signs != 0
            error[chosen] = own.error[chosen[doubtful]]
            by_axis[:, chosen] = own.error_by_axis[:, chosen[doubtful]]
            is_smooth = rows.is_smooth | chosen
            rows = replace(rows, error=error, is_smooth=is_smooth, error_by_axis=by_axis)
        return rows, signs

    def error(self, low: Floats, high: Floats, live: Term) -> float:
        """Roughly what a patch would miss in all, for less work than making it."""
        with np.errstate(all="ignore"):
            return sum(float(self._row_bounds(x, low, high).error.sum()) for x in live.pieces)

    def _integration_error(self, low: Floats, high: Floats) -> Floats | float:
        """Radial sums add an error at the nodes, which interpolating them enlarges."""
        start, end = (dict(zip(self.term.axes, side[:, None])) for side in (low, high))
        factor = growth = 1.0
        if any(radial_sums(self.problem, piece) for piece in self.term.pieces):
            factor, growth = ERROR_FACTOR, 1 + math.prod(map(chebyshev.lebesgue, self.nodes))
        error = integration_error(self.problem, self.term, start, end, factor)
        return 0.0 if error is None else growth * error.ravel()

    def _interpolant(self, piece: Piece, low: Floats, high: Floats) -> Floats:
        """The coefficients (nodes of each axis..., touched) of one piece."""
        part, touched = replace(self.term, pieces=(piece,)), self.term.touched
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

    def _row_bounds(self, piece: Piece, start: Floats, end: Floats) -> _RowBounds:
        radial = radial_sums(self.problem, piece)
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
            interpolant = self._interpolant(piece, start, end)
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
        return _RowBounds(points, least, most, error, is_smooth, by_axis, coefficients)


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


def _ungated(piece: Piece) -> Piece:
    return replace(piece, factors=tuple(x for x in piece.factors if not x.is_gate))


def _kept(piece: Piece, kept: Mask) -> list[Piece]:
    """The piece with only some rows; nothing if there are none."""
    if kept.all() and len(kept):
        return [piece]
    return [replace(piece, rows=piece.rows.take(kept))] if kept.any() else []
