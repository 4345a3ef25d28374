"""Least squares within bounds and linear constraints, by the primal active-set method.

    minimise |A x - y|   subject to   lower <= x <= upper,   and any `Constraints`

A is dense, (rows, columns). Its columns are scaled to unit length, and a combination of them that
cancels to `RANK_TOLERANCE` counts as zero. SciPy's `lsq_linear` does not serve: it takes no
constraints, and it fits rounding error when columns repeat.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from spatialfit.arrays import Floats, Ints, Mask
from spatialfit.errors import SolverError
from spatialfit.monitor import checkpoint
from spatialfit.numerics.constraints import Constraints
from spatialfit.numerics.wide import WIDE, disjoint, triangle

RANK_TOLERANCE = 2e-13  # a thousand last digits: what a sum over many pairs can gather
_SQUARES_UNDERFLOW = 1e-140
_SMALLEST_COLUMN = 1e-290  # a shorter one would need an amplitude that overflows
_CLEARLY_REGULAR = 1e-9  # a triangle this well conditioned needs no pivots to show its rank


def lengths(matrix: Floats) -> Floats:
    """The Euclidean length of each column, or 1 for a column of zeros."""
    norms = np.sqrt(np.einsum("ij,ij->j", matrix, matrix))
    if len(matrix) and (tiny := norms < _SQUARES_UNDERFLOW).any():
        norms[tiny] = np.hypot.reduce(matrix[:, tiny], axis=0, initial=0.0)
    return np.where(norms > _SMALLEST_COLUMN, norms, 1.0)


def r_factor(matrices: Floats) -> Floats:
    """The R of a QR decomposition, of one matrix or of a stack (..., rows, columns)."""
    rows, width = matrices.shape[-2:]
    if width > WIDE and rows >= width:
        return np.array([triangle(x) for x in matrices.reshape(-1, rows, width)]).reshape(
            *matrices.shape[:-2], width, width
        )
    return np.asarray(np.linalg.qr(matrices, mode="r"))


def _lstsq(matrix: Floats, target: Floats) -> Floats:
    """The unconstrained solution of least norm, by QR with column pivoting."""
    from scipy.linalg.lapack import dgelsy, dtrcon, dtrtrs

    rows, count = matrix.shape
    if not rows or not count:
        return np.zeros(count)
    if WIDE < count < rows:
        square = triangle(np.column_stack([matrix, target]))
        matrix, target, rows = square[:-1, :-1], square[:-1, -1], count
        if dtrcon(matrix)[0] > _CLEARLY_REGULAR:
            return np.asarray(dtrtrs(matrix, target)[0])
    if count > WIDE:
        checkpoint()
    padded = np.concatenate([target, np.zeros(max(0, count - rows))])
    pivots = np.zeros(count, dtype=np.int32)
    return np.asarray(dgelsy(matrix, padded, pivots, RANK_TOLERANCE, 70 * count + 70)[1][:count])


def bounded_least_squares(
    matrix: Floats,
    target: Floats,
    lower: Floats,
    upper: Floats,
    constraints: Constraints | None = None,
) -> Floats | None:
    """The x within its limits that minimises |matrix @ x - target|; None if there is no such x."""
    scale = lengths(matrix)
    if len(scale) > WIDE:
        free = (
            np.isinf(lower)
            & np.isinf(upper)
            & ~(constraints.involved if constraints else np.False_)
        )
        levels, columns = disjoint(matrix, np.flatnonzero(free))
        if len(levels) > WIDE / 2:
            return _eliminating_levels(levels, columns, matrix, target, lower, upper, constraints)
    a, y, low, high = matrix / scale, target, lower * scale, upper * scale
    if len(a) > 4 * a.shape[1] + 40:  # each further solve then repays one QR
        square = r_factor(np.column_stack([a, y]))
        a, y = square[:-1, :-1], square[:-1, -1]
    x = _lstsq(a, y)
    inside = bool(((x >= low) & (x <= high)).all())
    x = np.clip(x, low, high)
    if not constraints:
        rows, limits = np.empty((0, len(x))), np.empty(0)
    else:
        rows, limits = constraints.one_sided()
        rows = rows / scale
        norms = lengths(rows.T)
        rows, limits = rows / norms[:, None], limits / norms
        if (rows @ x > limits).any():
            start = _feasible(lower, upper, constraints)
            if start is None:
                return None
            x, inside = start * scale, False
    if not inside:
        x = _active_set(a, y, x, low, high, rows, limits)
    return np.where(x <= low, lower, np.where(x >= high, upper, np.clip(x / scale, lower, upper)))


def _eliminating_levels(
    levels: Ints,
    columns: Any,
    matrix: Floats,
    target: Floats,
    lower: Floats,
    upper: Floats,
    constraints: Constraints | None,
) -> Floats | None:
    """Solve with the unbounded columns `levels` eliminated, given also as the sparse `columns`.

    No two of them share a row, as with an intercept for each plot. Projecting them out is then
    only to centre the other columns within each level.
    """
    rest, x = np.delete(np.arange(len(lower)), levels), np.zeros(len(lower))
    others = np.column_stack([matrix[:, rest], target])
    means = columns.T @ others / columns.power(2).sum(axis=0)[:, None]
    centred = others - columns @ means
    centred[:, np.linalg.norm(centred, axis=0) <= RANK_TOLERANCE * lengths(others)] = 0
    given = constraints and constraints.given(x, rest)
    found = bounded_least_squares(centred[:, :-1], centred[:, -1], lower[rest], upper[rest], given)
    if found is None:
        return None
    x[rest], x[levels] = found, means[:, -1] - means[:, :-1] @ found
    return x


def _feasible(lower: Floats, upper: Floats, constraints: Constraints) -> Floats | None:
    """Some x within the bounds and constraints, or None if there is none."""
    start = np.zeros(len(lower)).clip(lower, upper)
    for _ in range(3):  # moving straight onto the rows that are missed is usually enough
        missed, level = constraints.violated(start, 1e-14), constraints.matrix @ start
        if not missed.any():
            return start
        lacking = level.clip(constraints.lower, constraints.upper) - level
        start = (start + _lstsq(constraints.matrix[missed], lacking[missed])).clip(lower, upper)
    return _feasible_by_simplex(lower, upper, constraints)


def _feasible_by_simplex(lower: Floats, upper: Floats, constraints: Constraints) -> Floats | None:
    """`_feasible`, by a linear program."""
    from scipy.optimize import Bounds, LinearConstraint, milp

    # In units of the limits, since the solver's tolerance is absolute.
    sizes = np.abs(np.concatenate([constraints.lower, constraints.upper]))
    norms = lengths(constraints.matrix.T)
    sizes = sizes / np.tile(norms, 2)
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    if not len(sizes):
        sizes = np.abs(np.clip(0.0, lower, upper))
    unit = 1e-3 * (float(sizes.max()) or 1.0)
    limits = constraints.lower / norms / unit, constraints.upper / norms / unit
    rows = LinearConstraint(constraints.matrix / norms[:, None], *limits)
    found = milp(np.zeros(len(lower)), bounds=Bounds(lower / unit, upper / unit), constraints=rows)
    return None if found.x is None else np.clip(found.x * unit, lower, upper)


def _active_set(
    a: Floats, y: Floats, x: Floats, low: Floats, high: Floats, rows: Floats, limits: Floats
) -> Floats:
    """From a feasible x to the minimum of |a x - y| within the bounds and `rows @ x <= limits`.

    The working set holds the bounds and rows that are kept as equalities. A step that is blocked
    adds one to it; at a subspace's minimum, the one with the worst multiplier is released.
    """
    count = len(x)
    working = np.concatenate([(x <= low) | (x >= high), np.zeros(len(rows), dtype=bool)])
    fixed, active = working[:count], working[count:]
    tried = np.zeros(len(working), dtype=bool)  # released since the objective last fell
    best = np.inf
    for _ in range(50 * (len(working) + 5)):
        step = _subspace_step(a, y - a @ x, ~fixed, rows[active])
        step[np.abs(step) <= 1e-14 * np.abs(step).max()] = 0  # rounding must not block a corner
        rate = rows @ step
        with np.errstate(all="ignore"):
            room = np.where(step > 0, high - x, low - x) / step
            blocks = ~active & (rate > 1e-13 * (np.abs(rows) @ np.abs(step)))
            slack = np.where(blocks, np.maximum(limits - rows @ x, 0) / rate, np.inf)
        room = np.concatenate([np.where(step != 0, room, np.inf), slack])
        first = int(np.argmin(room))
        x = np.clip(x + min(1.0, room[first]) * step, low, high)
        if room[first] < 1:
            working[first] = True
            if first < count:
                x[first] = high[first] if step[first] > 0 else low[first]
            continue
        residual = y - a @ x
        if (value := float(residual @ residual)) < best * (1 - 1e-14):
            best, tried[:] = value, False
        descent = a.T @ residual
        multipliers = _lstsq(rows[active][:, ~fixed].T, descent[~fixed])
        descent -= rows[active].T @ multipliers
        gain = np.zeros(len(working))
        gain[:count] = np.where(fixed & (low < high), np.where(x <= low, descent, -descent), 0)
        gain[count:][active] = -multipliers
        gain[tried] = 0
        worst = int(np.argmax(gain))
        if gain[worst] <= 1e-15 * np.sqrt(value):
            return x
        working[worst], tried[worst] = False, True
    raise SolverError(
        "the least-squares solve for the linear estimates did not settle",
        remedy="Look for estimates or constraints that duplicate each other.",
    )


def _subspace_step(a: Floats, residual: Floats, free: Mask, active: Floats) -> Floats:
    """The best step in the `free` variables that leaves the `active` rows unchanged."""
    step = np.zeros(a.shape[1])
    if len(active) and free.any():
        from scipy.linalg import null_space

        basis = null_space(active[:, free], rcond=1e-14)
        along = a[:, free] @ basis
        along[:, np.linalg.norm(along, axis=0) < RANK_TOLERANCE] = 0
        step[free] = basis @ _lstsq(along, residual)
    else:
        step[free] = _lstsq(a[:, free], residual)
    return step
