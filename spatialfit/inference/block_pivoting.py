"""The best of many small least-squares problems that share their bounds, by block pivoting.

Each problem is

    minimise f(x) = |A x - y|^2    subject to    lower <= x <= upper,

and is given by its cross-products, the (k + 1, k + 1) matrix [A y]' [A y].

The method is block principal pivoting (Portugal, Judice and Vicente 1994, Mathematics of
Computation 63, 625-643), here with bounds on both sides. Guess which variables are at a bound (the
active set), and solve the normal equations for the rest. Then fix every free variable that has
passed a bound, free every fixed one whose gradient points inwards, and repeat.

Only the best problem is wanted. Since f is convex, any x gives the lower bound

    f(x) - sum over j of |df/dx_j| * (upper_j - lower_j),

where j runs over the fixed variables whose gradient points inwards. A problem is dropped as soon as
that bound is no better than the best solution so far.

`numerics.least_squares.bounded_least_squares` is the general solver. It changes one variable of one
problem at a time, and so cannot share array operations between problems: on the 961 problems of 20
variables in a refit of benchmarks/models/rainier_crowding.sfit, it takes 260 ms and this takes
4 ms. In exchange this takes no linear constraints, loses twice as many digits to bad conditioning,
and can cycle. It then gives up, and the caller falls back on the general solver.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from spatialfit.arrays import Floats, Ints

AT_LOWER, FREE, AT_UPPER = -1, 0, 1  # the entries of an active set
_RIDGE = 1e-13  # relative; it lets duplicate columns be solved for, and moves no others
_TOLERANCE = 1e-9  # a variable stays fixed if freeing it could gain only this share of f
_MAX_PIVOTS = 30  # about four are usual, so this many mean a cycle


@dataclass(frozen=True, eq=False)
class BestProblem:
    """The problem with the least minimum, and its solution.

    Attributes:
        index: Its place in the stack, or None if no problem is below the cutoff.
        objective: Its minimum, or else the cutoff.
        x: (k,) its minimiser.
        active_set: (k,) `AT_LOWER`, `FREE` or `AT_UPPER` for each variable.
    """

    index: int | None
    objective: float
    x: Floats
    active_set: Ints


def active_set_at(x: Floats, lower: Floats, upper: Floats) -> Ints:
    """`AT_LOWER`, `FREE` or `AT_UPPER` for each entry of `x`."""
    return np.where(x <= lower, AT_LOWER, np.where(x >= upper, AT_UPPER, FREE))


def solve_best(
    products: Floats,
    active_set: Ints,
    lower: Floats,
    upper: Floats,
    cutoff: float = math.inf,
    lower_bounds: Floats | None = None,
) -> BestProblem | None:
    """Find the problem with the least minimum, or return None if the pivoting cycles.

    Args:
        products: (m, k + 1, k + 1) the cross-products of m problems.
        active_set: (k,) the guess from which every problem starts.
        lower: (k,) the lower bounds of x.
        upper: (k,) the upper bounds of x.
        cutoff: Only a minimum below this is of interest.
        lower_bounds: (m,) if given, it is raised in place to a lower bound of each minimum.
    """
    best = BestProblem(None, cutoff, lower, active_set)
    remaining = np.arange(len(products))
    active = np.tile(active_set, (len(products), 1))
    for _ in range(_MAX_PIVOTS):
        gram, right_side = products[:, :-1, :-1], products[:, :-1, -1]
        x = _solve_free(gram, right_side, active, lower, upper)
        downhill = right_side - np.einsum("mij,mj->mi", gram, x)  # minus half the gradient
        objective = products[:, -1, -1] - np.einsum("mi,mi->m", x, right_side + downhill)
        # The most that each fixed variable could gain, by crossing to its other bound.
        with np.errstate(invalid="ignore"):
            gains = np.where(downhill * active < 0, 2 * np.abs(downhill) * (upper - lower), 0)

        to_free = gains > _TOLERANCE * objective[:, None]
        solved = ~(to_free | (x < lower) | (x > upper)).any(axis=1)
        if solved.any():
            i = np.where(solved, objective, np.inf).argmin()
            if objective[i] < best.objective:
                best = BestProblem(int(remaining[i]), float(objective[i]), x[i], active[i])

        bounds = objective - gains.sum(axis=1)
        if lower_bounds is not None:
            lower_bounds[remaining] = np.maximum(lower_bounds[remaining], bounds)
        keep = ~solved & (bounds < best.objective)
        if not keep.any():
            return best
        active = np.where(to_free, FREE, active)
        active[x < lower] = AT_LOWER
        active[x > upper] = AT_UPPER
        remaining, products, active = remaining[keep], products[keep], active[keep]
    return None


def _solve_free(
    gram: Floats, right_side: Floats, active: Ints, lower: Floats, upper: Floats
) -> Floats:
    """(m, k): the fixed variables at their bounds, and the free ones from the normal equations."""
    x = np.where(active == AT_LOWER, lower, np.where(active == AT_UPPER, upper, 0.0))
    # The systems must have one size. It covers each variable that is free in any problem, and a
    # problem in which that variable is fixed gets a row and a column of the identity for it.
    variables = np.flatnonzero((active == FREE).any(axis=0))
    free = active[:, variables] == FREE
    matrix = gram[:, variables[:, None], variables]
    if not free.all():
        matrix *= free[:, :, None] & free[:, None, :]
    diagonal = np.einsum("mii->mi", matrix)  # a writable view
    diagonal[:] = np.where(diagonal > 0, diagonal * (1 + _RIDGE), 1)
    target = (right_side - np.einsum("mij,mj->mi", gram, x))[:, variables] * free
    x[:, variables] += np.linalg.solve(matrix, target[:, :, None])[:, :, 0]
    return x
