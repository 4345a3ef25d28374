"""Find the feasible fit that a mixed-integer program is built around (its incumbent).

That fit's objective sets the scale of the residuals and limits the derived bounds, and the first
tangent cuts touch the loss at its residuals.
"""

from __future__ import annotations

from spatialfit.arrays import Floats
from spatialfit.compiler.separable import Separable
from spatialfit.descent.feasibility import feasible_point
from spatialfit.descent.linear_part import solve_at, solve_feasible


def known_fit(separable: Separable, local_fit: tuple[Floats, float] | None) -> tuple[Floats, float]:
    """The parameter values and the objective of a feasible fit on the grid.

    `local_fit` is such a pair from a local search, and may lie off the grid. The grid point that
    is nearest to it is taken if it beats an arbitrary feasible one.
    """
    fits = [solve_feasible(separable, feasible_point(separable))]
    if local_fit:
        on_grid = separable.values_at(separable.nearest(local_fit[0]))
        if rounded_fit := solve_at(separable, on_grid):
            fits.append(rounded_fit)
    return min(fits, key=lambda fit: fit[1])
