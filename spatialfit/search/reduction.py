"""Shrink the problem to what the search needs: a set of unit columns for each term.

Unbounded amplitudes with fixed columns are projected out. For squares on a grid, one QR
decomposition then turns the points into as few rows as there are distinct columns. The checker
knows nothing of this: `Reduced.restore` takes a dual vector back to the measured points.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.monitor import checkpoint
from spatialfit.numerics.least_squares import RANK_TOLERANCE
from spatialfit.numerics.misfit import Misfit
from spatialfit.numerics.wide import WIDE
from spatialfit.proof.boxes import Axis
from spatialfit.proof.design import slot_of
from spatialfit.proof.ledger import Proof
from spatialfit.proof.piecewise import PiecewiseEnclosure
from spatialfit.proof.tables import ColumnTable
from spatialfit.search.column_sets import ColumnSet, GridColumns
from spatialfit.search.projector import Projector
from spatialfit.search.range_columns import RangeColumns

_ROUNDING = 1e-15  # of a column that went through the QR, relative to its length before
_QR_ROWS = 4000  # taken in at a time, which keeps the stack in the processor's cache
_WIDEST = 1000  # columns at which one such stack takes a second, too long to wait for Ctrl-C
_WORTH_QR = 1.2  # rows for each column, below which the QR would save nothing


@dataclass(frozen=True, eq=False)
class Reduced:
    """Minimise `misfit` at `offset` + the `free` columns + a column from each of `column_sets`.

    For squares the offset and the free columns are already taken out of the misfit's response,
    which is then off by a vector of length `target_error`.

    Attributes:
        restore: Takes vectors (rows, ...) to the weighted points, (points, ...).
        unsigned_rows: So many of the last rows keep their sign under a negative amplitude.
        constant: Is added to the misfit.
    """

    misfit: Misfit
    offset: Floats
    free: Floats
    target_error: float
    axes: tuple[Axis, ...]
    column_sets: tuple[ColumnSet, ...]
    restore: Callable[[Floats], Floats]
    unsigned_rows: int = 0
    constant: float = 0.0

    def negated(self, vectors: Floats) -> Floats:
        """What becomes of columns (..., rows) under a negative amplitude."""
        negated = -vectors
        if self.unsigned_rows:
            negated[..., -self.unsigned_rows :] *= -1
        return negated

    @property
    def enclosed(self) -> bool:
        """Whether some term has a continuous axis."""
        return any(isinstance(each, RangeColumns) for each in self.column_sets)


def reduce_problem(proof: Proof) -> Reduced:
    """The reduction. A profile changes only bounds, so on a grid its refits reuse the last one."""
    separable, problem = proof.separable, proof.separable.problem
    bounded = np.isfinite(proof.whole.lower) | np.isfinite(proof.whole.upper)
    arrays = (problem.response, problem.weights, bounded, *separable.grids.values())
    key = (problem.whiten, problem.model.criterion, *(array.tobytes() for array in arrays))
    if separable.store and (known := separable.store.recall(Reduced, key)):
        return known
    reduced = _reduce(proof)
    if separable.store:
        separable.store.remember(key, reduced)
    return reduced


def _reduce(proof: Proof) -> Reduced:
    checker, problem = proof.checker, proof.separable.problem
    misfit, fixed = problem.misfit, checker.fixed.values[0]
    tables = {x: y for x, y in checker.enclosures.items() if isinstance(y, ColumnTable)}
    varying = {slot_of(proof.separable, term) for term in checker.enclosures}
    # An amplitude that only a constraint mentions still needs a column to carry its value.
    fixed_slots = [
        slot
        for slot in np.flatnonzero(~checker.free[:-1]).tolist()
        if slot not in varying or fixed[slot].any()
    ]
    blocks = [fixed[checker.free].T, fixed[fixed_slots].T]
    blocks += [table.basis_on(len(problem.points)) for table in tables.values()]
    blocks.append((problem.response - fixed[-1])[:, None])

    squares = misfit.criterion.quadratic
    sqrt_weights = np.sqrt(problem.weights) if squares else np.sign(problem.weights)
    if problem.whiten:
        blocks = [problem.whiten(block) if block.size else block for block in blocks]
        sqrt_weights = np.ones(len(blocks[-1]))
        blocks = [block if block.size else np.zeros((len(sqrt_weights), 0)) for block in blocks]
    ends = np.cumsum([block.shape[1] for block in blocks]).tolist()
    compress = squares and len(tables) == len(checker.enclosures) and ends[0] <= WIDE
    whole, restore = _side_by_side(blocks, sqrt_weights, compress)
    del blocks
    lengths = np.sqrt(np.einsum("ij,ij->j", whole, whole))
    projector = Projector.of(sqrt_weights, whole[:, : ends[0]])
    projector.project(whole[:, ends[0] :])

    column_sets: list[ColumnSet] = []
    no_axes = np.empty(0, dtype=np.intp)
    for column, slot in enumerate(fixed_slots, ends[0]):
        units = _unit_columns(whole[:, [column]], lengths[[column]], None)
        column_sets.append(GridColumns(None, slot, no_axes, (), *units))
    parts = dict(zip(tables, map(slice, ends[1:], ends[2:])))
    for term, enclosure in checker.enclosures.items():
        checkpoint()
        slot = slot_of(proof.separable, term)
        if isinstance(enclosure, PiecewiseEnclosure):
            column_sets.append(RangeColumns(slot, enclosure, projector))
        else:
            coefficients = enclosure.low_rank.coefficients if enclosure.low_rank else None
            units = _unit_columns(whole[:, parts[term]], lengths[parts[term]], coefficients)
            column_sets.append(GridColumns(term, slot, enclosure.axes, enclosure.shape, *units))

    sets = tuple(column_sets)
    if not squares:
        return Reduced(misfit, fixed[-1], projector.basis, 0.0, proof.axes, sets, restore)
    rows = len(whole)
    misfit = replace(misfit, measured=whole[:, -1].copy(), weights=np.ones(rows), whiten=None)
    error = _ROUNDING * lengths[-1]
    return Reduced(misfit, np.zeros(rows), np.zeros((rows, 0)), error, proof.axes, sets, restore)


def _unit_columns(
    block: Floats, lengths_before: Floats, coefficients: Floats | None
) -> tuple[Floats | None, Floats, Floats, Floats]:
    """The basis, unit columns, scales and errors of `GridColumns`, from a projected block."""
    if coefficients is None:
        basis, rows, before = None, block.T.copy(), lengths_before
    else:
        basis, triangle = np.linalg.qr(block)
        rows, before = coefficients @ triangle.T, np.abs(coefficients) @ lengths_before
    error = _ROUNDING * before
    scale = np.sqrt(np.einsum("ij,ij->i", rows, rows))
    vanished = scale <= np.maximum(RANK_TOLERANCE * before / 10, 1e-140)
    if vanished.any():
        error[vanished], scale[vanished] = 0, 1 if vanished.all() else np.median(scale[~vanished])
    rows *= (~vanished / scale)[:, None]
    return basis, rows, scale, error


def _side_by_side(
    blocks: list[Floats], sqrt_weights: Floats, compress: bool
) -> tuple[Floats, Callable[[Floats], Floats]]:
    """The weighted blocks, or if we may `compress` and it saves rows, their R factor.

    Also the function that multiplies by the Q of that decomposition.
    """
    from scipy.linalg.lapack import dgemqrt, dgeqrt

    count, width = len(sqrt_weights), sum(block.shape[1] for block in blocks)
    if not compress or count <= _WORTH_QR * width or width > _WIDEST:
        table, start = np.empty((count, width), order="F"), 0
        for block in blocks:
            checkpoint()
            np.multiply(block, sqrt_weights[:, None], out=table[:, start : start + block.shape[1]])
            start += block.shape[1]
        return table, np.asarray

    reflectors: list[tuple[Any, Any]] = []
    triangle, stride = np.empty((0, width)), max(_QR_ROWS, 4 * width)
    for start in range(0, count, stride):
        checkpoint()
        rows = slice(start, start + stride)
        weighted = np.hstack([block[rows] for block in blocks]) * sqrt_weights[rows, None]
        reflectors.append(dgeqrt(min(32, width), np.vstack([triangle, weighted]))[:2])
        triangle = np.triu(reflectors[-1][0][:width])

    def restore(vectors: Floats) -> Floats:
        top, parts = vectors.reshape(width, -1), []
        for householder, factors in reversed(reflectors):
            padded = np.zeros((len(householder), top.shape[1]), order="F")
            padded[:width] = top
            product = dgemqrt(householder, factors, padded, overwrite_c=True)[0]
            top = product[:width]
            parts.append(product[width:])
        return np.vstack([top, *reversed(parts)]).reshape(count, *vectors.shape[1:])

    return triangle, restore
