"""The same fit with some parameters held at values, or kept within narrower bounds or lists."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.compiler.problem import Problem
from spatialfit.compiler.separable import Separable
from spatialfit.compiler.thresholds import jumps
from spatialfit.errors import DataError, SolverError
from spatialfit.monitor import current_monitor
from spatialfit.search.enumeration import screened_grid

_MOST_SCREENED = 600  # grid points, which take as long as about ten searches
_MOST_LISTED_ENTRIES = 5e6  # grid points times measured points: 40 MB for each column


def problem_holding(problem: Problem, held: Mapping[int, float]) -> Problem:
    """The problem with the parameters at these positions held, even outside their bounds."""
    return _bounded(problem, {position: (value, value) for position, value in held.items()})


def with_held(separable: Separable, held: Mapping[int, float]) -> Separable:
    """As `problem_holding`, for a compiled problem."""
    for position, value in held.items():
        separable = separable.pinned(position, value)
    return separable


def with_limits(separable: Separable, position: int, limits: tuple[float, float]) -> Separable:
    """The fit with narrower bounds on one parameter. Its grid, if it has one, ends at them."""
    grids, (low, high) = dict(separable.grids), limits
    if (grid := grids.get(position)) is not None:
        # A bound that the fit's grid left out may be no value of the model, as a scale of 0.
        ends = np.clip(limits, min(grid[0], high), max(grid[-1], low))
        grids[position] = np.union1d(grid[(low < grid) & (grid < high)], ends)
    return replace(separable, problem=_bounded(separable.problem, {position: limits}), grids=grids)


def with_listed_grids(separable: Separable) -> Separable:
    """The fit with its automatic grids taken as declared lists, so that a solve refines nothing."""
    parameters = separable.problem.parameters
    items = list(parameters.items)
    for p in separable.automatic:
        estimate = replace(items[p].estimate, choices=tuple(separable.grids[p].tolist()))
        items[p] = replace(items[p], estimate=estimate)
    problem = replace(separable.problem, parameters=replace(parameters, items=tuple(items)))
    return replace(separable, problem=problem)


def with_plausible_grids(separable: Separable, values: Floats, most: float) -> Separable:
    """The fit with only the grid values at which some grid point has an objective below `most`.

    The fitted `values` stay. A grid that is too large to solve point by point is left whole.
    """
    if separable.work.points > _MOST_SCREENED:
        return separable
    try:
        points, objectives = screened_grid(separable, 0.0, current_monitor()).scored()
    except (DataError, SolverError):  # the model is not finite everywhere
        return separable
    kept = np.vstack([separable.nearest(values), points[objectives < most]])
    indexes = dict(zip(separable.grids, map(np.unique, kept.T)))
    return replace(separable, grids={p: grid[indexes[p]] for p, grid in separable.grids.items()})


def with_every_radius(separable: Separable) -> Separable | None:
    """The same fit on lists that have one value between each two jumps of the model.

    None unless every automatic grid is of a radius or a threshold, and those lists are short.
    """
    problem, grids = separable.problem, dict(separable.grids)
    if not separable.automatic or problem.dataset.in_rings or problem.constraints:
        return None
    for p in separable.automatic:
        if (found := jumps(problem, p)) is None or not found.only:
            return None
        grids[p] = found.values(problem.parameters.lower[p], problem.parameters.upper[p])
    if math.prod(map(len, grids.values())) * len(problem.points) > _MOST_LISTED_ENTRIES:
        return None
    listed = replace(separable, grids=grids)
    try:
        for term in listed.terms:
            listed.touched_rows(term, grids)
    except DataError:  # as for the logarithm of a sum that is empty at the least radius
        return None
    return with_listed_grids(listed)


def _bounded(problem: Problem, limits: Mapping[int, tuple[float, float]]) -> Problem:
    lower, upper = problem.parameters.lower.copy(), problem.parameters.upper.copy()
    for position, (low, high) in limits.items():
        lower[position], upper[position] = low, high
    return replace(problem, parameters=replace(problem.parameters, lower=lower, upper=upper))
