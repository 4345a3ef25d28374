"""Find values that meet a model's `subject to` constraints, or say that there are none."""

from __future__ import annotations

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.compiler.parameters import Parameters
from spatialfit.compiler.separable import Separable
from spatialfit.descent.candidate import replaced
from spatialfit.errors import InfeasibleError
from spatialfit.numerics.constraints import Constraints
from spatialfit.numerics.least_squares import bounded_least_squares, lengths

_ROW_LENGTH = 1e3  # of each scaled constraint, so the solver's absolute tolerance is a tight one


def infeasible(separable: Separable) -> InfeasibleError:
    """The error for a model whose constraints no values meet."""
    constraints = separable.problem.model.constraints
    remedy = "Loosen or remove a 'subject to', or widen the bounds."
    if separable.automatic:
        remedy += " An estimate in an equality may need a step that puts its value on the grid."
    return InfeasibleError(
        "the model is infeasible: no values within the bounds and grids meet every constraint",
        constraints[0].span if constraints else None,
        remedy,
    )


def project_onto_constraints(
    values: Floats, movable: Ints, weights: Floats, parameters: Parameters, constraints: Constraints
) -> Floats:
    """The nearest values that meet the constraints and the bounds, by moving only `movable`.

    The distance is Euclidean, after each move is multiplied by its entry of `weights`. If the
    values meet the constraints, or no such move does, they are returned as they are.
    """
    if not len(movable) or not constraints.violated(values).any():
        return values
    nearest = bounded_least_squares(
        np.diag(weights),
        weights * values[movable],
        parameters.lower[movable],
        parameters.upper[movable],
        constraints.given(values, movable),
    )
    return values if nearest is None else replaced(values, movable, nearest)


def feasible_point(separable: Separable) -> Ints:
    """One index for each grid, at which some linear parameters meet the constraints.

    A grid that is in no constraint gets its middle. The others are chosen by a mixed-integer
    program with no objective. Its variables are a binary for each of their values, then the
    linear parameters, then one fixed at 0 so that the program is never empty.

    Raises:
        InfeasibleError: If there is no such grid point.
    """
    indexes = np.array([len(grid) // 2 for grid in separable.grids.values()], dtype=np.intp)
    constraints, parameters = separable.problem.constraints, separable.problem.parameters
    if not constraints:
        return indexes
    from scipy import sparse
    from scipy.optimize import Bounds, LinearConstraint, milp

    constrained = {i: p for i, p in enumerate(separable.grids) if constraints.involved[p]}
    grids = [separable.grids[p] for p in constrained.values()]
    linear = list(separable.linear)
    blocks = [np.outer(constraints.matrix[:, p], separable.grids[p]) for p in constrained.values()]
    matrix = np.hstack([*blocks, constraints.matrix[:, linear], np.zeros((len(constraints), 1))])
    norms = lengths(matrix.T) / _ROW_LENGTH
    limits = constraints.lower / norms, constraints.upper / norms
    rows = [LinearConstraint(matrix / norms[:, None], *limits)]
    if grids:
        choose_one = sparse.block_diag([sparse.csr_array(np.ones((1, len(g)))) for g in grids])
        padding = sparse.csr_array((len(grids), len(linear) + 1))
        rows.append(LinearConstraint(sparse.hstack([choose_one, padding]), 1, 1))
    binaries = sum(map(len, grids))
    bounds = Bounds(
        np.concatenate([np.zeros(binaries), parameters.lower[linear], [0]]),
        np.concatenate([np.ones(binaries), parameters.upper[linear], [0]]),
    )
    is_binary = np.arange(matrix.shape[1]) < binaries
    result = milp(np.zeros(len(is_binary)), integrality=is_binary, bounds=bounds, constraints=rows)
    if result.x is None:
        raise infeasible(separable)
    for i, chosen in zip(constrained, np.split(result.x, np.cumsum([len(g) for g in grids]))):
        indexes[i] = np.argmax(chosen)
    return indexes
