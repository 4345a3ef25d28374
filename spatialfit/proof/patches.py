"""A `Patch`: a term's column on a cell of its axes, as a polynomial with a bound on its error.

It adds up what `row_bounds` gives for the pairs, and allows for truncation, rounding and merging.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.compiler.problem import Problem
from spatialfit.compiler.store import Store
from spatialfit.compiler.terms import Term
from spatialfit.language import expressions as e
from spatialfit.numerics import chebyshev
from spatialfit.proof import enclosures, tolerances
from spatialfit.proof.integration import integration_error
from spatialfit.proof.radial_sums import ERROR_FACTOR, radial_sums
from spatialfit.proof.row_bounds import Cell, with_rows, without_gates

_SLIGHT = 1e-10  # of a column: a larger cell's error of merging that is not worth bounding anew
_LARGEST = 1e100  # a column beyond it is given no enclosure, as its products could overflow


@dataclass(frozen=True, eq=False)
class GateError:
    """A closer bound on a patch's error where gates are in doubt: a polynomial plus `error`."""

    coefficients: Floats
    error: Floats


@dataclass(frozen=True, eq=False)
class Patch:
    """At the term's touched points, the column is within `error` (touched,) of a polynomial.

    Attributes:
        coefficients: (degrees of each axis..., touched).
        size: (touched,). A bound on the polynomial, and on that of any `gate_error` with it.
        least: (touched,). With `most`, plain limits on the column.
        gate_error: For the pairs that a gate may let in or not; None if there are none.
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
    gate_error: GateError | None
    merging: Floats | float
    live: Term
    error_by_axis: Floats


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
        cell = Cell(self.problem, self.term, self.nodes, low, high)
        with np.errstate(all="ignore"):
            whole, sums, live = _added_up(cell, around.live if around else self.term)
            (error, least, most), by_axis = sums[:3], sums[3:]
            polynomials, sizes, errors = zip(*(self._truncated(x, low, high) for x in whole))
            size, error = np.sum(sizes, axis=0), error + np.sum(errors, axis=(0, 1))
            by_axis[:-1] += np.sum(errors, axis=0)[:-1]
            if around and np.all(around.merging <= error + _SLIGHT * size):
                merging = around.merging
            else:
                merging = self._integration_error(low, high)
            error, least, most = error + merging, least - merging, most + merging
            error += tolerances.UNDERFLOW * ((least != 0) | (most != 0))
            gate_error = GateError(polynomials[1], error) if len(sizes) > 1 else None
            if gate_error:
                error, by_axis[-1] = error + sizes[1], by_axis[-1] + sizes[1]
            if not (size + error).max() < _LARGEST:
                polynomials[0][:], size[:], error[:], gate_error = 0, 0, np.inf, None
        limits = np.fmax(least, -np.inf), np.fmin(most, np.inf)
        by_axis = np.fmin(by_axis, np.inf)
        return Patch(polynomials[0], error, size, *limits, gate_error, merging, live, by_axis)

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

    def error(self, low: Floats, high: Floats, live: Term) -> float:
        """Roughly what a patch would miss in all, for less work than making it."""
        cell = Cell(self.problem, self.term, self.nodes, low, high)
        with np.errstate(all="ignore"):
            return sum(float(cell.row_bounds(x).error.sum()) for x in live.pieces)

    def _integration_error(self, low: Floats, high: Floats) -> Floats | float:
        """Radial sums add an error at the nodes, which interpolating them enlarges."""
        start, end = (dict(zip(self.term.axes, side[:, None])) for side in (low, high))
        factor = growth = 1.0
        if any(radial_sums(self.problem, piece) for piece in self.term.pieces):
            factor, growth = ERROR_FACTOR, 1 + math.prod(map(chebyshev.lebesgue, self.nodes))
        error = integration_error(self.problem, self.term, start, end, factor)
        return 0.0 if error is None else growth * error.ravel()


def _added_up(cell: Cell, live: Term) -> tuple[list[Floats], Floats, Term]:
    """The column's polynomial, followed by that of any `GateError`; the sums at the touched points
    of the rows' errors, limits and errors by axis; and the term without its rows of 0."""
    count, touched = len(cell.problem.points), cell.term.touched
    sums, alive = np.zeros((len(cell.nodes) + 5, count)), []
    coefficients, gated = np.zeros((2, *cell.nodes, len(touched)))
    for piece in live.pieces:
        rows = cell.row_bounds(piece)
        is_alive = (rows.least != 0) | (rows.most != 0)
        if rows.coefficients is not None:
            coefficients += rows.coefficients
            alive += [piece] if is_alive.any() else []
        else:
            alive += with_rows(piece, is_alive)
            for smooth in with_rows(piece, rows.is_smooth):
                coefficients += cell.interpolant(smooth)
            rows, signs = cell.behind_gates(piece, rows)
            for sign in (1, -1):
                for own in with_rows(without_gates(piece), signs == sign):
                    half = cell.interpolant(own) / 2
                    coefficients, gated = coefficients + half, gated + sign * half
        middles = np.where(rows.is_smooth, 0, (rows.least + rows.most) / 2)
        table = np.vstack([middles, rows.error, rows.least, rows.most, rows.error_by_axis])
        sums += enclosures.totals(rows.points, table, count)
    coefficients[(0,) * len(cell.nodes)] += sums[0, touched]
    polynomials = [coefficients, gated] if gated.any() else [coefficients]
    return polynomials, sums[1:, touched], replace(cell.term, pieces=tuple(alive))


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
