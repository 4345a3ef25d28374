"""The fit that a program is built around: it sets the scales, the tangents and the big M."""

from __future__ import annotations

from spatialfit.arrays import Floats
from spatialfit.compiler.separable import Separable
from spatialfit.descent.feasibility import feasible_point
from spatialfit.descent.linear_part import solve_at, solve_feasible


def known_fit(separable: Separable, near: tuple[Floats, float] | None) -> tuple[Floats, float]:
    """The better of a feasible grid point and the one nearest to a local search's result."""
    fits = [solve_feasible(separable, feasible_point(separable))]
    if near and (found := solve_at(separable, separable.values_at(separable.nearest(near[0])))):
        fits.append(found)
    return min(fits, key=lambda fit: fit[1])
