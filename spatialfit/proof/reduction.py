"""Shrink the problem to what the search needs: a column set of unit columns for each term.

Unbounded amplitudes with fixed columns are projected out. For squares on a grid, one QR then turns
the points into as few rows as there are distinct columns.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.compiler.interpolation import Interpolant
from spatialfit.compiler.separable import Separable
from spatialfit.compiler.terms import Term
from spatialfit.monitor import checkpoint
from spatialfit.numerics.least_squares import RANK_TOLERANCE, r_factor
from spatialfit.numerics.misfit import Misfit
from spatialfit.numerics.wide import WIDE
from spatialfit.proof.boxes import Axis
from spatialfit.proof.column_sets import ColumnSet, GridColumns
from spatialfit.proof.patches import Patcher
from spatialfit.proof.piecewise import PiecewiseEnclosure
from spatialfit.proof.projector import Projector
from spatialfit.proof.range_columns import RangeColumns
from spatialfit.threads import in_order

_ROUNDING = 1e-15  # of a column that went through the QR, relative to its length before
_UNEVEN = 1e-4  # weights within this ratio cost an interpolant two digits at most
_ROUGH = 1e-8  # of a column's length: more error than this would show in the gap
_QR_ROWS = 4000  # taken in at a time, which keeps the stack in the processor's cache
_WIDEST = 1000  # columns at which one such stack takes a second, too long to wait for Ctrl-C
_WORTH_QR = 1.2  # rows for each column, below which the QR would save nothing
_THREADED_ENTRIES = 200_000  # fewer pairs are evaluated before threads have started
_Columns = tuple[Floats, Floats | None, Floats | float]  # a basis, coefficients and errors


@dataclass(frozen=True, eq=False)
class Reduced:
    """Minimise `misfit` at offset + free columns + the sum of amplitude * column.

    A term without amplitude has one of 1. For squares the offset and the free columns are
    already taken out of the misfit's response, which is then off by `target_error`.
    """

    misfit: Misfit
    offset: Floats
    free: Floats
    target_error: float
    axes: tuple[Axis, ...]
    column_sets: tuple[ColumnSet, ...]
    terms: tuple[Term, ...]  # of the column sets
    parameters: Ints  # of the first amplitudes; the others are those fixed at 1
    amplitudes: int
    unsigned_rows: int = 0  # the last rows, which a negative amplitude does not turn
    constant: float = 0.0  # added to the misfit

    def negated(self, vectors: Floats) -> Floats:
        """What becomes of columns, as rows, under a negative amplitude."""
        negated = -vectors
        if self.unsigned_rows:
            negated[..., -self.unsigned_rows :] *= -1
        return negated

    @property
    def enclosed(self) -> bool:
        return any(isinstance(column_set, RangeColumns) for column_set in self.column_sets)


def reduce_grid(separable: Separable) -> Reduced:
    """The reduction for the grid. A profile changes only bounds, so it reuses the last one."""
    problem, store = separable.problem, separable.store
    arrays = (problem.response, problem.weights, _free(separable), *separable.grids.values())
    key = (problem.whiten, problem.model.criterion, *(array.tobytes() for array in arrays))
    if store and (known := store.recall(Reduced, key)):
        return known
    axes = tuple(map(Axis.of_grid, separable.grids, separable.grids.values()))
    reduced = reduce_problem(separable, axes, {})
    if store:
        store.remember(key, reduced)
    return reduced


def _free(separable: Separable) -> Ints:
    problem, size = separable.problem, separable.work.size
    varying = {term.amplitude for term in separable.terms if size(term) > 1}
    loose = np.isinf(problem.parameters.lower) & np.isinf(problem.parameters.upper)
    loose &= ~problem.constraints.involved
    return np.array([p for p in separable.solved if loose[p] and p not in varying], dtype=np.intp)


def reduce_problem(
    separable: Separable,
    axes: tuple[Axis, ...],
    patchers: Mapping[Term, Patcher],
) -> Reduced:
    """The terms that have `patchers` become range columns, and the others tables of their grids."""
    problem, misfit = separable.problem, separable.problem.misfit
    free = {p: np.zeros(len(problem.points)) for p in _free(separable).tolist()}
    kept = {p: i for i, p in enumerate(p for p in separable.solved.tolist() if p not in free)}
    offset, terms = np.zeros(len(problem.points)), []
    for term in separable.terms:
        if term.amplitude in free:
            free[term.amplitude] += separable.columns(term).ravel()
        elif term.amplitude is None and separable.work.size(term) == 1:
            offset += separable.columns(term).ravel()
        elif term.amplitude is None or term.amplitude in kept:
            terms.append(term)
    # An amplitude that only a constraint mentions still needs a column to carry its value.
    terms += [Term(p, (), ()) for p in sorted(kept.keys() - {term.amplitude for term in terms})]
    listed = [term for term in terms if term not in patchers]
    large = sum(term.entries for term in listed) > _THREADED_ENTRIES
    parts = list(in_order(lambda x: _columns(separable, x), listed, large * len(listed)))

    squares = misfit.criterion.quadratic
    sqrt_weights = np.sqrt(problem.weights) if squares else np.sign(problem.weights)
    blocks = [*(x[:, None] for x in free.values()), *(x[0] for x in parts)]
    blocks.append((problem.response - offset)[:, None])
    if problem.whiten:
        blocks = [problem.whiten(block) for block in blocks]
        sqrt_weights = np.ones(len(blocks[0]))
    table = _side_by_side(blocks, sqrt_weights, squares and not patchers and len(free) <= WIDE)
    del blocks
    before = np.sqrt(np.einsum("ij,ij->j", table, table))[len(free) :]
    checkpoint()
    projector = Projector.of(sqrt_weights, table[:, : len(free)])
    table = projector.project(table[:, len(free) :])

    column_sets: list[ColumnSet] = []
    index, found = {axis.position: i for i, axis in enumerate(axes)}, dict(zip(listed, parts))
    start, amplitudes = 0, len(kept)
    for term in terms:
        checkpoint()
        amplitude = amplitudes if term.amplitude is None else kept[term.amplitude]
        amplitudes += term.amplitude is None
        own = np.array([index[axis] for axis in term.axes], dtype=np.intp)
        if term in patchers:
            enclosure = PiecewiseEnclosure(patchers[term], [axes[i] for i in own], projector)
            column_sets.append(RangeColumns(amplitude, own, enclosure))
            continue
        block, coefficients, errors = found[term]
        part, start = slice(start, start + block.shape[1]), start + block.shape[1]
        # Whitening may stretch the interpolation's error as much as it does a column.
        stretch = (
            (before[part] / (np.linalg.norm(block, axis=0) + 1e-300)).max()
            if problem.whiten
            else sqrt_weights.max()
        )
        units = _units(table[:, part], before[part], coefficients, errors * stretch)
        column_sets.append(GridColumns(amplitude, own, separable.shape(term), *units))
    directions, error = projector.basis, 0.0
    if squares:
        misfit = replace(
            misfit, measured=table[:, -1].copy(), weights=np.ones(len(table)), whiten=None
        )
        offset, directions, error = (
            np.zeros(len(table)),
            table[:, :0].copy(),
            _ROUNDING * before[-1],
        )
    parameters = np.array(list(kept), dtype=np.intp)
    layout = axes, tuple(column_sets), tuple(terms)
    return Reduced(misfit, offset, directions, error, *layout, parameters, amplitudes)


def _units(
    columns: Floats, before: Floats, coefficients: Floats | None, errors: Floats | float
) -> tuple[Floats | None, Floats, Floats, Floats]:
    """A `GridColumns`'s basis, unit columns, scales and errors."""
    if coefficients is None:
        basis, rows, raw = None, columns.T.copy(), before
    else:
        basis, triangle = np.linalg.qr(columns)
        rows, raw = coefficients @ triangle.T, np.abs(coefficients) @ before
    error = errors + _ROUNDING * raw
    scale = np.sqrt(np.einsum("ij,ij->i", rows, rows))
    vanished = scale <= np.maximum(RANK_TOLERANCE * raw / 10, 2 * error)
    if vanished.any():
        error[vanished], scale[vanished] = 0, 1 if vanished.all() else np.median(scale[~vanished])
    rows *= (~vanished / scale)[:, None]
    return basis, rows, scale, error


