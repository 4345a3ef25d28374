"""Find a grid point that meets the constraints, or say that there is none."""

from __future__ import annotations

import numpy as np

from spatialfit.arrays import Ints
from spatialfit.compiler.separable import Separable
from spatialfit.errors import InfeasibleError
from spatialfit.numerics.least_squares import lengths


def infeasible(separable: Separable) -> InfeasibleError:
    constraints = separable.problem.model.constraints
    remedy = "Loosen or remove a 'subject to', or widen the bounds."
    if separable.automatic:
        remedy += " An estimate in an equality may need a step that puts its value on the grid."
    return InfeasibleError(
        "the model is infeasible: no values within the bounds and grids meet every constraint",
        constraints[0].span if constraints else None,
        remedy,
    )


def feasible_point(separable: Separable) -> Ints:
    """One index for each grid: the middle of the grid, where the constraints allow it."""
    indexes = np.array([len(grid) // 2 for grid in separable.grids.values()], dtype=np.intp)
    constraints, parameters = separable.problem.constraints, separable.problem.parameters
    if not constraints:
        return indexes
    from scipy import sparse
    from scipy.optimize import Bounds, LinearConstraint, milp

    tied = {i: p for i, p in enumerate(separable.grids) if constraints.involved[p]}
    grids, linear = [separable.grids[p] for p in tied.values()], list(separable.linear)
    blocks = [np.outer(constraints.matrix[:, p], separable.grids[p]) for p in tied.values()]
    matrix = np.hstack([*blocks, constraints.matrix[:, linear], np.zeros((len(constraints), 1))])
    norms = lengths(matrix.T) / 1e3
    limits = constraints.lower / norms, constraints.upper / norms
    rows = [LinearConstraint(matrix / norms[:, None], *limits)]
    choices = sum(map(len, grids))
    if grids:
        one_each = sparse.block_diag([sparse.csr_array(np.ones((1, len(g)))) for g in grids])
        padding = sparse.csr_array((len(grids), len(linear) + 1))
        rows.append(LinearConstraint(sparse.hstack([one_each, padding]), 1, 1))
    bounds = Bounds(
        np.concatenate([np.zeros(choices), parameters.lower[linear], [0]]),
        np.concatenate([np.ones(choices), parameters.upper[linear], [0]]),
    )
    whole = np.arange(matrix.shape[1]) < choices
    found = milp(np.zeros(len(whole)), integrality=whole, bounds=bounds, constraints=rows)
    if found.x is None:
        raise infeasible(separable)
    for i, chosen in zip(tied, np.split(found.x, np.cumsum([len(grid) for grid in grids]))):
        indexes[i] = np.argmax(chosen)
    return indexes
