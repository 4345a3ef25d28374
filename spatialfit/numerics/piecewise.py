"""Quantile and least-absolute-deviation regression within limits, as one linear program.

    minimise  sum of weight * max(above * r, -below * r),   r = target - A x

`prices` is the pair (above, below), and A is (points, estimates). HiGHS is given the dual program,
which has a row for each estimate rather than for each point.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spatialfit.arrays import Floats, Mask
from spatialfit.errors import SolverError
from spatialfit.numerics.constraints import Constraints
from spatialfit.numerics.least_squares import (
    RANK_TOLERANCE,
    bounded_least_squares,
    lengths,
    r_factor,
)

_TOLERANCE = 1e-10  # the least that HiGHS accepts
_DROPPED = 1e-12  # likewise, for the coefficients that it takes as 0
_DISTINCT = 1e-3  # unit columns that differ by less could hide a gain within that tolerance
_EXACT = 1e-16  # residuals this small, relative to the target, are rounding


@dataclass(frozen=True, eq=False)
class Vertex:
    """An optimal x, and the `dual` (points,): minus a subgradient of the loss at that fit."""

    x: Floats
    dual: Floats


def least_piecewise(
    matrix: Floats,
    target: Floats,
    weights: Floats,
    prices: tuple[float, float],
    lower: Floats,
    upper: Floats,
    constraints: Constraints,
) -> Floats | None:
    """The best x within its bounds and constraints, or None if there is none."""
    # Solve for the change from the least-squares fit, whose residuals set the unit.
    rows = (matrix * weights[:, None], target * weights)
    start = bounded_least_squares(*rows, lower, upper, constraints)
    if start is None:
        return None
    residual = target - matrix @ start
    if weights @ np.abs(residual) <= _EXACT * weights @ np.abs(target):
        return start
    sides, limits = constraints.around(start).one_sided()
    low, high = lower - start, upper - start
    # Nearly equal columns are told apart by a change of basis, which their bounds must sit out.
    interior = (low < 0) & (high > 0) & ~sides.any(axis=0) & _nearly_collinear(rows[0])
    while True:
        basis = _orthogonalising_basis(rows[0], interior)
        ends = np.where(interior, -np.inf, low), np.where(interior, np.inf, high)
        transformed = matrix @ basis if interior.any() else matrix
        found = vertex(transformed, residual, weights, prices, *ends, sides, limits)
        if found is None:
            raise SolverError(
                "the linear program for the linear estimates failed",
                remedy="Look for estimates or constraints that duplicate each other.",
            )
        change = basis @ found.x
        if not (outside := interior & ((change < low) | (change > high))).any():
            break
        interior &= ~outside
    moved = np.where(change <= low, lower, start + change)
    return np.asarray(np.where(change >= high, upper, moved).clip(lower, upper))


def _nearly_collinear(matrix: Floats) -> bool:
    pivots = np.abs(np.diag(r_factor(matrix / lengths(matrix))))
    return bool(((pivots > RANK_TOLERANCE) & (pivots < _DISTINCT)).any())


def _orthogonalising_basis(matrix: Floats, interior: Mask) -> Floats:
    """A basis in which the `interior` columns are orthonormal, and orthogonal to the others."""
    basis = np.eye(len(interior))
    if interior.any():
        scale = lengths(matrix[:, interior])
        left, singular, right = np.linalg.svd(matrix[:, interior] / scale, full_matrices=False)
        kept = singular > RANK_TOLERANCE * singular[0]
        inverse = right[kept].T / singular[kept] / scale[:, None]
        basis[:, interior] = 0
        basis[np.ix_(interior, np.flatnonzero(interior)[: kept.sum()])] = inverse
        along = left[:, kept].T @ matrix[:, ~interior]
        rest = np.linalg.norm(matrix[:, ~interior] - left[:, kept] @ along, axis=0)
        # What is left of a column that the loose ones span is rounding, and is not to be fitted.
        along *= rest > RANK_TOLERANCE * lengths(matrix[:, ~interior])
        basis[np.ix_(interior, ~interior)] = -inverse @ along
    return basis


def vertex(
    matrix: Floats,
    target: Floats,
    weights: Floats,
    prices: tuple[float, float],
    lower: Floats,
    upper: Floats,
    rows: Floats,
    limits: Floats,
    data: int | None = None,
) -> Vertex | None:
    """Solve for x within its bounds and `rows @ x <= limits`; None if HiGHS found no optimum.

    Only the first `data` rows of the matrix set the scaling, for when the others are penalties.
    """
    import highspy

    count, width = matrix.shape
    unit = float(np.abs(weights * target)[:data].mean()) or 1.0
    scale = unit / lengths((matrix * weights[:, None])[:data])
    norms = lengths((rows * scale).T)
    # A bound of 0 turns its row into an inequality. Any other is one more constraint.
    low, high = (np.flatnonzero(np.isfinite(x) & (x != 0)) for x in (lower, upper))
    sides = np.vstack([rows * scale / norms[:, None], -np.eye(width)[low], np.eye(width)[high]])
    ends = [limits / norms, -lower[low] / scale[low], upper[high] / scale[high]]
    table = np.vstack([matrix * weights[:, None] * (scale / unit), -sides])
    cost = np.concatenate([-target * weights / unit, *ends])
    least = np.concatenate([np.full(count, -prices[1]), np.zeros(len(sides))])
    most = np.concatenate([np.full(count, prices[0]), np.full(len(sides), np.inf)])

    solver, used = highspy.Highs(), np.abs(table) > _DROPPED
    solver.setOptionValue("output_flag", False)
    solver.setOptionValue("small_matrix_value", _DROPPED)
    for name in ("primal", "dual"):
        solver.setOptionValue(f"{name}_feasibility_tolerance", _TOLERANCE)
    starts = np.concatenate([[0], np.cumsum(used.sum(axis=1))]).astype(np.int32)
    solver.passModel(
        len(table), width, int(starts[-1]), highspy.MatrixFormat.kColwise,
        highspy.ObjSense.kMinimize, 0.0, cost, least, most,
        np.where(lower == 0, -np.inf, 0.0), np.where(upper == 0, np.inf, 0.0),
        starts, np.nonzero(used)[1].astype(np.int32), table[used], np.zeros(len(table), np.int32),
    )  # fmt: skip
    # Presolve only costs time on so few rows, but it rescues a degenerate program.
    for presolve, method in (("off", "simplex"), ("on", "simplex"), ("on", "ipm")):
        solver.setOptionValue("presolve", presolve)
        solver.setOptionValue("solver", method)
        solver.run()
        if solver.getModelStatus() == highspy.HighsModelStatus.kOptimal:
            solution = solver.getSolution()
            x, dual = -np.array(solution.row_dual) * scale, np.array(solution.col_value)
            dual = dual[:count].clip(-prices[1], prices[0]) * weights
            return Vertex(x.clip(lower, upper), dual)
        solver.clearSolver()
    return None