def _columns(separable: Separable, term: Term) -> _Columns:
    count = len(separable.problem.points)
    if not term.pieces:
        return np.zeros((count, 1)), None, 0.0
    if (found := separable.interpolant(term)) and _holds(found, separable.problem.weights):
        if len(found.coefficients) <= found.basis.shape[1]:  # a short grid has no lower rank
            return found.basis @ found.coefficients.T, None, found.errors
        return found.basis, found.coefficients, found.errors
    return separable.columns(term).reshape(count, -1), None, 0.0


def _holds(found: Interpolant, weights: Floats) -> bool:
    """Whether it is still accurate once the points that make its error are weighted down."""
    if weights.min() > _UNEVEN * weights.max():
        return True
    triangle = r_factor(found.basis * np.sqrt(weights / weights.max())[:, None])
    lengths = np.linalg.norm(found.coefficients @ triangle.T, axis=1)
    return bool((found.errors <= _ROUGH * lengths).all())


def _side_by_side(blocks: list[Floats], sqrt_weights: Floats, compress: bool) -> Floats:
    """The weighted blocks; or if we may `compress`, their R factor where that has fewer rows."""
    from scipy.linalg.lapack import dgeqrt

    width = sum(block.shape[1] for block in blocks)
    if not compress or len(sqrt_weights) <= _WORTH_QR * width:
        table, start = np.empty((len(sqrt_weights), width), order="F"), 0
        for block in blocks:
            checkpoint()
            np.multiply(block, sqrt_weights[:, None], out=table[:, start : start + block.shape[1]])
            start += block.shape[1]
        return table
    if width > _WIDEST:
        return r_factor(_side_by_side(blocks, sqrt_weights, False))
    triangle, stride = np.empty((0, width)), max(_QR_ROWS, 4 * width)
    for start in range(0, len(sqrt_weights), stride):
        checkpoint()
        rows = slice(start, start + stride)
        stack = np.vstack(
            [triangle, np.hstack([block[rows] for block in blocks]) * sqrt_weights[rows, None]]
        )
        triangle = np.triu(dgeqrt(min(32, width), stack)[0][:width])
    return triangle
