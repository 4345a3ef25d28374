"""Shrink the least-squares problem to what the search needs.

Rows are weighted, unbounded amplitudes with fixed columns are projected out, and one QR turns
the points into as few rows as there are distinct columns. Columns then get length 1.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.compiler.columns import Pause
from spatialfit.compiler.separable import Separable
from spatialfit.compiler.terms import Term
from spatialfit.numerics.least_squares import RANK_TOLERANCE, lengths
from spatialfit.threads import in_order

_ROUNDING = 1e-15  # of a column that went through the QR, relative to its length before
_QR_ROWS = 4000
_THREADED_ENTRIES = 200_000


@dataclass(frozen=True, eq=False)
class View:
    """The part of a family within a box, whose `ranges` include both ends."""

    ranges: tuple[tuple[int, int], ...]
    columns: Ints
    unit: Floats
    scale: Floats
    error: Floats

    def nearest(self, column: int, shape: tuple[int, ...]) -> int:
        moved, stride = 0, 1
        for (first, last), size in zip(self.ranges[::-1], shape[::-1]):
            column, index = divmod(column, size)
            moved, stride = moved + stride * min(max(index, first), last), stride * size
        return moved


@dataclass(frozen=True, eq=False)
class Family:
    """One term's columns. Column j is `scale[j] * basis @ unit[j]`, give or take `error[j]`.

    `basis` is orthonormal, or None for the identity. A column that vanished has `unit` 0.
    """

    amplitude: int  # a position in `Reduced.lower` and `Reduced.upper`
    axes: Ints  # positions in a grid point
    shape: tuple[int, ...]
    basis: Floats | None
    unit: Floats
    scale: Floats
    error: Floats
    _views: dict[object, View] = field(default_factory=dict)

    def vectors(self, columns: Ints) -> Floats:
        """Unit columns, as rows."""
        return self.unit[columns] if self.basis is None else self.unit[columns] @ self.basis.T

    def project(self, vector: Floats) -> Floats:
        return vector if self.basis is None else vector @ self.basis

    def column_at(self, point: Ints) -> int:
        column = 0
        for axis, size in zip(self.axes, self.shape):
            column = column * size + int(point[axis])
        return column

    def view(self, low: Ints, high: Ints) -> View:
        """The columns in a box of grid indexes. A child box differs in few of its families."""
        ranges = tuple(zip(low[self.axes].tolist(), high[self.axes].tolist()))
        if ranges not in self._views:
            columns: Ints = np.zeros(1, dtype=np.intp)
            for (first, last), size in zip(ranges, self.shape):
                columns = (columns[:, None] * size + np.arange(first, last + 1)).ravel()
            unbroken = columns[-1] - columns[0] + 1 == len(columns)
            part = slice(columns[0], columns[-1] + 1) if unbroken else columns
            if sum(len(view.columns) for view in self._views.values()) > 8 * len(self.scale):
                self._views.clear()
            self._views[ranges] = View(
                ranges, columns, self.unit[part], self.scale[part], self.error[part]
            )
        return self._views[ranges]


@dataclass(frozen=True, eq=False)
class Reduced:
    """Minimise |target - sum of amplitude * column|^2. A term without amplitude has one of 1."""

    target: Floats
    target_error: float
    families: tuple[Family, ...]
    parameters: Ints  # of the first amplitudes; the others are those fixed at 1
    lower: Floats
    upper: Floats


def reduce_problem(separable: Separable, pause: Pause) -> Reduced:
    problem, root = separable.problem, np.sqrt(separable.problem.weights)[:, None]
    lower, upper, size = problem.parameters.lower, problem.parameters.upper, separable.work.size
    varying = {term.amplitude for term in separable.terms if size(term) > 1}
    loose = np.isinf(lower) & np.isinf(upper) & ~problem.constraints.involved
    free = {
        p: np.zeros(len(root)) for p in separable.solved.tolist() if loose[p] and p not in varying
    }
    kept = [p for p in separable.solved.tolist() if p not in free]

    response, terms = problem.response, []
    for term in separable.terms:
        if term.amplitude in free:
            free[term.amplitude] += separable.columns(term).ravel()
        elif term.amplitude is None and size(term) == 1:
            response = response - separable.columns(term).ravel()
        elif term.amplitude is None or term.amplitude in kept:
            terms.append(term)
    # An amplitude that only a constraint mentions still needs a column to carry its value.
    terms += [Term(p, (), ()) for p in kept if all(term.amplitude != p for term in terms)]
    large = sum(term.entries for term in terms) > _THREADED_ENTRIES
    parts = list(in_order(lambda term: _columns(separable, term, pause), terms, large * len(terms)))
    blocks = [*(x[:, None] for x in free.values()), *(x[0] for x in parts), response[:, None]]
    table = _compressed(blocks, root, pause)
    del blocks
    before = np.sqrt(np.einsum("ij,ij->j", table, table))
    pause()
    table = _without(table[:, : len(free)], table[:, len(free) :])
    before = before[len(free) :]

    families, start, fixed = [], 0, 0
    axes = list(separable.grids)
    for term, (block, coefficients, errors) in zip(terms, parts):
        pause()
        own = slice(start, start + block.shape[1])
        start, fixed = own.stop, fixed + (term.amplitude is None)
        amplitude = len(kept) + fixed - 1 if term.amplitude is None else kept.index(term.amplitude)
        if coefficients is None:
            basis, rows, raw = None, table[:, own].T.copy(), before[own]
        else:
            basis, triangle = np.linalg.qr(table[:, own])
            rows, raw = coefficients @ triangle.T, np.abs(coefficients) @ before[own]
        error = errors * root.max() + _ROUNDING * raw
        scale = np.sqrt(np.einsum("ij,ij->i", rows, rows))
        vanished = scale <= np.maximum(RANK_TOLERANCE * raw / 10, 2 * error)
        error[vanished], scale[vanished] = (
            0.0,
            np.median(scale[~vanished]) if not vanished.all() else 1,
        )
        rows *= (~vanished / scale)[:, None]
        place = np.array([axes.index(axis) for axis in term.axes], dtype=np.intp)
        families.append(Family(amplitude, place, separable.shape(term), basis, rows, scale, error))
    ones = np.ones(fixed)
    return Reduced(
        table[:, -1].copy(),
        _ROUNDING * before[-1],
        tuple(families),
        np.array(kept, dtype=np.intp),
        np.concatenate([lower[kept], ones]),
        np.concatenate([upper[kept], ones]),
    )


def _columns(
    separable: Separable, term: Term, pause: Pause
) -> tuple[Floats, Floats | None, Floats | float]:
    count = len(separable.problem.points)
    if not term.pieces:
        return np.zeros((count, 1)), None, 0.0
    if found := separable.interpolant(term, pause):
        if len(found.coefficients) <= found.basis.shape[1]:  # a short grid has no lower rank
            return found.basis @ found.coefficients.T, None, found.errors
        return found.basis, found.coefficients, found.errors
    return separable.columns(term, pause=pause).reshape(count, -1), None, 0.0


def _compressed(blocks: list[Floats], root: Floats, pause: Pause) -> Floats:
    """The weighted blocks side by side, as their R factor if that has clearly fewer rows."""
    from scipy.linalg.lapack import dgeqrt

    width = sum(block.shape[1] for block in blocks)
    if len(root) <= 1.2 * width:
        table = np.hstack(blocks)
        table *= root
        return table
    triangle, stride = np.empty((0, width)), max(_QR_ROWS, 4 * width)
    for start in range(0, len(root), stride):
        pause()
        rows = slice(start, start + stride)
        stack = np.vstack([triangle, np.hstack([block[rows] for block in blocks]) * root[rows]])
        triangle = np.triu(dgeqrt(min(32, width), stack)[0][:width])
    return triangle


def _without(free: Floats, others: Floats) -> Floats:
    """`others` with every direction of the `free` columns taken out."""
    if not free.shape[1]:
        return others
    left, singular, _ = np.linalg.svd(free / lengths(free), full_matrices=False)
    span = left[:, singular > RANK_TOLERANCE * singular.max()]
    for _ in range(2):  # the second pass removes what rounding left of a large component
        along = span.T @ others
        for start in range(0, len(others), 64):  # in place, as the columns can fill the memory
            others[start : start + 64] -= span[start : start + 64] @ along
    return others
