"""Least absolute deviations within bounds and linear constraints, as one linear program."""

from __future__ import annotations

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.errors import SolverError
from spatialfit.numerics.constraints import Constraints
from spatialfit.numerics.least_squares import bounded_least_squares, lengths


def least_absolute(
    matrix: Floats,
    target: Floats,
    weights: Floats,
    lower: Floats,
    upper: Floats,
    constraints: Constraints,
) -> Floats | None:
    """The x that minimises weights @ |matrix @ x - target|, or None if there is none."""
    from scipy import sparse
    from scipy.optimize import Bounds, LinearConstraint, milp

    # Solve for the change from the least-squares fit, in units that make its residuals large
    # beside the solver's absolute tolerance.
    start = bounded_least_squares(matrix, target, lower, upper, constraints)
    if start is None:
        return None
    residual, count = target - matrix @ start, len(target)
    unit = float(np.abs(residual).mean()) / 100
    if unit <= 1e-16 * np.abs(target).mean():
        return start
    scale = unit * np.sqrt(count) / lengths(matrix)
    identity = sparse.identity(count)
    fit = sparse.hstack([matrix * scale / unit, identity, -identity])
    rows = [LinearConstraint(fit, residual / unit, residual / unit)]
    if constraints:
        scaled, level = constraints.matrix * scale, constraints.matrix @ start
        norms = lengths(scaled.T)
        padded = np.hstack([scaled / norms[:, None], np.zeros((len(scaled), 2 * count))])
        limits = (constraints.lower - level) / norms, (constraints.upper - level) / norms
        rows.append(LinearConstraint(padded, *limits))
    bounds = Bounds(
        np.concatenate([(lower - start) / scale, np.zeros(2 * count)]),
        np.concatenate([(upper - start) / scale, np.full(2 * count, np.inf)]),
    )
    cost = np.concatenate([np.zeros(len(start)), weights, weights]) / weights.mean()
    found = milp(cost, bounds=bounds, constraints=rows)
    if not found.success:
        raise SolverError(f"the refit of the linear estimates failed: {found.message}")
    return np.asarray(np.clip(start + found.x[: len(start)] * scale, lower, upper))
