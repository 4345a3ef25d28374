"""Solve for the linear parameters, with the nonlinear ones held: the inner problem of a fit.

For given nonlinear values the predictor is `offset + matrix @ b`, where `offset` is (n,) for n
points and `matrix` is (n, k) for the k linear parameters b. The criterion is minimised over b,
within its bounds and the constraints. A fit is returned as (all the values, the objective).
"""

from __future__ import annotations

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.compiler.separable import Separable
from spatialfit.descent.candidate import replaced
from spatialfit.descent.feasibility import infeasible
from spatialfit.monitor import Monitor
from spatialfit.numerics.constraints import Constraints
from spatialfit.numerics.convex import first_fit, minimise


def solve_at(separable: Separable, values: Floats) -> tuple[Floats, float] | None:
    """The values with their linear part optimised, and the objective; None if infeasible."""
    offset, matrix = separable.design(values)
    return fit_linear(separable, values, offset, matrix)


def solve_feasible(separable: Separable, point: Ints) -> tuple[Floats, float]:
    """`solve_at` a grid point that is feasible if any is, given as one index for each grid.

    Raises:
        InfeasibleError: If it is not feasible.
    """
    fit = solve_at(separable, separable.values_at(point))
    if fit is None:
        raise infeasible(separable)
    return fit


def best_neighbour(
    separable: Separable, values: Floats, monitor: Monitor
) -> tuple[Floats, float] | None:
    """The best fit at a grid point one step from these values; None if none is feasible."""
    fits = []
    for position, grid in separable.grids.items():
        index = int(np.searchsorted(grid, values[position]))
        for neighbour in (index - 1, index + 1):
            if 0 <= neighbour < len(grid) and not monitor.stop:
                fits.append(solve_at(separable, replaced(values, position, grid[neighbour])))
    return min(filter(None, fits), key=lambda fit: fit[1], default=None)


def fit_linear(
    separable: Separable, values: Floats, offset: Floats, matrix: Floats, quickly: bool = False
) -> tuple[Floats, float] | None:
    """`solve_at`, for a caller that has the `offset` and the `matrix` at these values.

    With `quickly`, the result is only the least-squares fit that Newton's method would start from.
    """
    problem, linear = separable.problem, separable.solved
    if violates_fixed_constraints(problem.constraints, values, linear):
        return None
    solver = first_fit if quickly else minimise
    coefficients = solver(problem.misfit, offset, matrix, problem.region(values, linear))
    if coefficients is None:
        return None
    objective = float(problem.misfit.total(offset + matrix @ coefficients))
    return replaced(values, linear, coefficients), objective


def violates_fixed_constraints(constraints: Constraints, values: Floats, free: Ints) -> bool:
    """Whether the values violate a constraint in which none of the `free` parameters appears."""
    if not constraints:
        return False
    return bool((constraints.violated(values) & ~constraints.matrix[:, free].any(axis=1)).any())
