"""The best linear parameters at one grid point, solved from the exact columns."""

from __future__ import annotations

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.compiler.separable import Separable
from spatialfit.descent.feasibility import infeasible
from spatialfit.monitor import Monitor
from spatialfit.numerics.constraints import Constraints
from spatialfit.numerics.convex import first_fit, minimise


def solve_at(separable: Separable, values: Floats) -> tuple[Floats, float] | None:
    """The values with their linear part optimised, and the objective; None if infeasible."""
    offset, matrix = separable.design(values)
    return fit_linear(separable, values, offset, matrix)


def solve_feasible(separable: Separable, point: Ints) -> tuple[Floats, float]:
    """`solve_at` at grid indexes that must be feasible if any are."""
    found = solve_at(separable, separable.values_at(point))
    if found is None:
        raise infeasible(separable)
    return found


def best_neighbour(
    separable: Separable, values: Floats, monitor: Monitor
) -> tuple[Floats, float] | None:
    """The best of the grid points that are one step from these values."""
    found = []
    for axis, grid in separable.grids.items():
        index = int(np.searchsorted(grid, values[axis]))
        for step in (index - 1, index + 1):
            if 0 <= step < len(grid) and not monitor.stop:
                moved = values.copy()
                moved[axis] = grid[step]
                found.append(solve_at(separable, moved))
    return min(filter(None, found), key=lambda fit: fit[1], default=None)


def fit_linear(
    separable: Separable, values: Floats, offset: Floats, matrix: Floats, quickly: bool = False
) -> tuple[Floats, float] | None:
    """`solve_at`, given the design at these values. `quickly` settles for Newton's start."""
    problem, free = separable.problem, separable.solved
    if misses_held_rows(problem.constraints, values, free):
        return None
    found = (first_fit if quickly else minimise)(
        problem.misfit, offset, matrix, problem.region(values, free)
    )
    if found is None:
        return None
    result = values.copy()
    result[free] = found
    return result, float(problem.misfit.total(offset + matrix @ found))


def misses_held_rows(constraints: Constraints, values: Floats, free: Ints) -> bool:
    """Whether the values miss a constraint that none of the `free` parameters can mend."""
    if not constraints:
        return False
    return bool((constraints.violated(values) & ~constraints.matrix[:, free].any(axis=1)).any())
